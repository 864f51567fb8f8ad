"""The PID with the least integrated absolute error, within limits that keep it robust and calm.

tuning.py     from the loop's settings to a proposal
settings.py   the limits that are given, and the defaults of the others
unit_free.py  the scaled loop, in numbers that no unit changes
at_limits.py  the plants that the gains see while an actuator is at a limit
landscape.py  the rounds of the descent, and the frequencies and cases that they look at
merit.py      the cost and the limits as one smooth function of the gains
limits.py     the kinds of limit
errors.py     the IAE, from the frequency response
"""

from mimoloop.config.tables.tune import MAX_IAE_ELEMENTS
from mimoloop.tuner.method import Method
from mimoloop.tuner.methods.iae.tuning import propose

METHOD = Method(
    "iae",
    propose,
    caution="Lower s_max or raise disk_margin for a more cautious design",
    always_sampled=True,
    max_elements=MAX_IAE_ELEMENTS,
)
