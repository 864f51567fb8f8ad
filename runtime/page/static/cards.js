// A card for each signal: its row in the overview, which opens its trend and the field that moves it.

import { confirmCommand, typedOrRefused } from "./dialog.js";
import { actuatorRow, disturbanceRow, measurementRow } from "./rows.js";
import { element, exact, fill, givenWay, shown, withUnit } from "./text.js";
import { Trend } from "./trend.js";

const TERMS = { proportional: "P", integral: "I", derivative: "D", feedforward: "FF", limited: "Limit" };

function unknown({ quality, write_only }) {
  return write_only && quality === "uncertain" ? "NOT WRITTEN" : quality.toUpperCase();
}

function alarmLines({ alarm_low, alarm_high }) {
  return [["LO", alarm_low], ["HI", alarm_high]];
}

// A limit or a target, as something to move.
function goalMove(what, route, column, { value, range, from_plc }, keys = {}) {
  return { what, route, column, value, range, keys, enabled: !from_plc, basis: value };
}

// A card's `moves` are what its field can change. Those with a `column` are drawn in its trend.
class Card {
  constructor(parent, signal, limits, dashed) {
    this.root = document.querySelector("#card").content.firstElementChild.cloneNode(true);
    this.signal = signal;
    parent.append(this.root);
    this.part("h2").textContent = this.part("h2").title = signal.name;
    this.part(".unit").textContent = signal.unit;
    const moves = this.moves(), goals = moves.filter((move) => move.column), choice = this.part("select");
    choice.append(...moves.map((move) => element("option", move.what)));
    choice.setAttribute("aria-label", `What to change of ${signal.name}`);
    choice.hidden = moves.length < 2;
    choice.onchange = () => {
      this.part("input").value = "";
      this.labelField();
    };
    this.part("form").hidden = !moves.length;
    if (moves.length) this.labelField();
    this.part("form").onsubmit = (event) => {
      event.preventDefault();
      this.confirmMove();
    };
    this.columns = [signal.name, ...(dashed ? [signal.name + dashed] : []), ...goals.map((move) => signal.name + move.column)];
    this.trend = new Trend(this.part(".trend"), signal, [...limits, ...alarmLines(signal)], dashed, goals.length);
  }

  moves() {
    return [];
  }

  get move() {
    return this.moves()[this.part("select").selectedIndex];
  }

  labelField() {
    this.part("input").placeholder = this.move.what;
    this.part("input").inputMode = this.move.range[0] < 0 ? "text" : "decimal"; // a phone's keypad has no minus
    this.part("input").setAttribute("aria-label", `New ${this.move.what} of ${this.signal.name}`);
  }

  part(selector) {
    return this.root.querySelector(selector);
  }

  get isOpen() {
    return this.part("details").open;
  }

  // `row` is what rows.js gives.
  show(signal, { alarms, unacknowledged }, { aim, deviation = "", bar, state }) {
    this.signal = signal;
    const [on, marks] = [alarms, unacknowledged].map((all) => all.filter((each) => each.signal === signal.name));
    const [worst] = [on, marks].flatMap((all) => [...all.filter((each) => each.priority === "high"), ...all]);
    const style = worst?.priority === "high" ? "danger" : "warning", good = signal.value !== null;
    const kinds = new Set([...on, ...marks].map((each) => each.kind));
    this.write(".value", good ? shown(signal.value, signal) : unknown(signal), on.length ? style : good ? "" : "warning");
    this.part(".unit").hidden = !good;
    this.write(".aim", aim);
    this.write(".deviation", deviation);
    this.write(".state", state);
    const words = worst ? `${marks.length ? "▲ " : ""}${worst.kind}${kinds.size > 1 ? ` +${kinds.size - 1}` : ""}` : "";
    this.write(".alarm", words, worst ? `${style} ${on.length ? "" : "cleared"}` : "");
    const [from, to] = (bar ?? [0, 0]).map((share) => 100 * Math.min(Math.max(share, 0), 1)).sort((a, b) => a - b);
    Object.assign(this.part(".bar i").style, { left: `${from}%`, width: `${to - from}%` });
    this.part(".bar").style.visibility = bar ? "" : "hidden";
    this.trend.goals = this.moves().filter((move) => move.column).map((move) => [move.what.split(" ").at(-1), Number(exact(move.value))]);
    this.enable(true);
  }

  write(selector, text, style = "") {
    const part = this.part(selector);
    if (part.textContent !== text) part.textContent = text;
    part.className = `${selector.slice(1)} ${style}`;
  }

  enable(live) {
    for (const control of this.part("form").elements) control.disabled = !(live && this.move?.enabled);
    this.part("select").disabled = this.part(".switch").disabled = !live;
  }

  confirmMove() {
    const { what, route, keys, range } = this.move, { name } = this.signal;
    const title = `Change the ${what} of ${name}?`, value = typedOrRefused(title, this.part("input"), range);
    if (value === null) return;
    const detail = () => withUnit(`From ${this.move.value === null ? "an unknown value" : exact(this.move.value)} to ${value}`, this.signal);
    const done = () => (this.part("input").value = "");
    confirmCommand(title, detail, route, { body: { name, ...keys, value }, done, basis: () => this.move.basis });
  }
}

export class MeasurementCard extends Card {
  constructor(parent, signal) {
    const [lowest, highest] = signal.setpoint_limits ?? [];
    const limits = [["SP ≥", lowest], ["SP ≤", highest]];
    super(parent, signal, limits, signal.setpoint !== null && ".setpoint");
  }

