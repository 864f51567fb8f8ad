// The overview: what one signal's compact row says. Its faceplate, in cards.js, tells the rest.

import { exact, shown } from "./text.js";

// Each gives the `aim`, the `deviation` from it, a `bar` from one share of its width to another, and the `state`.
export function measurementRow(signal, { mode }) {
  const { value, setpoint, limits, limit_in_control } = signal;
  const nearest = Object.entries(limits).sort(([, a], [, b]) => Math.abs(a.value - value) - Math.abs(b.value - value))[0];
  const [word, aim] = setpoint !== null ? ["SP", setpoint] : [nearest[0] === "low" ? "≥" : "≤", nearest[1].value];
  const state = signal.protected === false ? "UNPROTECTED" : !signal.controlled && mode === "auto" ? "GIVEN UP"
    : limit_in_control ? `at ${limit_in_control} limit` : signal.shortfall ? "gives way" : "";
  if (value === null) return { aim: `${word} ${shown(aim, signal)}`, state };
  const off = shown(value - aim, signal), bar = [0.5, 0.5 + (value - aim) / signal.scale / 2];
  return { aim: `${word} ${shown(aim, signal)}`, deviation: Number(off) > 0 ? `+${off}` : off, bar, state };
}

export function actuatorRow(signal) {
  const { value, min, max, target, state, following, in_manual } = signal;
  const aim = target ? `→ ${shown(target.value, signal)}` : `${exact(min)} to ${exact(max)}`;
  const words = { law: "auto", operator: "manual", PLC: "PLC", "awaiting takeover": in_manual ? "manual" : "auto" };
  const end = value === null ? "" : value <= min ? ", min" : value >= max ? ", max" : "";
  const bar = value === null ? null : [0, (value - min) / (max - min)];
  return { aim, bar, state: !following ? "STUCK" : state in words ? words[state] + end : state.toUpperCase() };
}

export function disturbanceRow(signal, { gains, mode }) {
  const fed = gains?.feedforward.includes(signal.name);
  const use = signal.held ? "HELD" : signal.value === null ? "NOT FED" : mode === "auto" ? "fed forward" : "";
  return { aim: "DV", state: fed ? use : "" };
}
