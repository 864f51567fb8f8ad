"""Tuning straight to the loop file's expectations, in every case.

The simulator is far too slow to search with, and its verdicts have no slope. So `constraints`
restates each expectation as bounds on the signals, and `prediction` tells from one simulated run
how those change with the gains. `rounds` descends on that with ‖S‖∞ held down, and `search` chooses
the starts. Only the simulator decides what has passed, in `scenario_runner`. `infeasibility` tells
why nothing has. A feedforward is designed between the descents, and stays fixed within each.
"""

from dataclasses import replace
from functools import partial

from mimoloop.config.loop import Loop
from mimoloop.config.loop_part import non_critical_signals
from mimoloop.config.tables.scenarios import Scenario
from mimoloop.errors import InputError
from mimoloop.sim.acceptance import evaluate
from mimoloop.sim.acceptance.evaluate import EvaluateFunction
from mimoloop.tuner.method import Method, Proposal
from mimoloop.tuner.methods.spec.search import Designs, propose
from mimoloop.tuner.progress import Progress

NAME = "spec"


def method(rehearse: EvaluateFunction | None, designs: Designs) -> Method:
    """`designs` gives the other methods' controllers by name, and is asked for one at a time."""
    return Method(
        NAME,
        partial(_propose_main_gains, rehearse=rehearse or evaluate.rehearse, designs=designs),
        caution="Lower s_max for a more cautious design",
        needs_equations=True,
        needs_scenarios=True,
        always_sampled=True,
        needs_enough_actuators=False,
        max_elements=36,
    )


def on_the_main_gains(loop: Loop) -> tuple[Scenario, ...]:
    """A scenario that loses a signal is played on other gains, which do not exist yet."""
    non_critical = set(non_critical_signals(loop))
    return tuple(s for s in loop.scenarios if not any(e.takes_out & non_critical for e in s.events))


def _propose_main_gains(
    loop: Loop, progress: Progress, rehearse: EvaluateFunction, designs: Designs
) -> Proposal:
    kept = on_the_main_gains(loop)
    losses = [each for each in loop.scenarios if each not in kept]
    if not kept:
        problem, remedy = "each loses a signal, so spec has none to tune for", "Add one."
        raise InputError(loop.source, "scenarios", problem, remedy)
    proposal = propose(replace(loop, scenarios=kept), progress, rehearse, designs)
    if not losses:
        return proposal
    names = ", ".join(repr(each.name) for each in losses)
    warning = f"spec does not tune for a lost signal, so let `mimoloop accept` judge {names}"
    return replace(proposal, warnings=(*proposal.warnings, warning))
