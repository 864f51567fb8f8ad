// What needs the operator, most urgent first. The top shows the first few, and counts them all.

import { sendAtOnce } from "./dialog.js";
import { clock, element, fill } from "./text.js";

const RESTART_SHOWN_SECONDS = 600;
const RANKS = ["trip", "new high", "high, cleared", "new low", "high", "fault", "low", "low, cleared", "warning", "note"];
const STYLES = { trip: "danger", high: "danger", fault: "warning", low: "warning", warning: "warning" };
const PHONE = matchMedia("(max-width: 599px), (max-height: 499px)");

const byId = (id) => document.getElementById(id);
const place = ({ rank, mark }) => RANKS.indexOf(mark && RANKS.includes(`new ${rank}`) ? `new ${rank}` : rank);
let pressed = null, expanded = false, latest = null;

export function showNotices(status) {
  latest = status;
  const all = [...alarms(status), ...others(status)];
  all.sort((a, b) => place(a) - place(b));
  const room = PHONE.matches ? 1 : 2, waiting = status.unacknowledged.length, on = status.alarms.length;
  expanded &&= all.length > 0;
  fill(byId("notices"), all.map((each, index) => item(each, !expanded && index >= room)));
  byId("notices").classList.toggle("expanded", expanded);
  byId("tally").hidden = !all.length;
  byId("count").textContent = [on && `${on} alarm${on > 1 ? "s" : ""} on`, waiting && `${waiting} not acknowledged`].filter(Boolean).join(", ");
  byId("more").textContent = expanded ? "Fewer" : all.length > room ? `${all.length - room} more` : "Details";
  byId("more").hidden = all.length <= room && !PHONE.matches;
  // None is acknowledged that has not been on the screen.
  byId("acknowledge").hidden = waiting < 2 || !(expanded || all.length <= room);
  byId("tally").hidden ||= !byId("count").textContent && byId("more").hidden;
}

function alarms({ alarms, unacknowledged, mode, trip_reason }) {
  const trip = mode === "tripped" ? [{ signal: "run", kind: "trip", text: trip_reason }] : [];
  const same = (a, b) => a.signal === b.signal && a.kind === b.kind, on = [...trip, ...alarms];
  const cleared = unacknowledged.filter((mark) => !on.some((alarm) => same(alarm, mark)));
  return [...on, ...cleared].map((alarm) => {
    const { signal, kind, text, priority } = alarm, isOn = on.includes(alarm);
    const mark = unacknowledged.find((each) => same(each, alarm));
    const what = kind === "trip" ? `Tripped after ${text}` : `Alarm on ${signal} ${kind}. When it came on: ${text}`;
    const last = mark?.last ?? alarm.last, when = (last ? clock(last) : "") + (mark?.count > 1 ? ` (${mark.count} times)` : "");
    const rank = !isOn ? `${priority}, cleared` : kind === "trip" ? "trip" : priority;
    return { text: isOn ? what : `CLEARED. ${what}`, rank, mark, when };
  });
}

function others({ mode, fault, shadow, permitted, auto_pending, actuators, restarted_at, unix_time }) {
  const found = [], add = (text, rank) => found.push({ text, rank });
  if (fault) add(`${mode === "waiting" ? "Waiting for the device" : "Bad cycle"}: ${fault}`, "fault");
  if (auto_pending) {
    add(`It will go to auto by itself, as soon as it can. ${mode === "tripped" ? "Reset" : "Manual"} prevents that.`, "warning");
  }
  if (shadow) add("This run writes nothing to the plant. An output's dashed line, and its “law”, are what auto would write.", "note");
  else if (!permitted && mode !== "waiting") add("The PLC has the actuators: it gives no permit, or that cannot be read.", "warning");
  for (const { name } of actuators.filter((signal) => signal.in_manual && mode === "auto")) {
    add(`${name} is in manual by itself.`, "warning");
  }
  if (restarted_at && unix_time < restarted_at + RESTART_SHOWN_SECONDS) {
    add(`Restarted at ${clock(restarted_at)}, with the files and the program as they were then.`, "note");
  }
  return found;
}

function item({ text, rank, mark, when }, hidden) {
  const line = Object.assign(element("li", "", STYLES[rank] ?? ""), { hidden }), words = element("span", text);
  line.dataset.rank = rank;
  if (when) words.prepend(element("time", when));
  line.append(words);
  if (mark) {
    const button = element("button", "Acknowledge");
    Object.assign(button.dataset, { name: mark.signal, kind: mark.kind });
    line.append(button);
  }
  return line;
}

// Chatter may replace a line under the finger, and then no click comes. So the press and the release are compared.
const alarmAt = ({ target: { dataset } }) => (dataset.name === undefined ? null : JSON.stringify({ name: dataset.name, kind: dataset.kind }));
const acknowledge = (alarm) => alarm && sendAtOnce("Acknowledge?", "acknowledge", JSON.parse(alarm));
byId("notices").onpointerdown = (event) => (pressed = event.button === 0 ? alarmAt(event) : null);
byId("notices").onpointerup = (event) => void (alarmAt(event) === pressed && acknowledge(pressed));
byId("notices").onclick = (event) => void (event.detail === 0 && !event.pointerType && acknowledge(alarmAt(event))); // the keyboard
byId("acknowledge").onclick = () => {
  sendAtOnce("Acknowledge all?", "acknowledge", { up_to: Math.max(...latest.unacknowledged.map((mark) => mark.serial)) });
};
byId("more").onclick = () => {
  expanded = !expanded;
  showNotices(latest);
};
