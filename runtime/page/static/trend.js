// One signal's trend, drawn by uPlot. Its limits are thin dotted lines, with their labels in the margin.

import { clock, typicalChange } from "./text.js";

const INK = "#1f2326", FAINT = "#565c62", GRID = "#d9dbdd";
const HEIGHT = 170, MARGIN = 76, LINE = 12; // in pixels: the last two are for the labels
const LEAST_SPAN = 0.02; // of a typical change, so that a steady signal looks steady

export class Trend {
  // `limits` are pairs of a label and a value. A `dashed` series is the set point, or the shadow.
  // So many further series are of `goals`: limits and targets, which can move.
  constructor(parent, signal, limits, dashed, goalCount) {
    this.goals = []; // pairs too, as they are now
    this.limits = limits.filter(([, value]) => value != null && Math.abs(value) < 1e30);
    this.view = { start: 0, end: 1, toLimits: true };
    this.leastSpan = LEAST_SPAN * typicalChange(signal);
    const axis = { stroke: FAINT, grid: { stroke: GRID, width: 1 }, ticks: { show: false } };
    const line = { stroke: INK, width: 1.6, points: { show: false } };
    const stepped = uPlot.paths.stepped({ align: 1 });
    const series = ["setpoint" in signal ? line : { ...line, paths: stepped }];
    if (dashed) series.push({ ...line, stroke: FAINT, width: 1.3, dash: [7, 4], paths: stepped });
    series.push(...Array.from({ length: goalCount }, () => ({ ...line, width: 1, dash: [2, 3], paths: stepped, auto: false })));
    const times = (_, ticks, __, ___, step) => ticks.map((tick) => clock(tick, step < 60));
    const numbers = (_, ticks) => ticks.map((tick) => String(Number(tick.toPrecision(10))));
    const width = (_, labels) => Math.max(62, 22 + 8 * Math.max(0, ...(labels ?? []).map((label) => label.length)));
    const options = {
      width: parent.clientWidth || 400,
      height: HEIGHT,
      padding: [8, this.limits.length + goalCount ? MARGIN : 28, 0, 0],
      pxAlign: false,
      legend: { show: false },
      cursor: { show: false },
      series: [{}, ...series],
      scales: {
        x: { range: () => [this.view.start, this.view.end] },
        y: { range: (_, lowest, highest) => this.range(lowest, highest) },
      },
      axes: [
        { ...axis, size: 26, space: 90, values: times },
        { ...axis, size: width, space: 26, values: numbers },
      ],
      hooks: { draw: [(plot) => this.drawLimits(plot)] },
    };
    this.plot = new uPlot(options, [[], ...series.map(() => [])], parent);
    this.resizing = new ResizeObserver(() => {
      if (parent.clientWidth) this.plot.setSize({ width: parent.clientWidth, height: HEIGHT });
    });
    this.resizing.observe(parent);
  }

  show(data, view) {
    this.view = view;
    this.plot.setData(data);
  }

  destroy() {
    this.resizing.disconnect();
    this.plot.destroy();
  }

  range(lowest, highest) {
    const limits = this.view.toLimits ? [...this.limits, ...this.goals].map(([, value]) => value) : [];
    const values = [lowest, highest, ...limits].filter((value) => value != null);
    const [low, high] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 0];
    const half = 0.56 * Math.max(high - low, this.leastSpan, 1e-6 * Math.abs(high));
    return [(low + high) / 2 - half, (low + high) / 2 + half];
  }

  drawLimits(plot) {
    const { ctx, bbox } = plot, ratio = devicePixelRatio;
    ctx.save();
    Object.assign(ctx, { strokeStyle: FAINT, fillStyle: FAINT, lineWidth: ratio, textAlign: "left" });
    ctx.font = `${11 * ratio}px system-ui, sans-serif`;
    ctx.setLineDash([2 * ratio, 3 * ratio]);
    ctx.textBaseline = "middle";
    const right = bbox.left + bbox.width, bottom = bbox.top + bbox.height;
    const lines = [...this.limits, ...this.goals]
      .map((limit) => ({ limit, y: Math.round(plot.valToPos(limit[1], "y", true)) + 0.5 }))
      .filter(({ y }) => bbox.top <= y && y <= bottom)
      .sort((a, b) => a.y - b.y);
    let free = bbox.top; // labels whose lines are close stand one below the other
    lines.forEach(({ limit, y }, index) => {
      ctx.beginPath();
      ctx.moveTo(bbox.left, y);
      ctx.lineTo(right, y);
      if (!this.goals.includes(limit)) ctx.stroke(); // a goal is a series
      const at = Math.min(Math.max(y, free), bottom - LINE * ratio * (lines.length - 1 - index));
      ctx.fillText(limit.join(" "), right + 4 * ratio, at, (MARGIN - 4) * ratio);
      free = at + LINE * ratio;
    });
    ctx.restore();
  }
}
