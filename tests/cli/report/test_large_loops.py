"""The reports on a 10×10 loop, as Chromium lays them out for A4; and what they all must say."""

import datetime
import re

import numpy as np
import pytest

from mimoloop.cli.report import render_design, render_health
from mimoloop.cli.report.drawing import thinned, with_gaps
from mimoloop.sim import accept
from mimoloop.tuner.health import assess
from mimoloop.tuner.identification import read_record
from support.commands import mimoloop
from support.kiln import write_kiln
from support.loops import lags, make_controller, make_loop
from support.pages import Page

STEP = """[[scenarios]]
name = "up"
duration = 20
events = [{ at = 1, step = { zone_3_temperature = 10 } }]
expect = { settling_time = 15 }
"""
A4 = {"width": 718, "height": 1047}  # within margins of 10 mm
TEXTS = """() => [...document.querySelectorAll("text")].map((each) => {
  const { left, right, top, bottom } = each.getBoundingClientRect();
  return [left, right, top, bottom];
})"""


@pytest.mark.long
@pytest.mark.parametrize(("command", "zones"), [("analyze", 6), ("analyze", 10), ("accept", 10)])
def test_nothing_is_cut_off_or_overprinted_or_tiny(tmp_path, page, command, zones):
    files, path = write_kiln(tmp_path, zones, more=STEP), tmp_path / "r.html"
    assert mimoloop(command, *files, "--report", path).returncode == 0
    page.set_viewport_size(A4)
    page.emulate_media(media="print")
    page.goto(path.as_uri())
    ends = page.locator("td, th").evaluate_all("a => a.map(e => e.getBoundingClientRect().right)")
    assert max(ends) <= A4["width"]
    shapes = page.locator("img").evaluate_all(
        "all => all.map((e) => e.naturalHeight / e.naturalWidth)"
    )
    assert max(shapes) < 1.3  # so that none is shrunk to fit a page
    if command == "analyze":
        assert Page(path).text.count("0.3333 ") == 2 * zones  # each diagonal entry of Kp and Ki
    for picture in Page(path).pictures:
        assert 'width="691.2pt"' in picture  # on which 9 pt are printed as 7
        page.goto("about:blank")
        page.set_content(picture[picture.index("<svg") :])
        left, right, top, bottom = np.transpose(page.evaluate(TEXTS))
        over = (left[:, None] < right - 2) & (top[:, None] < bottom - 4)
        assert np.sum(over & over.T) == len(left)


def test_the_design_report_and_a_scenario_mean_the_same_by_settling():
    scenarios = [
        {
            "name": name,
            "duration": 99,
            "events": [{"at": 0, "step": {name: 1}}],
            "expect": {"settling_time": 90},
        }
        for name in ("y1", "y2")
    ]
    loop = make_loop(lags([[1, 0], [4, 1]], [[2, 2], [9, 2]], 0.2), scenarios=scenarios)
    gains = make_controller(loop, kp=np.eye(2), ki=0.5 * np.eye(2))
    checks = [check for run in accept(loop, gains).runs for check in run.verdict.checks]
    judged = max(check.measured for check in checks if check.what.startswith("settling"))
    own, all_ = map(
        float,
        re.search(
            r"the step in ([\d.]+) s.*after ([\d.]+) s", render_design(loop, gains), re.S
        ).groups(),
    )
    assert (own, all_ > 2 * own) == (pytest.approx(judged, abs=0.21), True)


@pytest.mark.parametrize(
    ("zone", "shown"), [("", "2026-03-01 22:00:00"), ("+02:00", "2026-03-01 20:00:00+00:00")]
)
def test_the_health_report_has_clock_times_and_no_backticks(tmp_path, zone, shown):
    start, noise = datetime.datetime(2026, 3, 1, 22), np.random.default_rng(0).normal(size=(300, 2))
    rows = (
        f"{start + datetime.timedelta(minutes=n)}{zone},{u},{y},0\n"
        for n, (u, y) in enumerate(noise)
    )
    (path := tmp_path / "data.csv").write_text("time,u,y,sp\n" + "".join(rows))
    record = read_record(path, ["u"], ["y"], setpoints=["sp"])
    assert record.began.isoformat(" ") == shown
    (report := tmp_path / "r.html").write_text(render_health(assess(record)))
    page = Page(report)
    assert (
        f"{record.began.astimezone() if zone else start:%Y-%m-%d %H:%M}" in page.text,
        "`" in page.text,
    ) == (True, False)
    assert len(re.findall(r">\d\d:[03]0<", page.pictures[-1])) >= 3


def test_no_line_is_drawn_through_missing_readings_but_one_joins_an_analysers_results():
    time, values = np.arange(20_000.0), np.ones(20_000)
    values[5000:5004] = np.nan
    assert np.isnan(thinned(*with_gaps(time, values))[1]).sum() == 1
    assert not np.isnan(thinned(*with_gaps(time, np.where(time % 30, np.nan, 1)))[1]).any()
