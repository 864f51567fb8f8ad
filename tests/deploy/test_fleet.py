"""Three loops that are all called loop.toml: under `status`, and under a real Prometheus."""

import json
import re
import shutil
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest
import yaml

from support.commands import PROGRAM, background, free_port, mimoloop, wait_for
from support.field import eventually
from support.kiln import write_kiln
from support.manual import PAGES, ROOT

pytestmark = pytest.mark.long

NAMES = ("north", "south", "east")


@pytest.fixture
def fleet(tmp_path):
    """North is in auto. South has tripped, and east is in manual."""
    with ExitStack() as stack:
        ports, runs = {}, {}
        for name in NAMES:
            (folder := tmp_path / name).mkdir()
            files, ports[name] = write_kiln(folder, 2, free_port()), free_port()
            plant = stack.enter_context(background(PROGRAM, "serve", files[0]))
            wait_for(plant.stderr, "is served")
            flags = ["--listen", ports[name], *["--auto"] * (name != "east")]
            runs[name] = stack.enter_context(background(PROGRAM, "run", *files, *flags))
            wait_for(runs[name].stderr, " mode ")
            if name == "south":
                plant.kill()
                wait_for(runs[name].stderr, "tripped after")
        yield ports, runs, stack


def test_status_gives_a_line_for_each_and_prometheus_answers_the_manuals_queries(
    fleet, promtool, tmp_path
):
    ports, runs, stack = fleet
    loops = [tmp_path / name / "loop.toml" for name in NAMES]
    lines = eventually(lambda: "TRIPPED" in (said := mimoloop("status", *loops).stdout) and said)
    assert [line.split()[:2] for line in lines.splitlines()] == [
        ["north", "AUTO"],
        ["south", "TRIPPED"],
        ["east", "MANUAL"],
    ]

    page = PAGES["deployment.md"].read_text().partition("## Several loops")[2].partition("\n## ")[0]
    config = yaml.safe_load(re.search(r"```yaml\n(.*?)```", page, re.S)[1])
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config["scrape_configs"][0]["static_configs"] = [
        {"targets": [f"127.0.0.1:{port}" for port in ports.values()]}
    ]
    shutil.copy(ROOT / "deploy" / "alerts.yml", tmp_path)
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
    server, address = Path(promtool).with_name("prometheus"), f"127.0.0.1:{free_port()}"
    stack.enter_context(
        background(
            server,
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            f"--web.listen-address={address}",
            cwd=tmp_path,
        )
    )

    def ask(route, **keys):
        with (
            suppress(OSError),
            build_opener(ProxyHandler({})).open(
                f"http://{address}/api/v1/{route}?{urlencode(keys)}"
            ) as answer,
        ):
            return json.load(answer)["data"]
        return {}

    def found(query, *labels):
        series = ask("query", query=query).get("result", ())
        return {tuple(each["metric"].get(label) for label in labels) for each in series}

    queries = dict(re.findall(r"^\| (.+?) \| `(.+)` \|$", page, re.M))
    eventually(lambda: len(found("count_over_time(mimoloop_stale[1m]) > 3", "loop")) == 3)
    answers = {what: found(query, "loop") for what, query in queries.items()}
    assert list(answers.values()) == [
        {("south",), ("east",)},
        {("south",)},
        {("north",), ("east",)},
        {("north",), ("south",), ("east",)},
        set(),
    ], answers
    runs["east"].kill()
    eventually(
        lambda: found(list(queries.values())[-1], "instance") == {(f"127.0.0.1:{ports['east']}",)}
    )
    assert {
        ("MimoloopTripped", "south", "firing"),
        ("MimoloopLinkDown", "south", "pending"),
    } <= found("ALERTS", "alertname", "loop", "alertstate")
    assert not found('ALERTS{loop="north"}', "alertname")
    eventually(lambda: found('ALERTS{alertname="MimoloopDown"}', "alertname"))
    assert {rule["health"] for group in ask("rules")["groups"] for rule in group["rules"]} == {"ok"}
    result = mimoloop("status", *loops)
    assert (result.returncode, "UNKNOWN" in result.stdout.splitlines()[2]) == (2, True)
