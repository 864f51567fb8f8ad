import copy
import tomllib
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mimoloop import InputError, load_loop, parse_loop
from mimoloop.cli.examples import example_path
from mimoloop.files import read_text
from support.loops import LOOPS

TEXT = example_path("wood-berry").read_text()


def load_edited(tmp_path, old, new, text=TEXT):
    assert old in text
    (path := tmp_path / "loop.toml").write_text(text.replace(old, new, 1))
    return load_loop(path)


@pytest.mark.parametrize("path", sorted(LOOPS.glob("*.toml")), ids=lambda path: path.stem)
def test_stored_loop_files_load(path):
    loop = load_loop(path)
    assert loop.plant.shape == (len(loop.measurements), len(loop.actuators))


def test_a_time_with_a_unit_is_converted(tmp_path):
    assert load_edited(tmp_path, '"6 s"', '"250 ms"').sample_time == pytest.approx(0.25 / 60)
    loop = load_edited(tmp_path, "[7, 3]", '["420 s", "0.05 h"]')
    assert loop.plant.delays[1] == pytest.approx([7, 3])
    assert loop.computing_delay == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("old", "new", "key", "remedy"),
    [
        ("sample_time", "sampel_time", "sampel_time", "Did you mean 'sample_time'?"),
        ("s_max", "smax", "tune.lmi.smax", "Did you mean 's_max'?"),
        ("max = 1.0", "Max = 1.0", "actuators[reflux].Max", "Did you mean 'max'?"),
        ("[6.6, -19.4]", "[6.6]", "plant.gain[row 2]", "one entry per actuator"),
        ("[6.6, -19.4]", "[6,6, -19,4]", "plant.gain[row 2]", "not a comma"),
        ("  [7, 3],\n", "", "plant.delay", "one row per measurement"),
        ("-18.9", "nan", "plant.gain[row 1][entry 2]", "finite"),
        ("-18.9", "true", "plant.gain[row 1][entry 2]", "Write a number"),
        ("16.7", "-16.7", "plant.time_constant[row 1][entry 1]", "at least 0"),
        ("[7, 3]", "[7e9, 3]", "sample_time", "more slowly"),
        ("delay = [", "input_delay = [1, 1]\ndelay = [", "plant", "or elements"),
        ('"6 s"', '"0,5 s"', "sample_time", "decimal point"),
        ('"6 s"', "0", "sample_time", "above 0"),
        ('"min"', '"minutes"', "time_unit", "'min'"),
        ("format = 1", "format = 2", "format", "newer"),
        ("format = 1", "", "format", "Add it"),
        ("max = 1.0", "max = -2", "actuators[reflux].max", "Correct"),
        ('safe = "hold"', "safe = 5", "actuators[reflux].safe", "between min and max"),
        ('safe = "hold"', 'safe = "keep"', "actuators[reflux].safe", '"hold"'),
        ('safe = "hold"', "safe = nan", "actuators[reflux].safe", "finite"),
        ('name = "steam"', 'name = "top"', "actuators", "its own name"),
        ('name = "steam"', 'name = "time"', "actuators[time].name", "Rename"),
        ('name = "steam"', r'name = "a\u001b[2J"', "actuators[entry 2].name", "one line"),
        ('"holding", address = 2', '"holding", address = 1', "actuators[steam].tag.address", "two"),
        ('"holding"', '"input"', "actuators[reflux].tag.table", "holding"),
        ("{ top =", "{ tpo =", "scenarios[top step].events[entry 1].step", "top"),
        ("step = {", "ramp = {", "scenarios[top step].events[entry 1].duration", "how long"),
        (
            "at = 2,",
            "at = 2, duration = 5,",
            "scenarios[top step].events[entry 1].duration",
            "second event",
        ),
        (
            "at = 2,",
            'at = 2, stuck = "top",',
            "scenarios[top step].events[entry 1].stuck",
            "reflux",
        ),
        ("step = { top", "load = { top", "scenarios[top step].expect.overshoot", "Add a step"),
        ("overshoot = 0.05", "overshoot = 10", "scenarios[top step].expect.overshoot", "fraction"),
        ("band = 0.05", "band = 5", "scenarios[top step].expect.band", "fraction"),
        ("band = 0.05", "iae = { steam = 1 }", "scenarios[top step].expect.iae", "top"),
        ("band = 0.05", "within.top = [2, 1]", "scenarios[top step].expect.within.top", "lowest"),
        ("[tune]", "[simulation]\nnoise.steam = 1\n[tune]", "simulation.noise", "top"),
        ("at = 2", "at = 99", "scenarios[top step].events[entry 1].at", "duration"),
        ("s_max = 1.4", "s_max = 0.9", "tune.lmi.s_max", "above 1"),
        ("s_max = 1.4", "s_max = [[1, 2], [9, 1]]", "tune.lmi.s_max", "above 1"),
        ("s_max = 1.4", "s_max = [[9, 2], [1, 2]]", "tune.lmi.s_max", "rising"),
        ("s_max = 1.4", "s_max = [1,4]", "tune.lmi.s_max", "[[frequency, limit]"),
        ("s_max = 1.4", "structure = [[1, 0]]", "tune.lmi.structure", "one row per actuator"),
        ("s_max = 1.4", 'structure = "diag"', "tune.lmi.structure", '"diagonal"'),
        ("s_max = 1.4", "gain_bounds.kp = -1", "tune.lmi.gain_bounds.kp", "above 0"),
        ("s_max = 1.4", 'objective = "effort"', "tune.lmi.integrated_error", "both"),
        (
            "[tune.iae]",
            "lq-pid.effort_weights = [0,3, 1]\n[tune.iae]",
            "tune.lq-pid.effort_weights",
            "above 0",
        ),
        (
            "[tune.iae]",
            "ltr-pi.phase_margins = [60]\n[tune.iae]",
            "tune.ltr-pi.phase_margins",
            "one per",
        ),
        ("[tune.iae]", "lqr-pi.order = 3\n[tune.iae]", "tune.lqr-pi.order", "drop"),
        (
            "[tune.iae]",
            "start = { kp = [[1]], ki = [[1]] }\n[tune.iae]",
            "tune.start.kp",
            "one row",
        ),
        (
            "[tune]",
            '[[uncertainty.plants]]\nname = "b"\ngain = [[1]]\ntime_constant = [[1]]\n[tune]',
            "uncertainty.plants[b].gain",
            "one row",
        ),
        ("modbus://127", "modbus://me:secret@127", "devices.plc.url", "modbus://HOST:PORT"),
        (":5020", ":99999", "devices.plc.url", "modbus://HOST:PORT"),
        ("0.738", "0,738", "", "decimals a point"),
        ("= 0.738", "=\u00a00.738", "", "no-break space"),
        ("-18.9", "\u221218.9", "", "minus sign"),
    ],
)
def test_a_mistake_is_named_with_its_place_and_remedy(tmp_path, old, new, key, remedy):
    with pytest.raises(InputError) as caught:
        load_edited(tmp_path, old, new)
    error = caught.value
    assert (error.source, error.key) == (str(tmp_path / "loop.toml"), key)
    assert remedy in error.remedy
    assert "secret" not in str(error)


