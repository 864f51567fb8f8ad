import re
import sys
import tomllib
from pathlib import Path

import pytest

from mimoloop import save_controller
from mimoloop.cli.examples import example_path
from mimoloop.config.tables.actuators import Actuator
from mimoloop.config.tables.alarms import AlarmSettings
from mimoloop.config.tables.cascade import Cascade
from mimoloop.config.tables.devices import ModbusSettings, OpcUaSettings
from mimoloop.config.tables.disturbances import Disturbance
from mimoloop.config.tables.handover import HandoverSettings
from mimoloop.config.tables.measurements import Measurement
from mimoloop.config.tables.recording import RecordingSettings
from mimoloop.config.tables.scenarios import Expectations, ScenarioEvent
from mimoloop.config.tables.schedule import ScheduleTable
from mimoloop.config.tables.simulation import SimulationSettings
from mimoloop.config.tables.steptest import StepTestSettings
from mimoloop.config.tables.tags import ModbusTag, NodeTag
from mimoloop.config.tables.tune import FeedforwardSettings, TuneSettings
from support import manual
from support.manual import PAGES, ROOT

# By how they begin. `test_packaging` and `deploy/` test as much of these as can be had here.
NOT_RUN = (
    "pip install .",  # and `make test`, which would run this test
    "sh deploy/bundle.sh",
    "sh bundle/install.sh",  # the rest need root, a running systemd or Docker
    "install -D",
    "docker compose",
)


def runnable(page):
    return [each for each in manual.examples(page) if not each.code.startswith(NOT_RUN)]


@pytest.mark.long
@pytest.mark.parametrize("page", [p for p in PAGES if runnable(p) and p != "tutorial.md"])
def test_the_examples_print_what_the_page_shows(page, tmp_path, tunnel_controller):
    """`test_packaging` runs the tutorial, from the wheel."""
    examples = runnable(page)
    if not examples[0].code.startswith("mimoloop init wind-tunnel"):
        (tmp_path / "loop.toml").write_text(example_path("wind-tunnel").read_text())
        save_controller(tunnel_controller, tmp_path / "controller.json")
    manual.check(examples, manual.run(examples, tmp_path, Path(sys.executable).parent))


@pytest.mark.parametrize(
    ("printed", "missing"),
    [
        ("12:00 mode auto\nother\ngain   1.01 bar", ""),
        ("12:00 mode auto\ngain 1.03 bar", "gain 1.0 bar"),
        ("12:00 mode auto\ngain -1.0 bar", "gain 1.0 bar"),
        ("12:00 mode manual\ngain 1.0 bar", "… mode auto"),
        ("gain 1.0 bar\n12:00 mode auto", "gain 1.0 bar"),
    ],
)
def test_output_that_differs_from_the_page_is_noticed(printed, missing):
    assert manual.first_missing("… mode auto\n...\ngain 1.0 bar", printed) == missing


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere_and_toml_is_well_formed(page):
    text = PAGES[page].read_text()
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = PAGES[page].parent / path if path else PAGES[page]
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
    for block in re.findall(r"^```toml\n(.*?)^```", text, re.S | re.M):
        for part in block.splitlines() if block.startswith("tag =") else [block]:  # alternatives
            tomllib.loads(part)


def test_the_readme_lists_every_page():
    linked = re.findall(r"\(docs/([\w-]+\.md)\)", PAGES["README.md"].read_text())
    assert {"README.md", *linked} == set(PAGES)


@pytest.mark.parametrize("top", ["core", "runtime", "drivers", "sim", "tuner", "cli"])
def test_each_map_of_a_folder_names_just_what_is_there(top):
    for index in (ROOT / top).rglob("__init__.py"):
        named = set(re.findall(r"(?m)^    (\w+\.py|\w+/) ", index.read_text()))
        assert all((index.parent / name).exists() for name in named), index
        if named and index != ROOT / "core" / "__init__.py":
            there = [*index.parent.glob("[a-z]*.py"), *index.parent.glob("[a-z]*/")]
            assert all(path.name in index.read_text() for path in there), index


@pytest.mark.parametrize(
    ("page", "table"),
    [
        ("scenarios.md", ScenarioEvent),
        ("scenarios.md", Expectations),
        ("simulation.md models.md", SimulationSettings),
        ("scheduling.md", ScheduleTable),
        ("steptest.md", StepTestSettings),
        ("files.md", Measurement),
        ("files.md", Actuator),
        ("files.md", Disturbance),
        ("feedforward.md", FeedforwardSettings),
        ("running.md", AlarmSettings),
        ("structures.md", Cascade),
        ("devices.md", ModbusSettings),
        ("devices.md", OpcUaSettings),
        ("devices.md", ModbusTag),
        ("devices.md", NodeTag),
        ("handover.md", HandoverSettings),
        ("recording.md", RecordingSettings),
    ],
)
def test_every_key_is_described(page, table):
    text = "".join(PAGES[each].read_text() for each in page.split())
    named = re.findall(r"(?:`|[{,] )(\w+)(?:`| =)", text)
    assert set(table.model_fields) <= set(named)


@pytest.mark.parametrize("method", ["iae", "lmi", "lq-pid", "lqr-pi", "ltr-pi", "pi-p", "spec"])
def test_every_setting_is_in_its_methods_table(method):
    table = PAGES["methods.md"].read_text().split(f"| `[tune.{method}]` key")[1].split("\n\n")[0]
    listed = re.findall(r"`(\w+)`", " ".join(row.split("|")[1] for row in table.split("\n")[1:]))
    assert set(listed) == set(dict(getattr(TuneSettings(), method.replace("-", "_"))))
