"""Rule 18: u1 is the set point of a loop in the PLC."""

import math

import numpy as np
import pytest

from mimoloop import InputError, Quality, Reading
from support.bench import HEARTBEAT, PERMIT, STATUS
from support.coupled import GAIN, PERIOD, Coupled
from support.loops import lags, node

KEYS = ("in_cascade", "limited_high", "limited_low", "working_setpoint")
BAD = Reading(math.nan, Quality.BAD, "it is refused")


class Column(Coupled):
    """The slave follows u1 unless it is `local`, and its flow stays within `reach`."""

    def __init__(self, spare="", tags=KEYS, local=None, cascade=(), u1=(), **keys):
        self.local, self.reach, self.codes, self.tracks = local, (0, 100), (0, 1), False
        self.u1 = {"rate": 5, "cascade": {key: node(key) for key in tags} | dict(cascade)} | dict(
            u1
        )
        super().__init__(spare, u1=self.u1, **keys)

    async def read(self):
        working = self.tags["u1"] if self.local is None else self.local
        self.tags["u1"] = working if self.tracks else self.tags["u1"]
        flow = min(max(working, self.reach[0]), self.reach[1])
        values = self.codes[self.local is None], working > flow, working < flow, working
        self.tags |= {f"u1.{key}": float(x) for key, x in zip(KEYS, values, strict=True)}
        self.load = GAIN[:, 0] * (flow - self.tags["u1"])
        return await super().read()


@pytest.mark.parametrize("tracks", [False, True])
def test_auto_holds_and_follows_a_slave_in_local_and_resumes_without_a_bump(tracks):
    site = Column(max_bad_cycles=1)
    site.local, site.tracks, beat = 30, tracks, site.tags[HEARTBEAT]
    assert site.run(20).tolist() == [[30 if tracks else 40, 40]] + [[30, 40]] * 99
    assert (site.supervisor.mode, site.tags[STATUS], site.tags[HEARTBEAT] - beat) == (
        "auto",
        5,
        100,
    )
    assert site.alarms == {("u1", "cascade"), ("y1", "not controlled"), ("y2", "not controlled")}
    site.local = 33
    assert site.run(10)[0].tolist() == [33, 40]
    site.local = None
    path = site.run(60)
    assert path[0].tolist() == [33, 40]
    assert path[1, 0] == pytest.approx(33 + 0.5 * PERIOD * 7, abs=0.01)
    assert path[:, 0].max() < 41
    np.testing.assert_allclose(site.y, 50, atol=1e-3)
    assert (site.alarms, site.tags[STATUS]) == (set(), 3)
    assert not [line for line in site.log if "something else" in line or "tripped" in line]


def test_the_rest_carries_on_without_one_that_is_not_critical():
    site = Column("u1")
    site.local = 30
    site.run(40)
    assert site.valves == pytest.approx([30, 43], abs=0.01)
    assert site.alarms == {("u1", "cascade"), ("y1", "not controlled")}
    assert not any("auto holds" in line for line in site.log)
    site.local = None
    assert np.abs(np.diff(site.run(80), axis=0)).max() <= 1
    np.testing.assert_allclose(site.y, 50, atol=1e-3)


def test_a_start_in_local_waits_for_the_cascade_and_a_restart_goes_on_waiting():
    site = Column(local=25)
    assert site.valves == [25, 40]
    site.restart(u1=site.u1)
    assert site.run(5).tolist() == [[25, 40]] * 25
    site.local = None
    site.run(60)
    np.testing.assert_allclose(site.y, 50, atol=1e-3)


def test_in_manual_it_is_followed_and_takes_no_output():
    site = Column()
    site.supervisor.switch_to_manual()
    site.run(1)
    site.supervisor.set_output("u1", 90)
    site.run(1)
    site.local = 30
    site.run(1)
    with pytest.raises(InputError, match="out of cascade"):
        site.supervisor.set_output("u1", 50)
    site.local = None
    assert site.run(5)[:, 0].tolist() == [30] * 25  # and the move to 90 has ended


def test_a_trip_writes_safe_and_a_reset_follows_again():
    site = Column(local=30)
    site.trip()
    assert site.valves == [20, 20]
    site.run(1)
    site.supervisor.reset()
    assert site.run(1)[0].tolist() == [30, 20]


def test_while_the_plc_has_the_plant_a_slave_in_local_is_nothing_to_tell():
    site = Column("u1")
    site.tags[PERMIT] = 0.0
    site.run(1)
    site.local = 30
    site.run(10)
    assert (site.valves, site.alarms) == ([40, 40], set())


@pytest.mark.parametrize(("local", "written"), [(120, 100), (-3, 0)])
def test_a_working_set_point_is_followed_only_to_the_limits(local, written):
    site = Column()
    site.local, site.reach = local, (20, 60)
    site.run(5)
    assert site.valves == [written, 40]


