// What concerns the whole loop: its mode, its limits and its schedule, and its link and timing.

import { showGains } from "./gains.js";
import { showNotices } from "./notices.js";
import { element, exact, fill, givenWay, withUnit } from "./text.js";

const byId = (id) => document.getElementById(id);

export function showPanels(status) {
  const { reduced } = status;
  byId("name").textContent = status.name;
  byId("mode").textContent = status.shadow ? "shadow" : status.mode + (reduced ? ", reduced" : "");
  byId("mode").className = { tripped: "danger", waiting: "warning" }[status.mode] ?? (reduced ? "warning" : "");
  const moving = status.actuators.some((signal) => signal.moving_to !== null);
  const waits = status.auto_pending && status.mode !== "tripped";
  byId("auto").disabled = !status.actuators.some((signal) => signal.in_manual);
  byId("manual").disabled = !(status.mode === "auto" || moving || waits);
  byId("reset").disabled = status.mode !== "tripped";
  Object.assign(byId("detuned"), { hidden: !(status.gains?.detune < 1), textContent: `Detuned × ${status.gains?.detune}` });
  showNotices(status);
  showLimiting(status);
  showGains(status.gains);
  showSchedule(status.schedule);
  fill(byId("health"), health(status));
}

// This is no fault, so it has no colour. Its line is always there, or the page would jump with it.
function showLimiting({ measurements, shadow }) {
  const limits = measurements.filter((signal) => signal.limit_in_control);
  const names = limits.map((signal) => `the ${signal.limit_in_control} limit of ${signal.name}`).join(" and ");
  const costs = measurements.filter((signal) => signal.shortfall).map((signal) => `${signal.name} ${givenWay(signal)} its set point`);
  const [who, keeps] = shadow ? ["Would be in control", "would keep"] : ["In control", "keeps"];
  const cost = costs.length ? `That ${keeps} ${costs.join(", and ")}.` : "No set point gives way.";
  Object.assign(byId("limiting"), {
    hidden: !measurements.some((signal) => Object.keys(signal.limits).length),
    className: limits.length ? "active" : "",
    textContent: limits.length ? `${who}: ${names}. ${cost}` : "No limit is in control.",
  });
}

// A ruler with a mark at each point, and a pointer at the value that the gains are for.
function showSchedule(schedule) {
  const card = byId("schedule");
  card.hidden = !schedule;
  if (!schedule) return;
  const { on, at, value, held } = schedule, [first, last] = [at[0], at.at(-1)];
  const above = at.findIndex((point) => point >= value), beyond = value < first || value > last;
  const gains = beyond ? `beyond the schedule, with the gains for ${exact(value < first ? first : last)}`
    : at[above] === value ? "at a point" : `between the points ${exact(at[above - 1])} and ${exact(at[above])}`;
  const words = card.querySelector("p"), now = withUnit(`${on} = ${Number(value.toPrecision(5))}`, schedule);
  words.textContent = `${held ? "HELD at " : ""}${now}, ${gains}`;
  words.className = held || beyond ? "warning" : "";
  const mark = (place, text, className) => {
    const item = element("span", text, className);
    item.style.left = `${100 * Math.min(Math.max((place - first) / (last - first), 0), 1)}%`;
    return item;
  };
  const marks = at.map((point) => mark(point, point === first || point === last ? exact(point) : "", "point"));
  fill(card.querySelector(".ruler"), [...marks, mark(value, "", "pointer")]);
}

function health({ links, timing }) {
  const ms = (seconds) => `${(1000 * seconds).toFixed(1)} ms`;
  const period = timing.period_seconds;
  const skips = `${timing.skipped_cycles} skipped${timing.skipped_lately ? " (some in the last minute)" : ""}`;
  const rows = [
    ...links.map((link) => [`Link to ${link.device}`, link.up ? "up" : `DOWN: ${link.cause}`, !link.up]),
    ["Period", period < 1 ? ms(period) : `${Number(period.toPrecision(6))} s`],
    ["Last cycle", `${ms(timing.late_seconds)} late, ${ms(timing.busy_seconds)} long`],
    ["Worst in a minute", `${ms(timing.worst_late_seconds)} late, ${ms(timing.worst_busy_seconds)} long`],
    ["Cycles", `${timing.cycles}, ${skips}, ${timing.bad_cycles} bad`, timing.skipped_lately],
  ];
  return rows.flatMap(([name, text, odd]) => [element("dt", name), element("dd", text, odd ? "warning" : "")]);
}
