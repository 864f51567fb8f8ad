"""The operator page in Chromium, at the size of a tablet."""

import json
import os
import signal

import pytest
from playwright.sync_api import expect

from support.browser import move, tap, trend
from support.commands import mimoloop, wait_for
from support.field import MODEL, eventually
from support.listening import NASTY


@pytest.mark.long
def test_an_operator_steers_sees_a_trip_resets_it_and_is_told_of_stale_data(site, page):
    site.start_run("--auto")
    eventually(lambda: len(site.written) > 50)
    os.kill(site.server_pid(), signal.SIGKILL)  # so that only the recording has the start
    site.recorded("the operator page is back")
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    page.goto(site.url)
    mode, dialog = page.locator("#mode"), page.locator("dialog")
    expect(mode).to_have_text("auto")
    expect(page.locator("#stale")).to_be_hidden()
    expect(page.locator("#actuators .foot").first).to_contain_text("D 0.000")
    assert eventually(lambda: trend(page)[1])[0] < 42  # it started from 40
    expect(page.locator("#measurements h2").last).to_have_text(NASTY)

    modes = [
        page.get_by_label(f"New {what}").get_attribute("inputmode")
        for what in ("set point of y1", "output of u1")
    ]
    assert modes == ["text", "decimal"]  # a keypad for decimals has no minus
    for refused, why in (
        ("61", "out of range"),
        ("11,250", "be 11.25 or 11250"),
        ("a", "a number"),
    ):
        move(page, "New set point of y1", refused)
        expect(dialog).to_contain_text(why)
        expect(dialog.locator(".confirm")).to_be_hidden()
        tap(page, "Cancel")
    move(page, "New set point of y1", "59")
    tap(page, "Cancel")
    move(page, "New set point of y1", "53,5")
    expect(dialog).to_contain_text("From 45.3 to 53.5")
    page.get_by_label("Token").fill("a guess")
    tap(page, "Confirm")
    expect(dialog).to_contain_text("gives no commands")
    assert site.status()["measurements"][0]["setpoint"] == 45.3
    page.get_by_label("Token").fill(site.token)
    tap(page, "Confirm")
    eventually(lambda: [row[-1] for row in trend(page)[1:]] == pytest.approx([53.5] * 2, abs=0.05))
    expect(page.locator("#notices")).to_contain_text("Alarm on y1 high")
    move(page, f"New set point of {NASTY}", "39")
    tap(page, "Confirm")
    expect(page.locator("#events")).to_contain_text(f"set point of {NASTY} from 38.7 to 39")

    tap(page, "Manual")  # which is never confirmed
    site.plant.kill()
    expect(mode).to_have_text("tripped")
    expect(dialog).to_contain_text("Not sent")
    tap(page, "Cancel")
    expect(page.locator("#notices")).to_contain_text("Tripped after 5 bad cycle(s)")
    expect(page.locator("#health")).to_contain_text("DOWN")
    expect(page.locator(".value").first).to_have_text("NO LINK")
    site.start_plant()
    expect(page.locator("#health")).not_to_contain_text("DOWN")
    tap(page, "Reset")
    tap(page, "Confirm")
    expect(mode).to_have_text("manual")
    move(page, "New output of u1", "12")
    tap(page, "Confirm")
    eventually(lambda: site.written[-1][2:] == [12, 2.5])

    tap(page, "Auto")
    expect(dialog).to_contain_text("to 53.5")
    assert site.ask("/api/setpoint", {"name": "y1", "value": 20})[0] == 200
    expect(dialog).to_contain_text("Not sent")

    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth && !window.hacked")
    assert all(url.startswith(site.url) for url in requested)
    site.run.kill()
    expect(page.locator("#stale")).to_contain_text("does not answer")
    expect(page.locator("#stale")).to_be_visible()
    expect(mode).to_have_text("unknown")
    expect(page.get_by_label("New output of u1")).to_be_disabled()


