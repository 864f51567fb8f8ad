"""Tuning straight to the loop file's expectations, in every case.

The simulator is far too slow to search with, and its verdicts have no slope. So `demands` restates
each expectation as bounds on the signals, and `prediction` tells from one simulated run how those
change with the gains. `rounds` descends on that with ‖S‖∞ held down, and `search` chooses the
starts. Only the simulator, through `playing`, decides what has passed; `conflict` tells why not.
"""

from functools import partial

from mimoloop.rehearsal import Rehearse
from mimoloop.tuner.method import Method
from mimoloop.tuner.spec.search import Designs, propose

NAME = "spec"


def method(rehearse: Rehearse, designs: Designs) -> Method:
    """`designs` gives the other methods' controllers by name, and is asked for one at a time."""
    return Method(
        NAME,
        partial(propose, rehearse=rehearse, designs=designs),
        caution="Lower s_max for a more cautious design",
        needs_equations=True,
        needs_scenarios=True,
        always_sampled=True,
        needs_enough_actuators=False,
        max_elements=36,
    )
