"""No alarm and no trip goes unseen."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mimoloop import InputError
from mimoloop.runtime import Alarm
from mimoloop.runtime.annunciator import Annunciator

HIGH, LOW = Alarm("y1", "high", "9 is above 8", "high"), Alarm("y2", "low", "1 is below 2", "low")


def waiting(annunciator):
    return {m.kind: m.count for m in annunciator.marks.values() if not m.acknowledged}


@given(st.lists(st.sampled_from(["high", "low", "trip", "acknowledge", "restart"]), max_size=40))
def test_each_time_that_one_comes_on_is_counted_until_it_is_acknowledged(steps):
    annunciator, on, expected = Annunciator(), set(), {}
    for time, step in enumerate(steps):
        if step == "restart":
            annunciator = Annunciator(annunciator.marks.values(), warm=True)
        elif step == "acknowledge" and expected:
            annunciator.acknowledge(None, None, None)
            expected = {}
        elif step != "acknowledge":
            on ^= {step}
            expected |= {step: expected.get(step, 0) + 1} if step in on else {}
        alarms = [alarm for alarm in (HIGH, LOW) if alarm.kind in on]
        annunciator.update(alarms, "a fault" * ("trip" in on), time)
        annunciator.settle()
        assert waiting(annunciator) == expected


def test_what_has_come_on_since_the_operator_looked_is_not_acknowledged():
    (annunciator := Annunciator()).update([HIGH], "", 0)
    annunciator.update([HIGH, LOW], "", 1)
    assert annunciator.acknowledge(None, None, up_to=1) == "acknowledged: y1 high"
    assert waiting(annunciator) == {"low": 1}
    with pytest.raises(InputError):
        annunciator.acknowledge("y1", None, None)


@pytest.mark.parametrize("warm", [False, True])
def test_an_acknowledgement_does_not_cover_what_comes_on_anew_in_the_next_run(warm):
    (before := Annunciator()).update([HIGH], "", 0)
    before.acknowledge(None, None, None)
    after = Annunciator(before.marks.values(), warm)
    if warm:
        after.update([], "", 1)
        after.settle()
    after.update([HIGH], "", 2)
    assert waiting(after) == {"high": 1}
