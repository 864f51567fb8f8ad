import math
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mimoloop import DeviceError, InputError
from mimoloop.registers import TYPES, decode, encode
from support.loops import heaters, node, opcua_loop, tag, wired_loop

ORDERS = ["ABCD", "CDAB", "BADC", "DCBA"]
PLAIN = [tag("input", 0), tag("input", 2), tag("holding", 0), tag("holding", 2)]
WORD = {"table": "holding", "address": 20, "type": "uint16"}


@pytest.mark.parametrize(
    ("kind", "order", "number", "words"),
    [
        ("float32", "ABCD", 123456.0, "47F1 2000"),
        ("float32", "CDAB", 123456.0, "2000 47F1"),
        ("float32", "BADC", 123456.0, "F147 0020"),
        ("float32", "DCBA", 123456.0, "0020 F147"),
        ("float64", "ABCD", math.pi, "4009 21FB 5444 2D18"),
        ("float64", "CDAB", math.pi, "2D18 5444 21FB 4009"),
        ("float64", "BADC", math.pi, "0940 FB21 4454 182D"),
        ("float64", "DCBA", math.pi, "182D 4454 FB21 0940"),
        ("int32", "CDAB", -2, "FFFE FFFF"),
        ("uint32", "ABCD", 0x87654321, "8765 4321"),
        ("int16", "CDAB", -2, "FFFE"),
        ("uint16", "BADC", 0x1234, "3412"),
    ],
)
def test_types_and_byte_orders(kind, order, number, words):
    registers = tuple(int(word, 16) for word in words.split())
    assert encode(number, TYPES[kind], order) == registers
    assert decode(registers, TYPES[kind], order) == number


@given(
    st.sampled_from(["int16", "uint16", "int32", "float32", "float64"]),
    st.sampled_from(ORDERS),
    st.sampled_from([[0, 27648], [4000, 20000], [4095, 0]]),
    st.floats(0, 40),
    st.floats(60, 100),
    st.sampled_from([0.0, 1.0]) | st.floats(0, 1),
)
def test_what_is_sent_is_within_the_limits_and_within_a_count(kind, order, raw, low, high, share):
    scaled = {"table": "holding", "address": 10, "type": kind, "order": order}
    tags = [*PLAIN[:3], scaled | {"raw": raw, "range": [0, 100]}]
    point, value = heaters(tags, (low, high)).points["u2"], min(low + share * (high - low), high)
    words = encode(point.raw_value(value, TYPES[kind]), TYPES[kind], order)
    counts = decode(words, TYPES[kind], order)
    applied = 100 * (counts - raw[0]) / (raw[1] - raw[0])
    assert low - 1e-7 <= applied <= high + 1e-7
    assert abs(applied - value) <= (100 / abs(raw[1] - raw[0]) if "int" in kind else 1e-4)


def test_a_value_that_does_not_fit_is_refused_and_only_the_heartbeat_wraps():
    handover = {"heartbeat": node("beat"), "permit": node("permit")}
    points = opcua_loop(1, limits=(0, 300), handover=handover).points
    with pytest.raises(DeviceError, match="uint8, which cannot hold 256"):
        points["u1"].raw_value(256, TYPES["uint8"])
    beats = [points["handover.heartbeat"].raw_value(257, TYPES[k]) for k in ("uint8", "bool")]
    assert beats == [1, 1]


def test_rounding_to_float32_stays_within_the_limits():
    sent = wired_loop(1, limits=(-0.1, 0.1)).points["u1"].raw_value(0.1, TYPES["float32"])
    assert 0.1 - 1e-8 < struct.unpack("f", struct.pack("f", sent))[0] <= 0.1


@pytest.mark.parametrize(
    ("reference", "shown"),
    [
        (1, "coil 0 = 00001"),
        ("010001", "coil 10000 = 010001"),
        (10001, "discrete 0 = 10001"),
        (30101, "input 100 = 30101"),
        (49999, "holding 9998 = 49999"),
        (400101, "holding 100 = 40101"),
        (465536, "holding 65535 = 465536"),
    ],
)
def test_both_spellings_of_an_address(reference, shown):
    kind = {} if shown[0] in "cd" else {"type": "int16"}
    assert str(heaters([{"reference": reference} | kind, *PLAIN[1:]]).points["y1"].tag) == shown


def first_tag(given):
    return {"tags": [given, *PLAIN[1:]]}


def last_tag(given):
    return {"tags": [*PLAIN[:3], given]}


def device(url, **keys):
    return {"devices": {"plc": {"url": url} | keys}}


def measurement(**keys):
    return {"measurements": [keys, {}]}


def secure(**keys):
    return device("opc.tcp://plc", security="Basic256Sha256", **keys)