def test_without_a_working_set_point_the_tag_is_left_to_the_plc():
    site = Column(tags=["in_cascade"])
    site.local, site.tracks = 30, True
    site.refused = {"u1"}  # so any write to it would be a bad cycle
    site.run(10)
    site.local, site.refused = None, set()
    assert site.run(1)[0].tolist() == [30, 40]
    assert not any("bad cycle" in line for line in site.log)


def test_without_its_mode_the_working_set_point_stops_the_wind_up():
    site = Column(tags=["working_setpoint"], local=30)
    assert site.run(120)[:, 0].max() < 45
    assert ("u1", "read-back") in site.alarms


@pytest.mark.parametrize(
    ("when", "codes"), [(0, (1, 0)), (5, (4, 5)), ([4, 5], (2, 4)), (None, (0, 8))]
)
def test_a_mode_may_be_an_inverted_bit_or_a_code(when, codes):
    site = Column(cascade={"in_cascade_when": when})
    site.codes = codes
    for site.local in (None, 30, None):
        site.run(1)
        assert (("u1", "cascade") in site.alarms) == (site.local is not None)


@pytest.mark.parametrize("local", [None, 30])
def test_the_last_answer_on_its_mode_stands(local):
    site = Column(local=local)
    site.faults = {"u1.in_cascade": BAD}
    site.run(5)
    assert ("u1", "in_cascade tag") in site.alarms
    assert (site.supervisor.mode, site.tags[STATUS]) == ("auto", 3 if local is None else 5)
    site.restart(u1=site.u1)
    site.run(1)
    assert ("u1", "cascade") in site.alarms


@pytest.mark.parametrize(("setpoint", "reach"), [(60, (0, 45)), (40, (35, 100))])
def test_the_set_point_of_a_limited_slave_stops_and_the_other_helps(setpoint, reach):
    site, way = Column(plant=lags(GAIN, 2.0)), np.sign(setpoint - 50)
    site.reach = reach
    site.supervisor.set_setpoint("y1", setpoint)
    path = way * (site.run(100) - 40)
    first = np.argmax(path[:, 0] > 5)
    assert path[first, 0] <= 6
    assert np.ptp(path[first:, 0]) == 0
    best = np.linalg.lstsq(GAIN[:, 1:], [10, 0] - 5 * GAIN[:, 0])[0]
    assert path[-1, 1] == pytest.approx(best[0], abs=0.01)
    site.supervisor.set_setpoint("y1", 50)
    assert way * (site.run(0.6)[-1, 0] - 40) < 5


def test_one_whose_mode_is_unknown_is_not_followed_since_that_could_run_away():
    site = Column()
    site.faults = {"u1.in_cascade": BAD, "u1.working_setpoint": 45.0}
    site.restart(u1=site.u1)
    assert site.run(10).tolist() == [[40, 40]] * 50


def test_one_wrong_sample_moves_nothing():
    site = Column()
    site.reads(**{"u1.in_cascade": [0, 1, 0, 0, 1], "u1.working_setpoint": [0, 40, 40, 40, 0]})
    assert np.ptp(site.path, axis=0).max() == 0


def test_a_trip_that_holds_it_goes_on_following():
    site = Column(u1={"safe": "hold"})
    site.trip()
    site.local = 33
    assert site.run(1)[-1].tolist() == [33, 20]


def test_behind_a_gateway_auto_waits_for_a_copy_from_after_the_closing():
    site = Column(tags=["in_cascade"], u1={"tag_lag": 2})
    site.local, site.tracks, site.faults = 45, True, {"u1": 40.0}
    site.run(1)
    site.local = None
    assert site.run(1.6)[:, 0].tolist() == [45] * 8
    site.faults = {}
    assert np.abs(np.diff([45, *site.run(2)[:, 0]])).max() < 1.001
    assert not site.alarms


def test_a_working_set_point_that_serves_as_a_read_back_is_checked_like_one():
    site = Column(tags=["working_setpoint"])
    site.tags[PERMIT], site.faults = 0.0, {"u1.working_setpoint": 300.0}
    site.run(1)
    site.tags[PERMIT] = 1.0
    assert (site.run(2)[-1, 0], site.alarms) == (40, {("u1", "bad read-back")})


def test_a_loss_that_the_loop_can_take_is_no_trip_beside_a_slave_in_local():
    site = Column("u1 y2", local=30)
    site.run(5)
    site.faults = {"y2": BAD}
    assert np.ptp(site.run(10), axis=0).max() < 1
    assert site.supervisor.mode == "auto"
    assert {("y2", "lost"), ("y1", "not controlled")} <= site.alarms
