// The one dialog: it confirms a command, asks for the token, and shows a refusal.

import { Refusal, request, token } from "./api.js";

const dialog = document.querySelector("#dialog");
const part = (selector) => dialog.querySelector(selector);
let action = null;

part(".cancel").onclick = () => dialog.close();
part("form").onsubmit = async (event) => {
  event.preventDefault();
  const mine = action;
  if (!part("label").hidden) token.set(part("input").value);
  part("input").value = "";
  part(".confirm").disabled = true;
  try {
    await mine();
    if (action === mine) dialog.close();
  } catch (error) {
    const needsToken = error.status === 401;
    const unknown = "No answer came. Look at the loop before you try again.";
    if (!dialog.open || action !== mine) open(part("h2").textContent, "", null);
    part(".error").textContent = error instanceof Refusal ? error.message : unknown;
    part("label").hidden = !needsToken;
    part(".confirm").hidden = !needsToken || action !== mine;
  }
  part(".confirm").disabled = false;
};

function open(title, detail, what, { error = "", asksToken = false } = {}) {
  action = what;
  part("h2").textContent = title;
  part(".detail").textContent = detail;
  part(".error").textContent = error;
  part("label").hidden = !asksToken;
  part(".confirm").hidden = !what;
  if (!dialog.open) dialog.showModal();
  // A second press of Enter must not be the confirmation.
  part(asksToken ? "input" : ".cancel").focus();
}

// `basis` gives what the detail rests on, which someone else may change meanwhile.
export function confirmCommand(title, detail, route, { body = {}, done = () => {}, basis = () => "" } = {}) {
  const send = () => request(route, { body, seconds: 6 }).then(done), shown = basis();
  send.isOutdated = () => basis() !== shown;
  open(title, detail, send, { asksToken: !token.get() });
}

export function askForToken(detail) {
  open("This page needs a token", detail, () => request("status"), { asksToken: true });
}

export function refuse(title, error) {
  open(title, "", null, { error });
}

// What was asked under other circumstances can no longer be confirmed.
export function withdrawCommand({ ifOutdated = false } = {}) {
  const waiting = dialog.open && action?.isOutdated && !part(".confirm").disabled && !part(".confirm").hidden;
  if (waiting && (!ifOutdated || action.isOutdated())) {
    refuse(part("h2").textContent, "Not sent: the loop's state has changed meanwhile.");
  }
}
