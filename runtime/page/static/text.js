// Numbers as text and back. Whatever comes from the loop file enters the page as text alone.

export function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

// Left alone while it stays the same, so that a screen reader does not repeat it.
export function fill(parent, children) {
  const markup = (nodes) => [...nodes].map((node) => node.outerHTML).join("");
  if (markup(parent.children) !== markup(children)) parent.replaceChildren(...children);
}

// Of a change that matters. `scale` may have been left at 1 for a signal that is far smaller.
export function typicalChange({ scale, min, max, setpoint }) {
  return Math.min(scale, max - min || Infinity, Math.abs(setpoint) || Infinity);
}

// With a fixed number of decimals for each signal, so that the digits stand still.
export function shown(value, signal) {
  const decimals = Math.max(3 - Math.floor(Math.log10(typicalChange(signal))), 1);
  if (Math.abs(value) >= 1e9 || decimals > 9) return value.toPrecision(5);
  return value.toFixed(decimals).replace(/^-(?=[0.]+$)/, "");
}

export const exact = (value) => String(Number(value.toPrecision(7)));

export const withUnit = (text, signal) => `${text} ${signal.unit}`.trim();

// What the limits in control cost a set point.
export function givenWay(signal) {
  const amount = withUnit(shown(Math.abs(signal.shortfall), signal), signal);
  return `${amount} ${signal.shortfall > 0 ? "below" : "above"}`;
}

// With a decimal point or comma. It throws what is wrong, in words.
function typedNumber(text) {
  const plain = text.trim().replace(/[−–]/, "-"), value = Number(plain.replace(",", "."));
  if (/^[-+]?[1-9]\d{0,2},\d{3}$/.test(plain)) {
    throw new RangeError(`${plain} is ambiguous: it could be ${value} or ${plain.replace(",", "")}. Type one of those.`);
  }
  if (!/^[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?$/i.test(plain) || !Number.isFinite(value)) {
    throw new RangeError("Give a number such as 12.5, without a unit or a mark for thousands.");
  }
  return value;
}

export function typedWithin(text, [lowest, highest]) {
  const value = typedNumber(text);
  if (value < lowest || value > highest) throw new RangeError(`${value} is out of range. Give a value from ${lowest} to ${highest}.`);
  return value;
}

export function clock(unixTime, seconds = true) {
  return new Date(1000 * unixTime).toTimeString().slice(0, seconds ? 8 : 5);
}