@pytest.mark.long
def test_under_another_name_the_page_asks_for_a_token_and_shows_a_stalled_runtime(site, page):
    site.start_run("--allow-host", "plant.localhost")
    assert page.goto(site.url.replace("127.0.0.1", "plant.localhost")).status == 401
    page.get_by_label("Token").fill((site.state / "view-token").read_text())
    expect(page.locator("article")).to_have_count(0)
    tap(page, "Confirm")
    expect(page.locator("#mode")).to_have_text("manual")
    assert eventually(lambda: trend(page)[1])[-1] == 40
    expect(page.locator("#unlock")).to_be_hidden()
    move(page, "New output of u1", "12")
    tap(page, "Confirm")
    page.get_by_label("Token").fill("a mistyped command token")
    tap(page, "Confirm")
    page.wait_for_timeout(1500)  # in which the status is asked for again, with the view token
    expect(page.locator("dialog")).to_contain_text("Not carried out: that token gives no commands")
    expect(page.locator("#stale")).to_be_hidden()
    page.get_by_label("Token").fill(site.token)
    tap(page, "Confirm")
    eventually(lambda: site.written[-1][2] == 12)
    site.run.send_signal(signal.SIGSTOP)
    expect(page.locator("#stale")).to_contain_text("has stalled")
    site.run.send_signal(signal.SIGCONT)
    expect(page.locator("#stale")).to_be_hidden()


@pytest.mark.long
def test_the_page_shows_a_lost_signal_the_gains_in_use_and_a_restart(site, page):
    text = site.loop.read_text().replace('name = "y1"', 'name = "y1", critical = false')
    site.loop.write_text(text + MODEL)
    assert mimoloop("tune", site.loop, "-o", site.controller).returncode == 0
    page.goto(site.start_run("--auto").url)
    expect(page.locator("#gains")).to_contain_text("The main set")
    expect(page.locator("#notices")).not_to_contain_text("Restarted")

    site.loop.write_text(text.replace('"input", address = 0', '"input", address = 900') + MODEL)
    assert mimoloop("restart", site.loop).returncode == 0
    page.goto(wait_for(site.run.stderr, "the operator page is at").split(" at ")[1].split()[0])
    expect(page.locator("#notices")).to_contain_text("Restarted at")
    expect(page.locator("#mode")).to_have_text("auto, reduced")
    expect(page.locator("#gains")).to_contain_text(f"without y1, for {NASTY}")
    expect(page.locator("#measurements .aside").first).to_contain_text("NOT CONTROLLED")


@pytest.mark.long
def test_in_shadow_the_page_draws_what_the_law_would_write(site, page):
    page.goto(site.start_run("--shadow").url)
    expect(page.locator("#mode")).to_have_text("shadow")
    eventually(lambda: trend(page, 2)[2][-1:] == [100])  # since y1 stays below its set point
    assert set(trend(page, 2)[1]) - {None} == {30.25}  # where the plant has it
    expect(page.locator("#actuators .aside").first).to_contain_text("law: 100")
    assert ([link["device"] for link in site.status()["links"]], site.written) == (["plc"], [])


@pytest.mark.long
def test_straight_after_a_restart_a_slow_loop_shows_its_link_and_its_values(site):
    for path, key in ((site.loop, "sample_time = {}"), (site.controller, '"sample_time": {}')):
        path.write_text(path.read_text().replace(key.format(0.02), key.format(20)))
    site.start_run()
    assert mimoloop("restart", site.loop).returncode == 0
    status = json.loads(mimoloop("status", site.loop, "--json").stdout)
    assert (status["links"][0]["up"], status["measurements"][0]["quality"]) == (True, "good")


@pytest.mark.long
def test_a_disturbance_without_a_value_is_not_said_to_be_fed_forward(site, page):
    def with_a_disturbance(route):
        status = (answer := route.fetch()).json()
        status["disturbances"] = [
            status["measurements"][0]
            | {"name": "d", "value": None, "quality": "no link", "held": False}
        ]
        status["gains"]["feedforward"] = ["d"]
        route.fulfill(response=answer, json=status)

    page.route("**/api/status", with_a_disturbance)
    page.goto(site.start_run("--auto").url)
    expect(page.locator("#disturbances .aside")).to_contain_text("NOT FED FORWARD")
    page.unroute_all(behavior="ignoreErrors")
