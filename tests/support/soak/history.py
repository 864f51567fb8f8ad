"""A loop and what happens to it, as plain data that JSON can hold. Times are in seconds."""

import random

LINK_FAULTS = ("silent", "unplugged", "slow", "busy", "refusing", "unconfirmed", "garbled", "deaf")
SENSOR_FAULTS = ("nan", "out of range", "flicker")
VALVE_FAULTS = ("pinned", "clamped", "dragged", "overwritten", "jammed", "read-back")
OTHER_FAULTS = ("stall", "withdrawn", "plc stopped", "stop", "crash")
FAULTS = LINK_FAULTS + SENSOR_FAULTS + VALVE_FAULTS + OTHER_FAULTS
# Histories from this seed on also have odd devices, and the faults that only those have.
ODD = 1_000_000
# From this one on they have, in place of those, spare signals, restarts and another run.
SPARE = 2_000_000
# From this one on they also have feedforward from a disturbance, whose transmitter fails.
FED = 3_000_000
# From this one on they also have schedules, ramps, the PLC's own set points, transmitters that die
# over several samples, stems that stick, and files that are edited for a restart.
COMPOSED = 100_000_000
# From this one on, a PV also has a high limit, which an operator moves, and a valve has a target.
LIMITED = 200_000_000
# From this one on, valves are set points of the PLC's own loops, and a PV comes from an analyser.
# Set points track in manual, and starts are quick.
STRUCTURED = 300_000_000
# From this one on, an operator detunes the loop.
DETUNED = 400_000_000
HOLD = 6  # samples between two results
POINTS = {"d": (0, 10, 20), "y0": (40, 50, 60), "y0.setpoint": (40, 50, 60)}
FACTORS = (0.7, 1.0, 1.4)  # of Kp and Ki at those points
RAMP = 0.2  # of a set point with a rate, in one sample
LEAST_DETUNE = 0.25
HIGH, OVERRIDE = 54.0, (2.0, 5)  # a PV's limit; and its K, and its Ti in samples
DV_FAULTS = ("dv nan", "dv out of range", "dv flicker")
ODD_FAULTS = ("hang-up", "hang-up", "wrong unit", "broken wire", "forced", "forced valve")
LINK_FAULTS += ("hang-up", "wrong unit")
SENSOR_FAULTS += ("broken wire", "forced", "dying", "no result")
COMMANDS = ("auto", "manual", "manual one", "output", "setpoint", "reset")


