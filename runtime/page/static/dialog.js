// The one dialog: it confirms a command, asks for the token, and shows a refusal.

import { Refusal, request, token } from "./api.js";
import { typedWithin } from "./text.js";

const dialog = document.querySelector("#dialog");
const part = (selector) => dialog.querySelector(selector);
let action = null;

part(".cancel").onclick = () => dialog.close();
dialog.addEventListener("cancel", (event) => isSending() && event.preventDefault()); // Escape
part("form").onsubmit = async (event) => {
  event.preventDefault();
  const mine = action, typed = part("label").hidden ? "" : part("input").value;
  part("input").value = part(".error").textContent = "";
  setSending(true);
  try {
    await mine(typed);
    if (action === mine) dialog.close();
  } catch (error) {
    if (!dialog.open || action !== mine) open(part("h2").textContent, "", null);
    showFailure(error, action === mine);
  }
  setSending(false);
};

const isSending = () => part(".confirm").disabled;

// What is on its way cannot be called back.
function setSending(sending) {
  part(".confirm").disabled = part(".cancel").disabled = sending;
  part(".confirm").textContent = sending ? "Sending…" : "Confirm";
}

function showFailure(error, mayRetry) {
  const needsToken = error.status === 401, unknown = "No answer came. Look at the loop before you try again.";
  const refused = needsToken && action?.isOutdated ? "Not carried out: " : "";
  part(".error").textContent = error instanceof Refusal ? refused + error.message : unknown;
  part("label").hidden = part(".confirm").hidden = !(needsToken && mayRetry);
}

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
// A `detail` that is a function is kept up to date.
export function confirmCommand(title, detail, route, { body = {}, done = () => {}, basis = () => "" } = {}) {
  const send = (typed) => request(route, { body, seconds: 6, typed }).then(done), shown = basis();
  send.isOutdated = () => basis() !== shown;
  send.detail = typeof detail === "function" ? detail : () => detail;
  open(title, send.detail(), send, { asksToken: !token.get() });
}

// For a command that moves nothing. The dialog comes only for the token, or for a refusal.
export function sendAtOnce(title, route, body) {
  const ask = () => confirmCommand(title, "", route, { body });
  if (!token.get()) return ask();
  request(route, { body, seconds: 6 }).catch((error) => {
    ask();
    showFailure(error, true);
  });
}

export function askForToken(detail) {
  open("This page needs a token", detail, (typed) => request("status", { typed }), { asksToken: true });
}

// The number in this field; or null, once the operator has been told what is wrong with it.
export function typedOrRefused(title, field, range) {
  try {
    return typedWithin(field.value, range);
  } catch (error) {
    open(title, "", null, { error: error.message });
    return null;
  }
}

// What was asked under other circumstances can no longer be confirmed.
export function withdrawCommand({ ifOutdated = false } = {}) {
  if (!dialog.open || !action?.isOutdated || isSending() || part(".confirm").hidden) return;
  if (ifOutdated && !action.isOutdated()) part(".detail").textContent = action.detail();
  else open(part("h2").textContent, "", null, { error: "Not sent: the loop's state has changed meanwhile." });
}