  moves() {
    const { setpoint: value, setpoint_range: range, setpoint_from_plc, setpoint_tracks, limits } = this.signal;
    const setpoint = { what: "set point", route: "setpoint", value, range, enabled: !(setpoint_from_plc || setpoint_tracks), basis: value };
    const sides = Object.entries(limits).map(([side, limit]) => goalMove(`${side} limit`, "limit", `.${side}`, limit, { side }));
    return value === null ? sides : [setpoint, ...sides];
  }

  update(signal, status) {
    this.show(signal, status, measurementRow(signal, status));
    const aimed = signal.setpoint !== null, limits = Object.entries(signal.limits);
    const aims = aimed && !signal.controlled ? ["NOT CONTROLLED"] : [];
    if (signal.protected === false) aims.push("NOT PROTECTED");
    aims.push(...limits.map(([side, { value }]) => `${side} ${shown(value, signal)}`));
    this.part(".aside").textContent = aims.join(", ");
    const ramping = signal.working_setpoint !== signal.setpoint;
    const notes = ["── measured", ...(aimed ? ["╌╌ set point"] : [])];
    if (ramping) notes.push(`now at ${shown(signal.working_setpoint, signal)}`);
    if (signal.setpoint_from_plc) notes.push("set by the PLC");
    if (signal.setpoint_tracks) notes.push("SP tracks the PV");
    const age = signal.result_age_seconds;
    if (age !== null) notes.push(`result ${age < 100 ? `${Math.round(age)} s` : `${Math.round(age / 60)} min`} old`);
    for (const [side] of limits.filter(([, limit]) => limit.from_plc)) notes.push(`${side} limit set by the PLC`);
    const marks = signal.limit_in_control ? [`${signal.limit_in_control} limit in control`] : [];
    if (signal.shortfall) marks.push(`gives way: ${givenWay(signal)}`);
    fill(this.part(".foot"), [...notes.map((note) => element("span", note)), ...marks.map((mark) => element("strong", mark))]);
  }
}

export class ActuatorCard extends Card {
  constructor(parent, signal, shadow) {
    super(parent, signal, [["min", signal.min], ["max", signal.max]], shadow && ".shadow");
    this.part(".switch").onclick = () => {
      const { name, in_manual } = this.signal, basis = () => this.signal.in_manual;
      if (in_manual) confirmCommand(`Switch ${name} to auto?`, "The control law takes it over from where it is.", "auto", { body: { name }, basis });
      else confirmCommand(`Switch ${name} to manual?`, "It stays where it is. The others stay in auto, and may not hold every set point.", "manual", { body: { name }, basis });
    };
  }

  moves() {
    const { value, min, max, in_manual, state, target, moving_to } = this.signal;
    const enabled = in_manual && !["unreachable", "local"].includes(state);
    // Where it has been sent. Only while it does not follow is its value a reading, which may be noisy.
    const basis = moving_to ?? (this.signal.following ? value : null);
    const output = { what: "output", route: "output", value, range: [min, max], enabled, basis };
    return target ? [output, goalMove("target", "target", ".target", target)] : [output];
  }

  update(signal, status) {
    this.show(signal, status, actuatorRow(signal));
    const others = status.actuators.filter((each) => each.name !== signal.name);
    const alone = status.mode === "auto" && others.length > 0 && !others.some((each) => each.in_manual);
    Object.assign(this.part(".switch"), { hidden: !alone, textContent: signal.in_manual ? "To auto" : "To manual" });
    const { value, min, max, readback, target, cascade } = signal;
    const notes = signal.in_manual ? ["manual"] : [];
    if (["held", "unreachable"].includes(signal.state)) notes.push(signal.state.toUpperCase());
    if (cascade) notes.push(cascade.in_cascade ? "in cascade" : "OUT OF CASCADE", ...cascade.limited.map((side) => `slave limited ${side}`));
    if (!signal.following) notes.push("NOT FOLLOWING");
    if (signal.shadow !== null) notes.push(`law: ${shown(signal.shadow, signal)}`);
    if (signal.write_only) notes.push("write-only");
    if (signal.moving_to !== null) notes.push(`moving to ${exact(signal.moving_to)}`);
    if (target) notes.push(`target ${shown(target.value, signal)}${target.from_plc ? " from the PLC" : ""}`);
    if (value !== null && (value <= min || value >= max)) notes.push(value === target?.value ? "at its target" : "at its limit");
    if (readback !== null) notes.push(`read-back ${shown(readback, signal)}`);
    this.part(".aside").textContent = notes.join(", ");
    const shares = Object.keys(TERMS)
      .filter((term) => term in (signal.shares ?? {}))
      .map((term) => [term, shown(signal.shares[term], signal)])
      .filter(([term, share]) => term !== "limited" || Number(share) !== 0);
    fill(this.part(".foot"), shares.map(([term, share]) => element("span", `${TERMS[term]} ${share}`)));
  }
}

export class DisturbanceCard extends Card {
  constructor(parent, signal) {
    super(parent, signal, [], false);
  }

  update(signal, status) {
    this.show(signal, status, disturbanceRow(signal, status));
    const use = signal.held ? "HELD at its last good value" : signal.value === null ? "NOT FED FORWARD: it has no good value"
      : status.mode === "auto" ? "fed forward" : "fed forward only in auto";
    this.part(".aside").textContent = `DV, ${status.gains?.feedforward.includes(signal.name) ? use : "not fed forward"}`;
  }
}