@pytest.mark.parametrize(
    ("keys", "place", "words"),
    [
        (first_tag({"reference": 40000, "type": "int16"}), "tag.reference", "40001"),
        (first_tag({"reference": 20001}), "tag.reference", "not a Modbus reference"),
        (first_tag(WORD | {"reference": 40021}), "tag.reference", "holding 20 already"),
        (first_tag({"table": "input", "reference": 40021}), "tag.reference", "already"),
        (first_tag(WORD | {"type": "bool"}), "tag.type", "uint16"),
        (first_tag(WORD | {"raw": [0, 10]}), "tag.range", "is missing"),
        (first_tag(WORD | {"raw": [1, 1], "range": [0, 1]}), "tag.raw", "equal"),
        (first_tag(WORD | {"adress": 1}), "tag.adress", "'address'"),
        (first_tag(tag("input", 65535)), "tag.address", "65534"),
        (first_tag({"node": "left"}), "tag.node", "nsu=URI"),
        (first_tag({"node": "ns=2;i=x"}), "tag.node", "not a node id"),
        (first_tag({"nodeid": "i=1"}), "tag.nodeid", "'node'"),
        (first_tag(node("y")) | device("modbus://plc"), "[y1].tag", "does not fit the url"),
        (last_tag(WORD | {"raw": [0, 70000], "range": [0, 100]}), "tag.type", "hold the value 100"),
        (last_tag(WORD) | {"limits": (-1, 1)}, "tag.type", "hold the value -1"),
        (last_tag({"reference": 10001}), "tag.table", "cannot be written"),
        (device("modbus://plc", single_writes=True), "tag.type", "half a number"),
        (device("modbus://plc", baud=9600), "plc.baud", "serial line"),
        (device("serial:///dev/ttyS0", unit=0), "plc.unit", "broadcast"),
        (device("serial://ttyS0"), "plc.url", "serial:///dev/ttyUSB0"),
        (device("opc.tcp://plc", unit=1), "plc.unit", "unknown key"),
        (device("opc.tcp://me:hunter2@plc"), "plc.url", "no user or password"),
        (device("opc.tcp://plc", user="me", password="hunter2"), "plc.password", "password_env"),
        (device("opc.tcp://plc", user="me"), "plc.user", "password_file"),
        (device("opc.tcp://plc", server_certificate="s.der"), "server_certificate", "no effect"),
        (secure(), "plc.certificate", "mimoloop certificate"),
        (secure(certificate="c", private_key="k"), "plc.security", "recognise the server"),
        ({"handover": {"heartbeat": WORD}}, "handover.permit", "is missing"),
        ({"handover": {"heartbeat": WORD, "permit": WORD}}, "permit.address", "overlaps"),
        ({"handover": {"heartbeat": tag("holding", 3), "permit": WORD}}, "address", "overlaps u2"),
        (
            {"handover": {"heartbeat": WORD, "permit": {"reference": 1}, "timeout": 0.1}},
            "handover.timeout",
            "two sample times",
        ),
        (
            {
                "handover": {
                    "heartbeat": WORD,
                    "permit": {"reference": 1},
                    "status": {"reference": 2},
                }
            },
            "status.type",
            "bool cannot hold the value 5",
        ),
        (measurement(setpoint_limits=[0, 30]), "[y1].setpoint", "set-point limits"),
        (measurement(setpoint_limits=[0, 90], valid=[0, 80]), "setpoint_limits", "valid range"),
        (measurement(status_good=0), "[y1].status", "is missing"),
        (measurement(alarms={"high": 1, "low": 2}), "alarms.high", "not above low"),
        (measurement(alarms={"high": 99}, valid=[0, 50]), "alarms.high", "never be reached"),
        (measurement(frozen_after=0.1), "frozen_after", "under two samples"),
        (measurement(alarms={"deviation": 1, "dead_band": 1}), "dead_band", "would not clear"),
        (measurement(stale_after=5), "stale_after", "Modbus has none"),
        (first_tag(WORD | {"bit": 16}), "tag.bit", "a uint16 has no bit 16"),
        (first_tag(tag("input", 20) | {"bit": 0}), "tag.bit", "a float32 has no bit 0"),
        (first_tag({"reference": 10001, "bit": 0}), "tag.bit", "a bool has no bit 0"),
        (first_tag(WORD | {"bit": 1, "raw": [0, 1], "range": [0, 9]}), "tag.raw", "single bit"),
        (last_tag(WORD | {"bit": 1}), "tag.bit", "only read"),
        ({"handover": {"heartbeat": WORD, "permit": WORD | {"bit": 1}}}, "address", "overlaps"),
        (
            measurement(status=WORD | {"bit": 1})
            | {"handover": {"heartbeat": {"reference": 1}, "permit": WORD | {"bit": 1}}},
            "permit.bit",
            "belongs to 'y1.status'",
        ),
        (first_tag(WORD | {"bad_values": [-9999]}), "tag.bad_values", "never reads -9999"),
        (first_tag(WORD | {"bad_values": 65535}), "tag.bad_values", "[32767, -9999]"),
        (device("modbus://plc", max_registers=1), "tag.type", "more than max_registers"),
        (device("modbus://plc", pause=30), "plc.pause", '"30 ms"'),
        (measurement(name="mode"), "name", "Rename"),
    ],
)
def test_a_mistake_in_the_wiring_is_named(keys, place, words):
    with pytest.raises(InputError) as caught:
        heaters(**{"tags": PLAIN} | keys)
    assert caught.value.key.endswith(place)
    assert words in str(caught.value)
    assert "hunter2" not in str(caught.value)


def test_two_names_for_one_unit_cannot_hide_an_overlap():
    tags = [each | {"device": "a"} for each in PLAIN[:3]] + [PLAIN[2] | {"device": "b"}]
    devices = {"a": {"url": "modbus://plc"}, "b": {"url": "modbus://plc:502"}}
    with pytest.raises(InputError, match="overlaps u1"):
        heaters(tags, devices=devices)
    assert len(heaters(tags, devices=devices | {"b": devices["b"] | {"unit": 2}}).points) == 4


def test_a_coil_cannot_be_scaled_into_an_actuator():
    coil = {"table": "coil", "address": 0, "raw": [0, 1], "range": [0, 100]}
    with pytest.raises(InputError, match=r"u2\].tag.raw: cannot scale a coil"):
        heaters([*PLAIN[:3], coil])
