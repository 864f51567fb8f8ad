// A card for each signal: its value, its trend, and the field that moves it.

import { confirmCommand, refuse } from "./dialog.js";
import { element, exact, fill, givenWay, shown, typedNumber, withUnit } from "./text.js";
import { Trend } from "./trend.js";

const TERMS = { proportional: "P", integral: "I", derivative: "D", feedforward: "FF", limited: "Limit" };

function unknown({ quality, write_only }) {
  return write_only && quality === "uncertain" ? "NOT WRITTEN" : quality.toUpperCase();
}

function alarmLines({ alarm_low, alarm_high }) {
  return [["low alarm", alarm_low], ["high alarm", alarm_high]];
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
    this.part("h2").textContent = signal.name;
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
      this.confirmMove(typedNumber(this.part("input").value));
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
    this.part("input").setAttribute("aria-label", `New ${this.move.what} of ${this.signal.name}`);
  }

  part(selector) {
    return this.root.querySelector(selector);
  }

  update(signal, alarms) {
    this.signal = signal;
    const own = alarms.filter((alarm) => alarm.signal === signal.name);
    const urgent = own.some((alarm) => alarm.priority === "high"), good = signal.value !== null;
    const value = this.part(".value");
    value.textContent = good ? shown(signal.value, signal) : unknown(signal);
    value.className = `value ${urgent ? "danger" : own.length || !good ? "warning" : ""}`;
    this.trend.goals = this.moves().filter((move) => move.column).map((move) => [move.what, Number(exact(move.value))]);
    this.enable(true);
  }

  enable(live) {
    for (const control of this.part("form").elements) control.disabled = !(live && this.move?.enabled);
    this.part("select").disabled = !live;
  }

  confirmMove(value) {
    const { what, route, keys, value: before, range: [lowest, highest] } = this.move;
    const { signal } = this, title = `Change the ${what} of ${signal.name}?`;
    if (!Number.isFinite(value)) {
      refuse(title, "Give a number such as 1234.5, without a mark for thousands.");
    } else if (value < lowest || value > highest) {
      refuse(title, `${value} is out of range. Give a value from ${lowest} to ${highest}.`);
    } else {
      const from = before === null ? "an unknown value" : exact(before);
      const clear = () => (this.part("input").value = "");
      const detail = withUnit(`From ${from} to ${value}`, signal);
      confirmCommand(title, detail, route, { body: { name: signal.name, ...keys, value }, done: clear, basis: () => this.move.basis });
    }
  }
}

export class MeasurementCard extends Card {
  constructor(parent, signal) {
    const [lowest, highest] = signal.setpoint_limits ?? [];
    const limits = [["set point ≥", lowest], ["set point ≤", highest]];
    super(parent, signal, limits, signal.setpoint !== null && ".setpoint");
  }

  moves() {
    const { setpoint: value, setpoint_range: range, setpoint_from_plc, setpoint_tracks, limits } = this.signal;
    const setpoint = { what: "set point", route: "setpoint", value, range, enabled: !(setpoint_from_plc || setpoint_tracks), basis: value };
    const sides = Object.entries(limits).map(([side, limit]) => goalMove(`${side} limit`, "limit", `.${side}`, limit, { side }));
    return value === null ? sides : [setpoint, ...sides];
  }

  update(signal, alarms) {
    super.update(signal, alarms);
    const aimed = signal.setpoint !== null, limits = Object.entries(signal.limits);
    const aims = aimed ? [`${signal.controlled ? "" : "NOT CONTROLLED, "}SP ${shown(signal.setpoint, signal)}`] : [];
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
  }

  moves() {
    const { value, min, max, in_manual, state, target } = this.signal;
    const output = { what: "output", route: "output", value, range: [min, max], enabled: in_manual && !["unreachable", "local"].includes(state) };
    return target ? [output, goalMove("target", "target", ".target", target)] : [output];
  }

  update(signal, alarms) {
    super.update(signal, alarms);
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

  update(signal, alarms, gains) {
    super.update(signal, alarms);
    const use = signal.held ? "HELD at its last good value" : "fed forward";
    this.part(".aside").textContent = `DV, ${gains?.feedforward.includes(signal.name) ? use : "not fed forward"}`;
  }
}