@pytest.mark.parametrize(
    ("old", "new"), [("[62.0, 1.0]", "[62,5, 1]"), ("[2.6]", "[0,6]"), ("[2.6]", "[2,6]")]
)
def test_a_decimal_comma_never_passes_for_a_polynomial(tmp_path, old, new):
    with pytest.raises(InputError, match="decimal comma"):
        load_edited(tmp_path, old, new, (LOOPS / "quadruple-tank.toml").read_text())


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, caplog, encoding, newline):
    text = TEXT.replace('name = "top"', 'name = "top"\nunit = "°C"')
    (path := tmp_path / "loop.toml").write_text(text, encoding, newline=newline)
    loop = load_loop(path)
    assert loop.measurements[0].unit == "°C"
    assert loop.model_fingerprint == load_loop(example_path("wood-berry")).model_fingerprint
    assert ("Windows-1252" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize("text", ["a", "x°", "sésame", "t,µ\n1,2\n\x1a", "t,€\n" + "\0" * 99, ""])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "cp1252"])
def test_no_text_is_too_short_or_too_odd_to_be_decoded(tmp_path, text, encoding):
    for mark in {"", "\ufeff" * encoding.startswith("utf")}:
        (path := tmp_path / "text").write_bytes((mark + text).encode(encoding))
        assert read_text(path) == text


@pytest.mark.parametrize(
    ("content", "words"),
    [(b"#" * 2_000_001, "limit of 2 MB"), (b"\x81\x8d", "UTF-8"), (b"a=" + b"[" * 9000, "TOML")],
    ids=["huge", "binary", "nested"],
)
def test_other_files_are_refused(tmp_path, content, words):
    (path := tmp_path / "loop.toml").write_bytes(content)
    with pytest.raises(InputError, match=words):
        load_loop(path)


def places(value):
    for key in range(len(value)) if isinstance(value, list) else value:
        yield value, key
        if isinstance(value[key], list | dict):
            yield from places(value[key])


DOCUMENTS = [
    tomllib.loads(path.read_text())
    for path in (example_path("wind-tunnel"), *sorted(LOOPS.glob("*.toml")))
]
scalars = st.booleans() | st.integers() | st.floats() | st.text(max_size=4) | st.dates()


@settings(max_examples=400)
@given(
    st.sampled_from(DOCUMENTS),
    st.integers(0, 999),
    scalars | st.lists(scalars, max_size=3) | st.just({}),
)
def test_any_wrong_value_gives_a_sound_loop_or_an_input_error(document, index, value):
    document = copy.deepcopy(document)
    found = list(places(document))
    container, key = found[index % len(found)]
    container[key] = value
    with suppress(InputError):
        loop = parse_loop(document)
        assert 0 < loop.sample_time < float("inf")
        assert loop.plant.shape == (len(loop.measurements), len(loop.actuators))
