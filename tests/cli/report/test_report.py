import json
from pathlib import Path
from xml.etree import ElementTree

import pytest

from support.commands import mimoloop
from support.pages import Page

pytestmark = pytest.mark.usefixtures("among_the_loops")


def test_the_report_has_the_gains_of_the_controller_file_and_every_corner():
    assert mimoloop("tune", "column.toml", "-o", "c.json", "--report", "r.html").returncode == 0
    page, controller = Page("r.html"), json.loads(Path("c.json").read_text())
    for key in ("kp", "ki"):
        for name, row in zip(controller["actuators"], controller[key], strict=True):
            assert f"{name} {row[0]:.4g} {row[1]:.4g}" in page.text
    for words in (
        "stable on the model and in all 4 other cases, and it is fragile",
        "with boilup held, the rest of the loop is not stable",
        "Relative gain (RGA) reflux boilup top 34.8 -33.8",
        controller["gains_fingerprint"],
        controller["model_fingerprint"],
    ):
        assert words in page.text
    # Four corners in each of 3, 4 and 4 panels, and one line in the legend.
    assert [picture.count("stroke: #a3adb8") for picture in page.pictures] == [13, 17, 17]


@pytest.mark.long
def test_gains_are_in_engineering_units_and_limits_are_drawn():
    arguments = ("wind-tunnel.toml", "--method", "lmi", "-o", "c.json", "--report", "r.html")
    controller, page = json.loads(mimoloop("tune", *arguments, "--json").stdout), Page("r.html")
    assert (
        "Ki [1/s] pressure [bar] temperature [K] air [%] {:.4g} {:.4g}".format(*controller["ki"][0])
        in page.text
    )
    assert page.pictures[0].count("stroke: #b3261e") == 4


@pytest.mark.long
def test_a_low_peak_does_not_pass_for_robustness():
    result = mimoloop("tune", "windup.toml", "-o", "c.json", "--report", "r.html")
    assert "Warning: the disk margin is only" in result.stdout
    assert "it is fragile: its sensitivity peaks at 1.40" in Page("r.html").text


def test_names_stay_text():
    name = "<script>x</script> $a_{$ & 温度"
    text = Path("column.toml").read_text().replace('"reflux"', json.dumps(name))
    Path("column.toml").write_text(text.replace("High-purity", "<b>"))
    assert mimoloop("tune", "column.toml", "-o", "c.json", "--report", "r.html").returncode == 0
    page = Page("r.html")
    assert name in page.text
    assert not page.tags & {"script", "b"}
    assert "<script>x</script>" in "".join(ElementTree.fromstring(page.pictures[2]).itertext())


def test_the_report_on_an_unstable_controller_says_not_to_run_it():
    Path("windup.json").write_text(
        Path("windup.json").read_text().replace("[[0.02, 0.025]", "[[-0.02, -0.025]")
    )
    assert (
        mimoloop("analyze", "windup.toml", "-c", "windup.json", "--report", "r.html").returncode
        == 1
    )
    page = Page("r.html")
    assert "Do not run this controller. It is unstable in the case 'nominal'" in page.text
    assert not page.pictures


@pytest.mark.long
def test_compare_prints_one_table_and_its_json_holds_usable_controllers():
    table = mimoloop("compare", "wood-berry.toml").stdout
    methods = json.loads(mimoloop("compare", "wood-berry.toml", "--json").stdout)["methods"]
    assert table.split("\n")[0].split()[2:] == list(methods)
    (row,) = (line for line in table.split("\n") if line.startswith("Settling time [min]"))
    times = [entry["settling_time"] for entry in methods.values()]
    assert [float(cell) for cell in row.split()[3:]] == pytest.approx(times, rel=0.005)
    Path("c.json").write_text(json.dumps(methods["single-loops"]["controller"]))
    assert mimoloop("analyze", "wood-berry.toml", "-c", "c.json").returncode == 0


def test_compare_exits_1_when_no_method_has_a_design():
    text = Path("windup.toml").read_text()
    other = '[[uncertainty.plants]]\nname = "reversed"\ngain = [[-40, 50], [-30, 40]]\n'
    Path("windup.toml").write_text(text + other + "time_constant = [[9, 9], [9, 9]]\n")
    result = mimoloop("compare", "windup.toml")
    assert result.returncode == 1
    assert result.stdout.count("No design by") == 8
    assert "Recommended" not in result.stdout
