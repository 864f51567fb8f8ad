// The gains in use: what is on record for them, and the knob that detunes them.

import { confirmCommand, typedOrRefused } from "./dialog.js";
import { exact } from "./text.js";

const card = document.getElementById("gains");
const part = (selector) => card.querySelector(selector);
let gains = null;

export function showGains(latest) {
  gains = latest;
  card.hidden = !gains;
  if (!gains) return;
  const { without, controlled, fingerprint, approval, detune, least_detune } = gains;
  const which = without === null ? "The main set" : `The set without ${without}, for ${controlled.join(", ")}`;
  part(".value").textContent = `× ${exact(detune)}`;
  part(".aside").textContent = least_detune < 1 ? `verified from ${exact(least_detune)} to 1` : "no detuning is verified";
  part("p").textContent = `${which} (${fingerprint.slice(0, 8)}): ${approval.reason}.`;
  part("p").className = without !== null || ["failed", "edited"].includes(approval.state) ? "warning" : "";
  enableDetuning(least_detune < 1);
}

export function enableDetuning(enabled) {
  for (const control of part("form").elements) control.disabled = !enabled;
}

part("form").onsubmit = (event) => {
  event.preventDefault();
  const title = "Detune the loop?", value = typedOrRefused(title, part("input"), [gains.least_detune, 1]);
  if (value === null) return;
  const detail = `The feedback's gains go from × ${exact(gains.detune)} to × ${exact(value)}, without a bump.`;
  const done = () => (part("input").value = "");
  confirmCommand(title, detail, "detune", { body: { value }, done, basis: () => gains.detune });
};
