"""A disturbance on the page, in the status, the metrics and the recording."""

import asyncio
import csv
import math

import pytest
from playwright.async_api import async_playwright, expect

from mimoloop.runtime import Runtime, export_recording
from support.loops import make_controller, make_loop
from support.pages import Rig


@pytest.mark.long
async def test_an_operator_sees_its_share_of_the_output_and_that_it_is_held(chromium, tmp_path):
    loop = make_loop(
        shape=(1, 1),
        actuators=[{"min": 0, "max": 100, "safe": "hold"}],
        disturbances=[{"name": "<b>feed", "unit": "t/h", "nominal": 10}],
        max_bad_cycles=100,
    )
    path = {"source": "<b>feed", "samples": [0], "moves": [[1.5]]}
    rig, gains = Rig(), make_controller(loop, format=3, feedforward=[path])
    runtime = Runtime(loop, gains, rig, auto=True, state_dir=tmp_path / "state")
    async with runtime.listening("127.0.0.1:0") as url, runtime.running(), async_playwright() as p:
        browser = await p.chromium.launch(executable_path=chromium)
        await (page := await browser.new_page()).goto(url)

        async def shows(selector, text):
            await expect(page.locator(selector)).to_contain_text(text, timeout=30_000)

        async def metrics():
            return await (await page.request.get(f"{url.rstrip('/')}/metrics")).text()

        await shows("#disturbances summary", "<b>feed 12.000 t/h DV fed forward")
        rig.values["<b>feed"] = 14.0
        await shows("#actuators .foot", "FF 6.000")
        assert 'signal="<b>feed",unit="t/h"} 14.0' in await metrics()
        assert 'term="feedforward",unit=""} 6.0' in await metrics()
        await asyncio.sleep(0.3)
        rig.values["<b>feed"] = math.nan
        await shows("#disturbances .value", "BAD")
        await shows("#disturbances .aside", "DV, HELD")
        await shows("#notices", "Alarm on <b>feed lost")
        assert 'held{loop="loop",signal="<b>feed",unit="t/h"} 1.0' in await metrics()
        trend = await (await page.request.get(f"{url.rstrip('/')}/api/trend?seconds=60")).json()
        column = trend["columns"].index("<b>feed")
        assert {row[column] for row in trend["rows"]} == {12, 14, None}
        await browser.close()
    export_recording(tmp_path / "state", tmp_path / "out.csv")
    rows = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    seen = {(row["mode"], row["<b>feed"], row["<b>feed.quality"], row["u1"]) for row in rows}
    assert seen == {
        ("auto", "12", "good", "40"),
        ("auto", "14", "good", "43"),
        ("auto", "", "bad", "43"),
    }
