// The operator page. It asks for the status twice a second, and is stale unless that has just worked.

import { request, token } from "./api.js";
import { ActuatorCard, DisturbanceCard, MeasurementCard } from "./cards.js";
import { askForToken, confirmCommand, withdrawCommand } from "./dialog.js";
import { enableDetuning } from "./gains.js";
import { pollJournal } from "./journal.js";
import { showPanels } from "./panels.js";
import { exact, shown, withUnit } from "./text.js";

const POLL_MS = 500, STALE_MS = 2000;
const TREND_POINTS = 2000;
const OPEN_SIGNALS = 5; // a loop with no more starts with its faceplates open

const byId = (id) => document.getElementById(id);

let status = null, cards = [];
let past = null; // {span, columns, rows}
let freshAt = -Infinity, excuse = "Connecting.", asked = false;

async function pollStatus() {
  const began = Date.now();
  try {
    const latest = await request("status");
    asked = false;
    if (latest.run_id !== status?.run_id) build(latest);
    if (latest.mode !== status?.mode) withdrawCommand();
    if (status && clockHasStepped(status, latest)) past = null;
    status = latest;
    showPanels(status);
    [...status.measurements, ...status.actuators, ...status.disturbances].forEach((signal, index) => {
      cards[index].update(signal, status);
    });
    withdrawCommand({ ifOutdated: true });
    freshAt = status.stale ? -Infinity : began;
    excuse = status.stale ? "The runtime has stalled." : "The runtime does not answer.";
  } catch (error) {
    excuse = error.status ? error.message : "The runtime does not answer.";
    if (error.status === 401 && !asked) askForToken(error.message);
    asked = error.status === 401;
  }
  showFreshness();
}

// Either way. Forwards it also takes the cycles that were run meanwhile.
function clockHasStepped(before, { unix_time, timing }) {
  const cycles = timing.cycles + timing.skipped_cycles - before.timing.cycles - before.timing.skipped_cycles;
  return unix_time < before.unix_time || unix_time > before.unix_time + (cycles + 1) * timing.period_seconds + 2;
}

function showFreshness() {
  const stale = !(Math.abs(Date.now() - freshAt) < STALE_MS);
  document.body.classList.toggle("stale", stale);
  const state = stale ? "NO LIVE DATA" : byId("mode").textContent.toUpperCase();
  document.title = `${state} · ${status?.name ?? "mimoloop"}`;
  byId("lock").hidden = !token.get();
  byId("unlock").hidden = !asked;
  if (!stale) return;
  const since = status ? ` What is shown is from ${new Date(1000 * status.unix_time).toLocaleString("sv")}.` : "";
  byId("stale").lastElementChild.textContent = excuse + since;
  byId("mode").textContent = "unknown";
  for (const id of ["auto", "manual", "reset"]) byId(id).disabled = true;
  for (const card of cards) card.enable(false);
  enableDetuning(false);
  withdrawCommand();
}

// Another run may be of another loop.
function build({ measurements, actuators, disturbances, timing, shadow }) {
  if (!status) {
    const spans = [...byId("span").options].map((option) => option.value);
    byId("span").value = spans.find((span) => span >= 100 * timing.period_seconds) ?? spans.at(-1);
  }
  withdrawCommand();
  const wasOpen = new Map(cards.map((card) => [card.signal.name, card.isOpen]));
  for (const card of cards) card.trend.destroy();
  for (const id of ["measurements", "actuators", "disturbances"]) byId(id).replaceChildren();
  cards = [
    ...measurements.map((signal) => new MeasurementCard(byId("measurements"), signal)),
    ...actuators.map((signal) => new ActuatorCard(byId("actuators"), signal, shadow)),
    ...disturbances.map((signal) => new DisturbanceCard(byId("disturbances"), signal)),
  ];
  for (const card of cards) card.part("details").open = wasOpen.get(card.signal.name) ?? cards.length <= OPEN_SIGNALS;
  past = null;
}

async function pollTrend() {
  const open = cards.filter((card) => card.isOpen);
  if (!open.length || status.stale || asked) return;
  const span = Number(byId("span").value), run = status.run_id;
  const last = past?.rows.at(-1)?.[0] ?? 0, step = Math.max(span / TREND_POINTS, status.timing.period_seconds);
  // After a pause, such as a tablet's sleep, only the recording has what was missed.
  // It also thins what has piled up since, and keeps the peaks.
  if (past?.span !== span || status.unix_time - last > 2 * status.timing.period_seconds + 20 || past.rows.length > 3 * TREND_POINTS) {
    const loaded = await request(`trend?seconds=${span}`, { seconds: 30 });
    if (run !== status.run_id) return;
    past = { span, ...loaded };
  } else {
    const { rows } = await request(`trend?seconds=${span}&after=${last}`);
    past.rows.push(...rows);
  }
  const end = Math.max(status.unix_time + status.age_seconds, past.rows.at(-1)?.[0] ?? 0);
  past.rows = past.rows.filter((row) => row[0] >= end - span - step);
  // No line is drawn across a time of which nothing is known.
  const rows = past.rows.flatMap((row, index) => {
    const gap = index && row[0] - past.rows[index - 1][0] > 10 * step + 2;
    return gap ? [[row[0] - step], row] : [row];
  });
  const column = (index) => rows.map((row) => row[index] ?? null);
  const times = column(0), view = { start: end - span, end, toLimits: byId("scale").value === "limits" };
  for (const card of open.filter((each) => cards.includes(each))) {
    card.trend.show([times, ...card.columns.map((name) => column(past.columns.indexOf(name, 1)))], view);
  }
}

async function repeat(poll) {
  for (;;) {
    await poll().catch(() => (past = null));
    await new Promise((wake) => setTimeout(wake, POLL_MS));
  }
}

byId("auto").onclick = () => {
  const moves = status.measurements.filter((signal) => signal.setpoint !== null).map((signal) => {
    const now = signal.value === null ? signal.quality : shown(signal.value, signal);
    return withUnit(`${signal.name}: from ${now} to ${exact(signal.setpoint)}`, signal);
  });
  for (const signal of status.measurements) {
    for (const [side, { value }] of Object.entries(signal.limits)) {
      moves.push(withUnit(`${signal.name}: kept ${side === "low" ? "above" : "below"} ${exact(value)}`, signal));
    }
  }
  for (const signal of status.actuators.filter((each) => each.target)) {
    moves.push(withUnit(`${signal.name}: towards its target of ${exact(signal.target.value)}`, signal));
  }
  const basis = () => status.measurements.map((signal) => signal.setpoint_from_plc || signal.setpoint).join();
  const detail = ["The control law moves the actuators towards the set points.", ...moves].join("\n");
  confirmCommand("Switch to auto?", detail, "auto", { basis });
};
byId("manual").onclick = () => {
  confirmCommand("Switch to manual?", "The actuators stay where they are.", "manual");
};
byId("reset").onclick = () => {
  confirmCommand("Reset the trip?", "The loop goes to manual, with the actuators where they are.", "reset");
};
byId("lock").onclick = () => token.set("");
byId("unlock").onclick = () => askForToken(excuse);

if (location.hash.startsWith("#token=")) {
  token.set(location.hash.slice("#token=".length));
  history.replaceState(null, "", location.pathname);
}
setInterval(showFreshness, POLL_MS / 2);
document.addEventListener("visibilitychange", showFreshness);
repeat(pollStatus);
repeat(pollTrend);
repeat(async () => status && !asked && pollJournal(status));
