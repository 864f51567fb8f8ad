"""Tuning straight to the loop file's expectations, in every case.

The simulator is far too slow to search with, and its verdicts have no slope. So `constraints`
restates each expectation as bounds on the signals, and `prediction` tells from one simulated run
how those change with the gains. `rounds` descends on that with ‖S‖∞ held down, and `search` chooses
the starts. Only the simulator decides what has passed, in `scenario_runner`. `infeasibility` tells
why nothing has.
"""

from functools import partial

from mimoloop.sim.acceptance import evaluate
from mimoloop.sim.acceptance.evaluate import EvaluateFunction
from mimoloop.tuner.method import Method
from mimoloop.tuner.methods.spec.search import Designs, propose

NAME = "spec"


def method(rehearse: EvaluateFunction | None, designs: Designs) -> Method:
    """`designs` gives the other methods' controllers by name, and is asked for one at a time."""
    return Method(
        NAME,
        partial(propose, rehearse=rehearse or evaluate.rehearse, designs=designs),
        caution="Lower s_max for a more cautious design",
        needs_equations=True,
        needs_scenarios=True,
        always_sampled=True,
        needs_enough_actuators=False,
        max_elements=36,
    )
