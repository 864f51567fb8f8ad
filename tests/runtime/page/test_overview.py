"""A 10×10 loop in Chromium, on a tablet and on a phone."""

from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from mimoloop import InputError
from mimoloop.runtime.page import read_status, send_command
from support.browser import move, tap, trend
from support.commands import PROGRAM, background, free_port, mimoloop, wait_for
from support.field import eventually
from support.kiln import write_kiln

pytestmark = pytest.mark.long


@pytest.fixture
def kiln(tmp_path, page):
    files, port = write_kiln(tmp_path, 10, free_port()), free_port()
    assert mimoloop("analyze", *files, "--approve").returncode == 0
    with ExitStack() as stack:
        plant = stack.enter_context(background(PROGRAM, "serve", files[0]))
        wait_for(plant.stderr, "is served")
        run = stack.enter_context(background(PROGRAM, "run", *files, "--auto", "--listen", port))
        wait_for(run.stderr, "mode auto")
        state = tmp_path / "loop.state"
        page.goto(f"http://127.0.0.1:{port}/#token={(state / 'token').read_text().strip()}")
        expect(page.locator("#mode")).to_have_text("auto")
        yield SimpleNamespace(loop=files[0], state=state, plant=plant)


def zone(kiln, number, setpoint):
    send_command(kiln.state, "setpoint", f"zone_{number}_temperature", setpoint)


def bottom(page, selector):
    return page.locator(selector).last.evaluate("each => each.getBoundingClientRect().bottom")


def test_it_fits_a_tablet_and_on_a_phone_the_top_counts_what_it_hides(kiln, page):
    for number in (2, 4, 6, 8):
        zone(kiln, number, 850)
    expect(page.locator("#count")).to_contain_text("4 alarms on")
    for width, height in ((768, 1024), (1024, 768)):
        page.set_viewport_size({"width": width, "height": height})
        assert (
            max(bottom(page, "#measurements summary"), bottom(page, "#actuators summary")) <= height
        )
    for words in ("zone_2_temperature", "SP 850.00", "high"):
        expect(page.locator("summary").nth(1)).to_contain_text(words)
    expect(page.locator(".trend:visible")).to_have_count(0)
    page.locator("summary").nth(1).tap()
    assert eventually(lambda: trend(page, 1)[2])[-1] == 850

    page.set_viewport_size({"width": 360, "height": 720})
    kiln.plant.kill()
    expect(page.locator("#mode")).to_have_text("tripped")
    expect(page.locator("#notices li:visible")).to_have_count(1)
    assert bottom(page, "#top") < 180
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    ranks = page.locator("#notices li").evaluate_all("all => all.map(each => each.dataset.rank)")
    assert (ranks[:5], "fault" in ranks) == (["trip", "high", "high", "high", "high"], True)
    expect(page.locator("#more")).to_have_text(f"{len(ranks) - 1} more")
    expect(page.locator("#acknowledge")).to_be_hidden()
    page.locator("#more").tap()
    tap(page, "Acknowledge all")
    eventually(lambda: not read_status(kiln.state)["unacknowledged"])
    assert read_status(kiln.state)["mode"] == "tripped"


def test_an_alarm_that_has_cleared_stays_marked_across_a_restart(kiln, page):
    notices = page.locator("#notices")
    for _ in range(2):
        zone(kiln, 3, 850)
        expect(page.locator("#count")).to_contain_text("1 alarm on")
        zone(kiln, 3, 800)
        expect(notices).to_contain_text("CLEARED")
    assert mimoloop("restart", kiln.loop).returncode == 0
    expect(notices).to_contain_text("Restarted at")
    expect(notices).to_contain_text("(2 times)CLEARED. Alarm on zone_3_temperature high")
    expect(page.locator(".alarm.cleared")).to_have_count(1)
    expect(page.locator("#events li", has_text="alarm on zone_3")).to_contain_text("2 times since")
    assert (
        "Not acknowledged: zone_3_temperature high, 2 times" in mimoloop("status", kiln.loop).stdout
    )
    tap(page, "Acknowledge")
    expect(page.locator(".alarm.cleared")).to_have_count(0)
    expect(page.locator("#events")).to_contain_text("acknowledged: zone_3_temperature high, by")


def test_one_actuator_goes_to_manual_and_back_and_a_stale_move_is_not_sent(kiln, page):
    dialog, row = page.locator("dialog"), page.locator("#actuators summary").nth(2)
    row.tap()
    tap(page, "To manual")
    tap(page, "Confirm")
    expect(row).to_contain_text("manual")
    move(page, "New output of burner_3_gas", "51.2")
    expect(dialog).to_contain_text("From 50 to 51.2")
    send_command(kiln.state, "output", "burner_3_gas", 37.2)  # a second operator
    expect(dialog).to_contain_text("Not sent")
    page.keyboard.press("Escape")
    expect(dialog).to_be_hidden()
    with pytest.raises(InputError, match="not in manual by itself"):
        send_command(kiln.state, "auto", "burner_4_gas")

    held = []
    page.route("**/api/auto", lambda route: held.append(route))
    tap(page, "To auto")
    tap(page, "Confirm")
    expect(dialog.locator(".cancel")).to_be_disabled()
    page.keyboard.press("Escape")
    expect(dialog).to_contain_text("Sending")
    held[0].continue_()
    expect(page.locator("#mode")).to_have_text("auto")

    move(page, "Factor on the feedback's gains", "0,5")
    tap(page, "Confirm")
    expect(page.locator("#top")).to_contain_text("Detuned × 0.5")
