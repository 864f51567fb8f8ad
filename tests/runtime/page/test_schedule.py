"""Where the loop is on its schedule: on the page, and in the metrics."""

import math

import pytest
from playwright.async_api import async_playwright, expect

from mimoloop.runtime import Runtime
from support.loops import make_loop, scheduled
from support.pages import Rig


@pytest.mark.long
async def test_an_operator_sees_where_the_gains_are_and_that_they_are_held(chromium, tmp_path):
    loop = make_loop(
        shape=(1, 1),
        actuators=[{"min": 0, "max": 100, "safe": "hold"}],
        disturbances=[{"name": "<b>feed", "unit": "t/h", "nominal": 10}],
        schedule={"on": "<b>feed", "at": [5, 10, 15]},
        max_bad_cycles=100,
    )
    rig = Rig()
    runtime = Runtime(loop, scheduled(loop, {}, {}, {}), rig, auto=True, state_dir=tmp_path)
    async with runtime.listening("127.0.0.1:0") as url, runtime.running(), async_playwright() as p:
        browser = await p.chromium.launch(executable_path=chromium)
        await (page := await browser.new_page()).goto(url)
        for value, text, share in (
            (12, "<b>feed = 12 t/h, between the points 10 and 15", 70),
            (20, "<b>feed = 20 t/h, beyond the schedule, with the gains for 15", 100),
            (5, "<b>feed = 5 t/h, at a point", 0),
            (math.nan, "HELD at <b>feed = 5 t/h, at a point", 0),
        ):
            rig.values["<b>feed"] = value
            await expect(page.locator("#schedule p")).to_have_text(text, timeout=30_000)
            assert await page.locator(".pointer").get_attribute("style") == f"left: {share}%;"
        metrics = await (await page.request.get(f"{url.rstrip('/')}/metrics")).text()
        assert 'mimoloop_schedule{loop="loop",signal="<b>feed",unit="t/h"} 5.0' in metrics
        await browser.close()
