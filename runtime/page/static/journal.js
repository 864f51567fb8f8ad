// The recording's latest events, newest first. Chatter is one line with a count.

import { request } from "./api.js";
import { clock, element, fill } from "./text.js";

const list = document.getElementById("events"), onlyAlarms = document.getElementById("only-alarms");
let lines = [], shownFor = null;

// It is asked for only when the status has a new event.
export async function pollJournal({ run_id, events }) {
  const newest = JSON.stringify([run_id, events.at(-1)]);
  if (newest === shownFor) return;
  ({ lines } = await request("journal", { seconds: 30 }));
  // The disk gets an event a moment later, and only then can it be folded into its line.
  shownFor = shownFor === `again ${newest}` ? newest : `again ${newest}`;
  show();
}

function show() {
  const wanted = lines.filter((line) => !onlyAlarms.checked || line.kind === "alarm" || line.level === "error");
  fill(list, wanted.map(item));
}

function item({ unix_time, first, count, cleared, level, message }) {
  const line = element("li", message);
  const notes = [count > 1 && `${count} times since ${dated(first)}`, cleared && `cleared at ${dated(cleared)}`].filter(Boolean);
  line.dataset.level = level;
  line.prepend(element("time", dated(unix_time)));
  if (notes.length) line.append(element("b", ` (${notes.join(", ")})`));
  return line;
}

function dated(unixTime) {
  const day = (time) => new Date(time).toLocaleDateString("sv");
  return (day(1000 * unixTime) === day(Date.now()) ? "" : `${day(1000 * unixTime)} `) + clock(unixTime);
}

onlyAlarms.onchange = show;
