"""A little of `make soak`: seeded fault histories, judged from the PLC's side."""

import json
import re
import sys
from pathlib import Path

import pytest

from support.soak import judge, outcomes
from support.soak.history import (
    COMPOSED,
    DETUNED,
    FED,
    LIMITED,
    ODD,
    SPARE,
    STRUCTURED,
    history,
    shrunk,
)
from support.soak.play import play
from support.soak.sabotage import SABOTAGES


def breaks(story, rule):
    return any(violation.rule == rule for violation in play(story).violations)


@pytest.mark.parametrize(
    "first",
    [
        0,
        *(
            pytest.param(first, marks=pytest.mark.long)
            for first in (10, 20, 30, ODD, SPARE, FED, COMPOSED, LIMITED, STRUCTURED, DETUNED)
        ),
    ],
)
def test_the_rules_hold(first):
    for seed in range(first, first + 10):
        outcome = play(history(seed))
        assert not outcome.violations, seed
        assert outcome.checks[6, "no write before good readings"] > 100


@pytest.mark.parametrize(
    "seed",
    [
        114,
        981,
        1268,
        1360,
        1394,
        2464,
        2886,
        5245,
        6226,
        6603,
        600_175,
        600_203,
        ODD + 2124,
        pytest.param(ODD + 4960, marks=pytest.mark.long),
        *(SPARE + n for n in (21, 47, 160, 202, 466, 815, 891, 1136, 2074, 2211, 3984)),
        *(SPARE + n for n in (71, 220)),
        *(pytest.param(FED + n, marks=pytest.mark.long) for n in (131, 258, 421, 783, 800_692)),
        *(pytest.param(7_000_000 + n, marks=pytest.mark.long) for n in (38, 118, 257, 262)),
        *(pytest.param(n, marks=pytest.mark.long) for n in (320_716, 320_998, SPARE + 320_752)),
        *(
            pytest.param(340_000 + n, marks=pytest.mark.long)
            for n in (161, 887, 10_233, ODD + 764, ODD + 984, ODD + 1964, LIMITED + 10_005)
        ),
        *(
            pytest.param(n, marks=pytest.mark.long)
            for n in (342_243, ODD + 342_368, ODD + 360_744, SPARE + 370_220)
        ),
        *(
            pytest.param(n, marks=pytest.mark.long)
            for n in (
                LIMITED + 380_262,
                LIMITED + 390_489,
                STRUCTURED + 18,
                210_605,
                222_302,
                230_574,
                221_118,
                ODD + 250_116,
                LIMITED + 280_061,
                STRUCTURED + 271_255,
                DETUNED + 270_873,
                *(STRUCTURED + n for n in (260_843, 261_029, 261_049)),
                STRUCTURED + 260_404,
                COMPOSED + 260_292,
                ODD + 250_928,
                LIMITED + 250_061,
                LIMITED + 230_022,
                STRUCTURED + 240_276,
            )
        ),
        *(pytest.param(COMPOSED + 320_000 + n, marks=pytest.mark.long) for n in (160, 633, 782)),
        *(
            pytest.param(COMPOSED + n, marks=pytest.mark.long)
            for n in (321_294, 330_000, 330_160, 341_163)
        ),
        *(
            pytest.param(COMPOSED + n, marks=pytest.mark.long)
            for n in (112, 340, 1223, 1308, 2168, 2185, 2621, 2793, 3075, 4035, 4254, 5025, 500_448)
        ),
    ],
)
def test_a_history_that_once_found_a_fault(seed):
    assert not play(history(seed)).violations


@pytest.mark.long
@pytest.mark.parametrize("sabotage", SABOTAGES, ids=lambda each: f"{each.rule}: {each.what}")
def test_the_judge_notices_each_sabotage(sabotage):
    story = history(sabotage.seed)
    assert not play(story).violations
    with sabotage.apply():
        assert breaks(story, sabotage.rule)


@pytest.mark.long
def test_a_failure_shrinks_to_a_short_history_that_replays():
    sabotage = SABOTAGES[0]
    with sabotage.apply():
        short = shrunk(history(sabotage.seed), lambda story: breaks(story, sabotage.rule))
        assert len(short["events"]) <= 2 < len(history(sabotage.seed)["events"])
        assert breaks(json.loads(json.dumps(short)), sabotage.rule)
    assert not play(short).violations


def test_the_judge_imports_nothing_that_it_judges():
    for module in (judge, outcomes, sys.modules[history.__module__]):
        imports = re.findall(r"^ *(?:from|import) (\S+)", Path(module.__file__).read_text(), re.M)
        assert set(imports) - set(sys.stdlib_module_names) <= {
            "support.soak.history",
            "support.soak.judge",
        }
