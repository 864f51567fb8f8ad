// A card for each signal: its value, its trend, and the field that moves it.

import { confirmCommand, refuse } from "./dialog.js";
import { element, exact, fill, shown, typedNumber, withUnit } from "./text.js";
import { Trend } from "./trend.js";

const TERMS = { proportional: "P", integral: "I", derivative: "D", feedforward: "FF", limited: "Limit" };

function unknown({ quality, write_only }) {
  return write_only && quality === "uncertain" ? "NOT WRITTEN" : quality.toUpperCase();
}

class Card {
  constructor(parent, signal, what, limits, dashed = true) {
    this.root = document.querySelector("#card").content.firstElementChild.cloneNode(true);
    this.what = what;
    parent.append(this.root);
    this.part("h2").textContent = signal.name;
    this.part(".unit").textContent = signal.unit;
    this.part("input").placeholder = what;
    this.part("input").setAttribute("aria-label", `New ${what} of ${signal.name}`);
    this.part("form").onsubmit = (event) => {
      event.preventDefault();
      this.ask(typedNumber(this.part("input").value));
    };
    this.trend = new Trend(this.part(".trend"), signal, limits, dashed);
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
  }

  enable(enabled) {
    for (const control of this.part("form").elements) control.disabled = !enabled;
  }

  confirmMove(route, before, value, [lowest, highest]) {
    const { signal } = this, title = `Change the ${this.what} of ${signal.name}?`;
    if (!Number.isFinite(value)) {
      refuse(title, "Give a number such as 1234.5, without a mark for thousands.");
    } else if (value < lowest || value > highest) {
      refuse(title, `${value} is out of range. Give a value from ${lowest} to ${highest}.`);
    } else {
      const from = before === null ? "an unknown value" : exact(before);
      const clear = () => (this.part("input").value = "");
      const detail = withUnit(`From ${from} to ${value}`, signal);
      confirmCommand(title, detail, route, { body: { name: signal.name, value }, done: clear, basis: () => this.signal.setpoint });
    }
  }
}

export class MeasurementCard extends Card {
  constructor(parent, signal) {
    const [lowest, highest] = signal.setpoint_limits ?? [];
    const limits = [["set point ≥", lowest], ["set point ≤", highest]];
    limits.push(["low alarm", signal.alarm_low], ["high alarm", signal.alarm_high]);
    super(parent, signal, "set point", limits);
    this.columns = [signal.name, `${signal.name}.setpoint`];
  }

  update(signal, alarms) {
    super.update(signal, alarms);
    this.enable(!signal.setpoint_from_plc);
    this.part(".aside").textContent = `${signal.controlled ? "" : "NOT CONTROLLED, "}SP ${shown(signal.setpoint, signal)}`;
    const ramping = signal.working_setpoint !== signal.setpoint;
    const notes = ["── measured", "╌╌ set point"];
    if (ramping) notes.push(`now at ${shown(signal.working_setpoint, signal)}`);
    if (signal.setpoint_from_plc) notes.push("set by the PLC");
    fill(this.part(".foot"), notes.map((note) => element("span", note)));
  }

  ask(value) {
    this.confirmMove("setpoint", this.signal.setpoint, value, this.signal.setpoint_range);
  }
}

export class ActuatorCard extends Card {
  constructor(parent, signal, shadow) {
    super(parent, signal, "output", [["min", signal.min], ["max", signal.max]], shadow);
    this.columns = shadow ? [signal.name, `${signal.name}.shadow`] : [signal.name];
  }

  update(signal, alarms) {
    super.update(signal, alarms);
    this.enable(signal.in_manual && signal.state !== "unreachable");
    const { value, min, max, readback } = signal;
    const notes = signal.in_manual ? ["manual"] : [];
    if (["held", "unreachable"].includes(signal.state)) notes.push(signal.state.toUpperCase());
    if (!signal.following) notes.push("NOT FOLLOWING");
    if (signal.shadow !== null) notes.push(`law: ${shown(signal.shadow, signal)}`);
    if (signal.write_only) notes.push("write-only");
    if (signal.moving_to !== null) notes.push(`moving to ${exact(signal.moving_to)}`);
    if (value !== null && (value <= min || value >= max)) notes.push("at its limit");
    if (readback !== null) notes.push(`read-back ${shown(readback, signal)}`);
    this.part(".aside").textContent = notes.join(", ");
    const shares = Object.keys(TERMS)
      .filter((term) => term in (signal.shares ?? {}))
      .map((term) => [term, shown(signal.shares[term], signal)])
      .filter(([term, share]) => term !== "limited" || Number(share) !== 0);
    fill(this.part(".foot"), shares.map(([term, share]) => element("span", `${TERMS[term]} ${share}`)));
  }

  ask(value) {
    this.confirmMove("output", this.signal.value, value, [this.signal.min, this.signal.max]);
  }
}

export class DisturbanceCard extends Card {
  constructor(parent, signal) {
    super(parent, signal, "value", [], false);
    this.part("form").hidden = true;
    this.columns = [signal.name];
  }

  update(signal, alarms, gains) {
    super.update(signal, alarms);
    const use = signal.held ? "HELD at its last good value" : "fed forward";
    this.part(".aside").textContent = `DV, ${gains?.feedforward.includes(signal.name) ? use : "not fed forward"}`;
  }
}