def history(seed, cycles=1500):
    """The same for the same seed."""
    chance = random.Random(seed)
    setup = _setup(chance)
    setup["duration"] = duration = cycles * setup["period"]
    events = []
    # Events come in clusters, so that they overlap. One cluster is around the start.
    for centre in [0.0] + [chance.uniform(0, duration) for _ in range(max(cycles // 120, 1))]:
        spread = chance.choice((1, 5, 20)) * setup["period"]
        for _ in range(chance.choice((0, 1, 1, 2, 3, 4))):
            at = max(centre + chance.uniform(-spread, spread), 0.0)
            events.append(_event(chance, setup, round(at, 4)))
        if chance.random() < 0.15:
            events += _awkward_pair(chance, setup, round(centre, 4))
        for delay, command in ((40, "reset"), (44, "auto")):  # an operator who mends things
            if chance.random() < 0.7:
                events.append({"at": round(centre + delay * setup["period"], 4), "kind": command})
    if seed >= SPARE:
        setup |= _spares(chance, setup)
        for centre in [event["at"] for event in chance.sample(events, min(len(events), 8))]:
            at = max(centre + chance.uniform(-5, 5) * setup["period"], 0.0)
            kind = chance.choice(("restart", "restart", "restart", "rival", "nan", "flicker"))
            events.append(_event(chance, setup, round(at, 4), kind))
    elif seed >= ODD:
        setup |= _oddities(chance, setup)
        for centre in [event["at"] for event in chance.sample(events, min(len(events), 6))]:
            at = max(centre + chance.uniform(-5, 5) * setup["period"], 0.0)
            events.append(_odd_event(chance, setup, round(at, 4)))
    if seed >= FED:
        events += _disturbance(chance, setup, [event["at"] for event in events])
    if seed >= COMPOSED:
        events = _composed(chance, setup, _tidied(setup) if seed % 3 == 0 else events)
    if seed >= LIMITED:
        events += _limited(chance, setup)
    if seed >= STRUCTURED:
        events += _structured(chance, setup, [event["at"] for event in events])
    if seed >= DETUNED:
        events += _detunings(chance, setup, [event["at"] for event in events])
    return {"seed": seed, "setup": setup, "events": sorted(events, key=lambda e: e["at"])}


def watchdog_time(setup):
    """The handover's `timeout`, or the default that the manual gives."""
    usual = max((setup["max_bad_cycles"] + 1) * setup["period"], 2.0)
    return (setup["handover"] and setup["handover"]["timeout"]) or usual


def shrunk(story, fails):
    """The history without every event, and all the time, that `fails` can do without."""

    def with_events(events):
        return story | {"events": events}

    size = max(len(story["events"]) // 2, 1)
    while size:
        for first in reversed(range(0, len(story["events"]), size)):
            events = story["events"]
            if fails(shorter := with_events(events[:first] + events[first + size :])):
                story = shorter
        size //= 2
    for share in (0.5, 0.5, 0.5, 0.5, 0.5, 0.8, 0.8, 0.8):
        setup = story["setup"] | {"duration": round(share * story["setup"]["duration"], 4)}
        if fails(shorter := story | {"setup": setup}):
            story = shorter
    return story


def _setup(chance):
    period, size = chance.choice((0.05, 0.1, 0.2, 0.2, 0.5, 1.0, 5.0)), chance.choice((1, 2, 2, 3))
    count, wire = chance.choice((1, 1, 1, 2, 2, 3)), chance.choice(["own"] * 14 + ["tcp", "rtu"])
    devices = [
        {"timeout": chance.choice((0.25, 0.25, 1.0, 2.0)), "latency": chance.choice((0, 0, 0.003))}
        for _ in range(count)
    ]
    handover = chance.random() < 0.75 and {
        "timeout": chance.choice((None, None, max(2.0, 4 * period))),
        "watchdog": chance.random() < 0.4,
        "plc_heartbeat": chance.random() < 0.2,
    }
    return {
        "period": period,
        "wire": wire,
        "quirks": {},
        "spare": [],
        "devices": devices,
        "handover": handover,
        "auto": chance.random() < 0.75,
        "max_bad_cycles": chance.choice((1, 2, 3, 5, 5, 5, 10)),
        "resume_after": chance.choice((None, 6 * period)),
        "kp": 0.8,
        "ki": 0.08 / period,
        "kd": chance.choice((0, 0, 2 * period)),
        "sensors": [chance.randrange(count) for _ in range(size)],
        "valves": [_valve(chance, period, count) for _ in range(size)],
    }


def _oddities(chance, setup):
    wire = chance.choice(("own", "tcp", "tcp", "rtu", "rtu"))
    # The first time that a connection wears out after several replies, it may cost a cycle.
    replies = (1, 1, 7) if setup["max_bad_cycles"] > 2 and wire == "tcp" else (1,)
    quirks = {
        "closes after": chance.choice(replies),
        "closes when idle": 0.6 * setup["period"],
        "one connection": True,
        "deaf for": 0.003,
        "most registers": 2,
        "permit bit": 3,
        "counts": True,
    }
    quirks |= {"echo": True, "stray bytes": True} if wire == "rtu" else {}
    quirks = {key: x for key, x in quirks.items() if wire != "own" and chance.random() < 0.35}
    devices = setup["devices"]
    if wire == "rtu" and "one connection" in quirks:  # whose units all get the longest time-out
        longest = max(device["timeout"] for device in devices)
        devices = [device | {"timeout": longest} for device in devices]
    return {"wire": wire, "quirks": quirks, "devices": devices}


def _spares(chance, setup):
    size = len(setup["valves"])
    names = [f"{letter}{n}" for letter in "yu" for n in range(size)] * (size > 1)
    return {"spare": [name for name in names if chance.random() < 0.5]}


def _disturbance(chance, setup, times):
    """Its events. It is added to the setup: on any device, or on a last one of its own."""
    count, own = len(setup["devices"]), chance.random() < 0.4
    setup["dv"] = {"device": count if own else chance.randrange(count), "own": own, "gain": -0.4}
    setup["devices"] += [{"timeout": chance.choice((0.25, 1.0)), "latency": 0}] * own
    events = []
    anywhere = [chance.uniform(0, setup["duration"]) for _ in range(8)]
    for centre in anywhere + chance.sample(times, min(len(times), 6)):
        for kind in (
            chance.choice(DV_FAULTS + ("silent", "unplugged", "busy", "slow") * own),
            "upset",
        ):
            at = max(centre + chance.uniform(-5, 5) * setup["period"], 0.0)
            events.append(_event(chance, setup, round(at, 4), kind, on=-1))
    return events


def _tidied(setup):
    """No events. On plain valves, in auto and under a handover, the PLC can tell the most."""
    setup["auto"] = True
    setup["handover"] = setup["handover"] or {
        "timeout": None,
        "watchdog": False,
        "plc_heartbeat": False,
    }
    for n, valve in enumerate(setup["valves"]):
        valve |= {"lag": 0, "tag_lag": None, "write_only": False, "resolution": 0, "start": 40}
        valve["readback"] &= n == 0
        valve["safe"] = "hold" if valve["limits"][0] else valve["safe"]
    return []


def _composed(chance, setup, events):
    """Fewer of these events, for calm enough to see how things end; and further ones."""
    size, period, duration = len(setup["valves"]), setup["period"], setup["duration"]
    setup["schedule"] = chance.choice((None, "d", "d", "y0", "y0.setpoint"))
    setup["plc setpoints"] = [n for n in range(size) if chance.random() < 0.3]
    setup["ramps"] = [n for n in range(size) if chance.random() < 0.3]
    setup["kd"] *= not setup["ramps"]
    setup["lesser"] = setup["plc setpoints"][:1] or setup["ramps"][1:]  # of a low priority
    for valve in setup["valves"]:
        valve["stiction"] = chance.choice((0, 4, 8)) * valve["readback"]
    if size > 1 and chance.random() < 0.4:  # a valve on a device of its own, before any DV's
        count = len(setup["devices"]) - setup["dv"]["own"]
        setup["devices"].insert(count, {"timeout": 0.25, "latency": 0})
        setup["dv"]["device"] += setup["dv"]["own"]
        setup["valves"][-1]["device"] = count
        setup["spare"] = sorted({*setup["spare"], f"u{size - 1}"})
    calm = sorted(chance.uniform(0, duration) for _ in range(2))
    events = [event for event in events if not calm[0] < event["at"] < calm[1]]

    def add(kind, at, samples=1, **keys):
        event = _event(chance, setup, round(max(at, 0.0), 4), kind, keys.pop("on", None))
        events.append(event | {"lasts": samples * period} | keys)

    for at in (chance.uniform(0, duration) for _ in range(9)):
        n, long = max(chance.randrange(size) for _ in range(2)), chance.choice((30, 60, 150))
        story = chance.choice(("dies", "dies", "dv dies", "away", "shut", "manual", "load", "plc"))
        if story in ("dies", "dv dies"):
            slide = {"value": chance.randint(2, 8), "to": chance.choice((-260.0, 360.0))}
            slide["then"] = chance.choice(("out of range", "nan"))
            add("dying" if story == "dies" else "dv dying", at, long, on=n, **slide)
        elif story in ("away", "shut"):  # through a trip, or a command
            valve = {
                "on": setup["valves"][n]["device"],
                "kind": chance.choice(("unplugged", "refusing")),
            }
            first = valve if story == "away" else {"on": n, "kind": "nan"}
            if story == "away" and chance.random() < 0.4:  # in the middle of a move
                add("manual", at - 5 * period)
                add("output", at - period, on=n, value=round(chance.uniform(15, 65), 1))
                add(first.pop("kind"), at, long, **first)
                add("auto", at + (long + 60) * period)
                continue
            add(first.pop("kind"), at, long + 20, **first)
            add(chance.choice(("nan", "nan", "manual")), at + 4 * period, 12, on=n + 1)
            for delay, command in ((8, "output"), (20, "reset"), (22, "output"), (24, "auto")):
                if chance.random() < (0.8 if story == "away" else 0.2):
                    add(command, at + delay * period, on=n)
        elif story == "manual":
            add("manual one", at, on=n)
            add("output", at + 3 * period, on=n, value=round(chance.uniform(20, 60), 1))
            add(chance.choice(("nan", "load")), at + 10 * period, 8, on=chance.choice((n, n + 1)))
            add("auto", at + long * period)
        elif story == "load":
            add("load", at, 300, on=n, value=chance.choice((-20.0, 20.0)))
        else:
            add("plc setpoint", at, on=n, value=round(chance.uniform(35, 65), 1))
            add("bad setpoint", at + 5 * period, long, on=n, value=chance.choice((75.0, -1e9)))
        if story in ("plc", "manual") or chance.random() < 0.15:
            add("restart", at + 15 * period, edit=chance.choice((None, "nominal", "setpoint")))
        for delay, command in ((long + 40, "reset"), (long + 44, "auto")):
            add(command, at + delay * period)
    return events


def _limited(chance, setup):
    """Set points beyond the limit, which is tightened and eased."""
    n = setup["limited"] = chance.randrange(len(setup["valves"]))
    kinds = {"limit": (42, 58), "plc setpoint": (50, 68), "setpoint": (0, 18)}
    return [
        _event(chance, setup, round(chance.uniform(0, setup["duration"]), 4), kind, n)
        | {"value": round(chance.uniform(*kinds[kind]), 1)}
        for kind in [*kinds] * 3
    ]


def _structured(chance, setup, times):
    """A slave may have no working set point to read, or a PLC that copies it to the remote one."""
    size, period = len(setup["valves"]), setup["period"]
    for valve in chance.sample(setup["valves"], chance.randint(1, size)):
        working = chance.random() < 0.8 or valve["write_only"]
        valve["slave"] = {"working": working, "tracks": chance.random() < 0.3}
    setup["analyser"] = chance.choice((None, chance.randrange(size)))
    plain = [n for n in range(size) if n not in setup["ramps"]]
    setup["quick"] = [n for n in plain if chance.random() < 0.3]
    setup["tracking"] = [n for n in range(size) if n not in setup["plc setpoints"]][:1]
    setup["tracking"] *= chance.random() < 0.3
    setup["kd"] *= not setup["quick"]
    slaves, events = [n for n, valve in enumerate(setup["valves"]) if "slave" in valve], []
    anywhere = [chance.uniform(0, setup["duration"]) for _ in range(8)]
    for centre in anywhere + chance.sample(times, min(len(times), 6)):
        at = round(max(centre + chance.uniform(-5, 5) * period, 0.0), 4)
        kind = chance.choice(("local", "local", "local", "reach", "reach", "flags", "no result"))
        event = _event(chance, setup, at, kind, chance.choice(slaves))
        if kind == "reach":
            event["value"] = chance.choice(([0, 38], [0, 42], [38, 100], [42, 100]))
        if kind != "no result":
            events.append(event)
        elif setup["analyser"] is not None:
            events.append(event | {"on": setup["analyser"]})
    return events


def _detunings(chance, setup, times):
    """Some come with another event, and some in a burst, one in each cycle."""
    events, anywhere = [], [chance.uniform(0, setup["duration"]) for _ in range(6)]
    for centre in anywhere + chance.sample(times, min(len(times), 6)):
        start = max(centre + chance.uniform(-5, 5) * setup["period"], 0.0)
        for n in range(chance.choice((1, 1, 1, 12))):
            at, factor = round(start + n * setup["period"], 4), chance.choice((0.1, 0.3, 0.5, 1.0))
            events.append({"at": at, "kind": "detune", "value": factor})
    return events


def _odd_event(chance, setup, at):
    kind = chance.choice(ODD_FAULTS)
    if kind == "forced valve":
        return _event(chance, setup, at, "pinned") | {"says so": True}
    return _event(chance, setup, at, kind)


def _valve(chance, period, devices):
    write_only = chance.random() < 0.1
    lag = 0 if write_only else chance.choice([0] * 10 + [0.7, 2.0, 6.0])
    return {
        "device": chance.randrange(devices),
        "limits": chance.choice(([0, 100], [0, 100], [10, 70])),
        "start": chance.choice((40, 40, 40, 33.3, 90)),
        "rate": chance.choice((None, None, 0.3 / period, 1 / period, 5 / period)),
        "safe": chance.choice((12.5, 12.5, 12.5, "hold")),
        "resolution": chance.choice((0, 0, 0, 0, 0.1)),
        "readback": chance.random() < 0.5,
        "write_only": write_only,
        "lag": lag,  # of a gateway's copy
        "tag_lag": lag + 2 if lag > 2 else None,
    }


def _awkward_pair(chance, setup, at):
    """A lasting fault of the last device or valve, and something else in the middle of it."""
    kinds = ("slow", "silent", "unplugged", "deaf", "pinned", "read-back", "flicker")
    first = _event(chance, setup, at, chance.choice(("slow", *kinds)), on=-1)
    first["lasts"] = lasts = 30 * setup["period"] + 4
    kind = chance.choice(("withdrawn", "withdrawn", "stop", "crash", "stall", "load", "manual one"))
    return [first, _event(chance, setup, round(at + chance.random() * lasts / 2, 4), kind)]


def _event(chance, setup, at, kind=None, on=None):
    kind = kind or chance.choice(
        (*FAULTS, *COMMANDS, "load", "withdrawn", "pinned", "read-back", "refusing")
    )
    period, targets = setup["period"], setup["devices" if kind in LINK_FAULTS else "valves"]
    event = {"at": at, "kind": kind, "on": chance.randrange(len(targets))}
    event["on"] = event["on"] if on is None else on % len(targets)
    event["lasts"] = round(
        chance.choice((0.6, 1.5, 3, 8, 30, 90)) * period * chance.uniform(0.7, 1.3), 4
    )
    if kind == "slow":  # up to a little beyond the time-out
        event["value"] = round(chance.uniform(0.1, 1.15) * targets[event["on"]]["timeout"], 4)
    elif kind in ("flicker", "dv flicker"):
        event["value"] = chance.choice((2, 3, 4, 5))  # it is good in one sample of so many
    elif kind == "read-back":
        event["value"] = chance.choice((118.5, -25.0, None, 0.4, 100.0))
    elif kind in ("stop", "crash"):
        event["value"] = {"auto": chance.random() < 0.6, "disk full": chance.random() < 0.2}
    elif kind in ("load", "upset", "setpoint"):
        event["value"] = round(chance.uniform(-15, 15), 1)
    else:  # a position, or where the valve is
        event["value"] = chance.choice((None, 0.0, 100.0, round(chance.uniform(15, 65), 1)))
    return event
