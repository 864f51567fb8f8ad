"""deploy/cascade.st, parsed by blark and executed under the real supervisor."""

from pathlib import Path

import blark
import numpy as np
import pytest

from support.coupled import GAIN, Coupled
from support.loops import node
from support.structured_text import Block

SOURCE = (Path(__file__).parents[2] / "deploy" / "cascade.st").read_text()
TAGS = {"in_cascade": "InCascade", "limited_high": "LimitedHigh", "limited_low": "LimitedLow"}
TAGS["working_setpoint"] = "WorkingSetpoint"


class Plc(Coupled):
    """Its flow loop is perfect, until its valve is wide open at a flow of 50."""

    def __init__(self):
        self.block, self.flows = Block(SOURCE, "MimoloopSlave"), [40.0]
        self.panel = {"Remote": True, "Cascade": True, "SlaveInAuto": True}
        self.by_hand = 40.0
        super().__init__(u1={"cascade": {key: node(key) for key in TAGS}})

    async def read(self):
        given = {"Command": self.tags["u1"], "Flow": self.flows[-1], "Valve": 2 * self.flows[-1]}
        now = self.block.scan(0, Lowest=0, Highest=100, **given, **self.panel)
        self.flows.append(min(now["WorkingSetpoint"], 50) if now["SlaveInAuto"] else self.by_hand)
        self.tags |= {f"u1.{key}": float(now[name]) for key, name in TAGS.items()}
        self.tags["u1"], self.load = now["Command"], GAIN[:, 0] * (self.flows[-1] - now["Command"])
        return await super().read()


def test_blark_parses_it():
    assert [b.name for b in blark.parse_source_code(SOURCE).transform().items] == ["MimoloopSlave"]


@pytest.mark.parametrize("switch", ["Cascade", "SlaveInAuto"])
def test_an_operator_takes_the_flow_and_gives_it_back_without_a_bump(switch):
    plc = Plc()
    plc.panel[switch], plc.by_hand = False, 30.0
    plc.block.variables["WorkingSetpoint"] = 30.0
    plc.run(20)
    assert (plc.flows[-1], ("u1", "cascade") in plc.alarms) == (30, True)
    plc.panel[switch], plc.flows = True, [30.0]
    plc.run(60)
    assert np.abs(np.diff(plc.flows)).max() <= 1.001  # one step of the integral
    assert (plc.flows[-1], plc.alarms) == (pytest.approx(40, abs=0.01), set())


def test_a_valve_that_is_wide_open_stops_the_set_point():
    plc = Plc()
    plc.supervisor.set_setpoint("y1", 58)
    plc.run(20)
    plc.supervisor.set_setpoint("y1", 62)
    assert plc.run(100)[:, 0].max() < 54
    assert plc.flows[-1] == 50


def test_the_flow_stays_where_it_is_once_the_watchdog_has_run_out():
    block = Block(SOURCE, "MimoloopSlave")
    usual = {"Cascade": True, "SlaveInAuto": True, "Lowest": 0, "Highest": 100}
    assert block.scan(0, Remote=True, Command=45, **usual)["WorkingSetpoint"] == 45
    assert block.scan(0, Command=np.nan)["WorkingSetpoint"] == 45
    now = block.scan(0, Remote=False, Command=90)
    assert (now["WorkingSetpoint"], now["Command"]) == (45, 45)
