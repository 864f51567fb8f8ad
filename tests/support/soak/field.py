"""A PLC with its links and its plant. `log` has all that they see, as (time, what, *details)."""

import asyncio
import math
import random
import struct
from bisect import bisect_right
from typing import NamedTuple

from support.soak.history import HOLD, LINK_FAULTS, SPARE, watchdog_time

PERMIT, HEARTBEAT, STATUS, PLC_HEARTBEAT = (
    f"handover.{key}" for key in ("permit", "heartbeat", "status", "plc_heartbeat")
)
FALLBACK = 25.0  # where the PLC's watchdog puts the valves

_SINGLE = struct.Struct("f")


class Reply(NamedTuple):
    """`outcome` is ok, refused, garbled, lost, hung up or wrong unit."""

    outcome: str
    delay: float = 0.0
    values: dict | None = None


class Field:
    """Requests take effect as they are sent, and only their replies take time."""

    def __init__(self, setup, seed):
        self.setup, self.log, self._chance = setup, [], random.Random(seed)
        self._event_loop = asyncio.get_running_loop()
        self._began = self._updated = self._event_loop.time()
        self.valves = {f"u{n}": valve for n, valve in enumerate(setup["valves"])}
        self.tags = {name: _held(v, v["start"]) for name, v in self.valves.items()}
        self._copies = {name: ([-math.inf], [tag]) for name, tag in self.tags.items()}
        self._positions, self._y = dict(self.tags), [50.0] * len(self.valves)
        self._setpoints = [50.0] * len(self.valves)
        self._result = (0, 0, 50.0)  # the analyser's: its period, its count, and its value
        self.faults = []  # the events that are under way
        self.rivals = seed >= SPARE
        self._permit, self._beat, self._beat_at = 1, 0, None

    def now(self):
        return self._event_loop.time() - self._began

    def note(self, *entry):
        self.log.append((self.now(), *entry))

    def begin(self, event):
        self._update()
        name, kind = f"u{event['on']}", event["kind"]
        event = event | {"since": self.now(), "from": self.tags.get(name)}
        if event["value"] is None and kind != "read-back":
            event["value"] = event["from"]
        if kind == "withdrawn" and self.setup["handover"]:
            self._withdraw(event["value"])
        elif kind == "plc setpoint":
            self._setpoints[event["on"]] = event["value"]
        elif kind == "overwritten":
            self._set(name, event["value"], ours=False)
        self.faults.append(event)
        self._update()
        self._note_fault(event, True)
        self._event_loop.call_later(event["lasts"], self._end, event)

    def fault(self, kind, on=None):
        return next((f for f in self.faults if f["kind"] == kind and on in (None, f["on"])), None)

    def read(self, device, names):
        self._update()
        self.note("asked", device, names)
        reply = self._fate(device, writing=False)
        if self.faults and "y0" in names and self.fault("deaf", device):
            reply = Reply("lost")  # one request goes unanswered, and the others do not
        if reply.outcome == "ok":
            return Reply("ok", reply.delay, {name: self._value(name) for name in names})
        return reply

    def answered(self, device, values, asked_at, sure=True):
        """A reply has arrived. After its time-out it may have been thrown away."""
        sure = sure and self.now() - asked_at < self.setup["devices"][device]["timeout"]
        self.note("answer", values, asked_at, sure)

    def write(self, device, values):
        self._update()
        reply = self._fate(device, writing=True)
        applied = reply.outcome in ("ok", "garbled", "wrong unit")
        applied = applied or (reply.outcome == "hung up" and self._chance.random() < 0.5)
        if self.faults and applied and self.fault("unconfirmed", device):
            reply = Reply("lost")
        in_time = reply.delay < self.setup["devices"][device]["timeout"]
        before = {name: self.tags.get(name) for name in values}
        self.note("write", device, values, before, applied, reply.outcome == "ok" and in_time)
        for name, value in values.items() if applied else ():
            if name in self.valves:
                self._set(name, value, ours=True)
            elif name == HEARTBEAT and value != self._beat:
                self._beat, self._beat_at = value, self.now()
        return reply

    def _note_fault(self, event, present):
        kind = "forced valve" if event.get("says so") else event["kind"]
        self.note("fault", kind, event["on"], event["value"], present)

    def _fate(self, device, writing):
        delay = self.setup["devices"][device]["latency"]
        if not self.faults:
            return Reply("ok", delay)
        on = {f["kind"]: f for f in self.faults if f["kind"] in LINK_FAULTS and f["on"] == device}
        delay = on["slow"]["value"] if "slow" in on else delay
        if "silent" in on or "unplugged" in on:
            return Reply("lost")
        if "hang-up" in on and self._chance.random() < 0.4:
            return Reply("hung up", delay)
        if "wrong unit" in on:
            return Reply("wrong unit", delay)
        if "busy" in on or ("refusing" in on and writing):
            return Reply("refused", delay)
        return Reply("garbled" if "garbled" in on and self._chance.random() < 0.5 else "ok", delay)

    def _value(self, name):
        if name.endswith(".setpoint"):
            bad = self.fault("bad setpoint", int(name[1]))
            return bad["value"] if bad else _single(self._setpoints[int(name[1])])
        if name.endswith(".new_value"):
            return self._result[1]
        if (key := name[3:]) in ("in_cascade", "limited_high", "limited_low", "working_setpoint"):
            return math.nan if self.fault("flags", int(name[1])) else self._slave(name[:2])[key]
        if name[0] == "y":
            return self._sensor(int(name[1]))
        if name == "d":
            return self._transmitter()
        if name in self.valves:
            if lag := self.valves[name]["lag"]:
                times, values = self._copies[name]
                return values[bisect_right(times, self.now() - lag) - 1]
            return 0.0 if self.valves[name]["write_only"] else self.tags[name]
        if name.endswith(".readback"):
            if failed := self.faults and self.fault("read-back", int(name[1])):
                return math.nan if failed["value"] is None else failed["value"]
            return self._positions[name[:2]]
        if name == PLC_HEARTBEAT:
            stopped = self.fault("plc stopped")
            return int(100 * (stopped["since"] if stopped else self.now())) % 32768
        if name == HEARTBEAT:
            rival = self.faults and self.fault("rival")
            return (
                31_000 + int(self.now() / self.setup["period"] + 0.5) % 999 if rival else self._beat
            )
        return self._permit if name == PERMIT else 0

    def _sensor(self, index):
        if self.faults:
            if flicker := self.fault("flicker", index):
                flicker["reads"] = flicker.get("reads", 0) + 1
            if self.fault("nan", index) or (flicker and flicker["reads"] % flicker["value"]):
                return math.nan
            if self.fault("out of range", index):
                return 999.0
            if self.fault("broken wire", index) or self.fault("forced", index):
                return math.nan  # which the wire shows as a number
        value = self._y[index] + 0.02 * self._chance.random()
        value = self._result[2] if index == self.setup.get("analyser") else value
        if dying := self.faults and self.fault("dying", index):
            value = _dying(dying, value)
        if "counts" in self.setup["quirks"]:  # none is at a set point, so the law always moves
            return round(50 * value) / 50 + 0.007
        return _single(value)

    def _slave(self, name):
        local, reach = (self.faults and self.fault(k, int(name[1])) for k in ("local", "reach"))
        working = _held(self.valves[name], local["value"]) if local else self.tags[name]
        flow = min(max(working, reach["value"][0]), reach["value"][1]) if reach else working
        flags = {"limited_high": working > flow, "limited_low": working < flow}
        return flags | {"in_cascade": not local, "working_setpoint": working, "flow": flow}

    def _upset(self):
        return sum(fault["value"] for fault in self.faults if fault["kind"] == "upset")

    def _transmitter(self):
        if flicker := self.fault("dv flicker"):
            flicker["reads"] = flicker.get("reads", 0) + 1
        if self.fault("dv nan") or (flicker and flicker["reads"] % flicker["value"]):
            return math.nan
        if self.fault("dv out of range"):
            return 999.0
        value, dying = 10 + self._upset() + 0.02 * self._chance.random(), self.fault("dv dying")
        return _single(_dying(dying, value) if dying else value)

    def _set(self, name, value, ours):
        """Overrides have the last word."""
        valve, wanted = self.valves[name], value
        for fault in self.faults:
            if fault["on"] == int(name[1]):
                if fault["kind"] == "pinned":
                    value = fault["value"]
                elif fault["kind"] == "clamped":
                    value = min(value, fault["value"])
                elif fault["kind"] == "dragged":  # by an override controller
                    share = min((self.now() - fault["since"]) / fault["lasts"], 1.0)
                    value = fault["from"] + share * (fault["value"] - fault["from"])
        value = _held(valve, value)
        if value != (_held(valve, wanted) if ours else self.tags[name]):
            self.note("disturbed", name)
        self.tags[name] = value
        if valve["lag"]:
            for series, new in zip(self._copies[name], (self.now(), value), strict=True):
                series.append(new)

    def _withdraw(self, position):
        self._permit = 0
        self.note("permit", 0)
        for name in self.valves:
            self._set(name, position, ours=False)

    def _give_permit(self):
        if not self._permit and not self.fault("withdrawn"):
            self._permit, self._beat_at = 1, None
            self.note("permit", 1)

    def _end(self, event):
        self._update()
        self.faults = [fault for fault in self.faults if fault is not event]
        self._note_fault(event, False)
        if event["kind"] == "withdrawn":
            self._give_permit()

    def _update(self):
        """The PLC's scan and the plant, up to now."""
        now = self._event_loop.time()
        if now > self._updated:
            share = -math.expm1((self._updated - now) / (10 * self.setup["period"]))
            self._updated, total = now, sum(self._positions.values()) - 40 * len(self._y)
            for n, position in enumerate(self._positions.values()):
                load = self.faults and sum(
                    f["value"] for f in self.faults if f["kind"] == "load" and f["on"] == n
                )
                rest = 50 + 0.8 * (position - 40) + 0.2 * total + (load or 0)
                rest += 0.4 * self._upset() if self.faults else 0
                self._y[n] += share * (rest - self._y[n])
            if (n := self.setup.get("analyser")) is not None:
                period = int(self.now() / (HOLD * self.setup["period"]) + 0.03)
                if period > self._result[0] and not self.fault("no result"):
                    self._result = (
                        period,
                        self._result[1] + 1,
                        self._y[n] + 0.02 * self._chance.random(),
                    )
            handover = self.setup["handover"]
            watched = (
                handover and handover["watchdog"] and self._permit and self._beat_at is not None
            )
            if watched and self.now() - self._beat_at > watchdog_time(self.setup):
                self._withdraw(FALLBACK)
                self._event_loop.call_later(20 * self.setup["period"], self._give_permit)
        for n, name in enumerate(self.valves):
            if self.faults:
                self._set(name, self.tags[name], ours=False)
            wanted = self.tags[name]
            if slave := self.faults and self.valves[name].get("slave"):
                state = self._slave(name)
                wanted = state["flow"]
                if slave["tracks"] and not state["in_cascade"]:
                    self._set(name, state["working_setpoint"], ours=False)
            free = abs(wanted - self._positions[name]) > self.valves[name].get("stiction", 0)
            if free and not (self.faults and self.fault("jammed", n)):
                self._positions[name] = wanted


def _dying(fault, value):
    """It takes so many reads to leave its valid range."""
    fault["reads"] = fault.get("reads", 0) + 1
    if fault["reads"] <= fault["value"]:
        return value + 0.75 * (fault["to"] - value) * fault["reads"] / fault["value"]
    return math.nan if fault["then"] == "nan" else fault["to"]


def _held(valve, value):
    return round(value * 10) / 10 if valve["resolution"] else _single(value)


def _single(value):
    return _SINGLE.unpack(_SINGLE.pack(value))[0]
