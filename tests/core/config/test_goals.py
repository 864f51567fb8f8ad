"""The keys for limits and targets, and what is refused."""

import pytest

from mimoloop import InputError
from support.loops import lags, make_loop, scenario

FREE = {"setpoint": "none", "limits": {"high": 2}}


def loop_with(y1=(), y2=FREE, u1=(), **keys):
    signals = {"measurements": [dict(y1), y2], "actuators": [dict(u1)]}
    return make_loop(lags([[1], [1]]), **signals, **keys)


def test_goals_go_by_their_names_and_may_only_be_tightened_without_a_range():
    loop = loop_with(
        {"limits": {"low": -1, "high": 1, "range": [-3, 3]}},
        u1={"min": -4, "max": 4, "target": "min"},
    )
    assert {name: (goal.value, goal.allowed[1]) for name, goal in loop.goals.items()} == {
        "y1.low": (-1, 3),
        "y1.high": (1, 3),
        "y2.high": (2, 2),
        "u1.target": (-4, 4),
    }


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"y2": {"setpoint": "none"}}, r"measurements\[y2\].limits: is missing"),
        ({"y2": {"setpoint": "None"}}, 'finite number, or "none"'),
        ({"y2": {"limits": {}}}, "Give low, high or both"),
        ({"y2": {"limits": [1, 2]}}, "Write a table"),
        ({"y2": {"limits": {"low": 2, "high": 1}}}, "limits.high: is not above low"),
        ({"y2": {"limits": {"high": 2, "range": [0, 1]}}}, "limits.high: is outside `range`"),
        ({"y2": FREE | {"valid": [0, 2]}}, "limits.high: cannot be held"),
        ({"y2": FREE | {"setpoint_rate": 1}}, "setpoint_rate: has no set point"),
        ({"y2": FREE | {"alarms": {"deviation": 1}}}, "deviation: has no set point"),
        ({"y1": FREE}, "none has a set point"),
        ({"y1": {"name": "y2.high"}}, "'y2.high' is used twice"),
        ({"u1": {"target": "max"}}, r"actuators\[u1\].max: is missing"),
        ({"u1": {"target": 3, "max": 2}}, "target: 3 is outside"),
        ({"u1": {"target_limits": [0, 1]}}, "target: is missing"),
        ({"schedule": {"on": "y2.setpoint", "at": [0, 1]}}, "schedule.on"),
        ({"scenarios": scenario(9, {"at": 1, "step": {"y2": 1}})}, "y2 has no set point"),
        ({"scenarios": scenario(9, {"at": 1, "limit": {"y2": 1}})}, "high = 9"),
        ({"scenarios": scenario(9, {"at": 1, "limit": {"y2": {"low": 1}}})}, "has no y2.low"),
        ({"scenarios": scenario(9, {"at": 1, "limit": {"y2": {"high": 3}}})}, "3 is outside"),
        ({"scenarios": scenario(9, {"at": 1, "target": {"u1": 1}})}, "has no u1.target"),
        ({"scenarios": scenario(9, iae={"y2": 1})}, "iae: y2 has no set point"),
        ({"scenarios": scenario(9, time_beyond_limits={"y1": 1})}, "y1 has no limits"),
    ],
)
def test_a_mistake_is_named(keys, words):
    with pytest.raises(InputError, match=words):
        loop_with(**keys)
