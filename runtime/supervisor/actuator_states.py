"""The second machine: who has each actuator.

No command outlives the state in which it was given (rule 12). On entering the operator's, the law's
or held, the command starts from where the actuator is, which `Actuator.take_over` finds:

    last with the PLC    its tag; or its read-back, if the PLC has moved the valve and not the tag
    in local             its tag, or our last write if the slave's working set point is nearer that
    any other state      our last command that reached it; or its tag, if that has changed since

A tag may be a gateway's old copy, so it counts only once it is newer than the last thing that could
have moved the actuator. Until then our own last write stands. The takeover waits if that thing was
the PLC, or was a `safe` that a pinned tag may have kept from it.
"""

from enum import Enum, StrEnum, auto

from mimoloop.runtime.supervisor.transitions import table


class State(StrEnum):
    """What an actuator gets."""

    PLC = "PLC"  # nothing, and our idea of where it is follows its tag
    AWAITING = "awaiting takeover"  # nothing, until the next good cycle
    OPERATOR = "operator"  # the operator's value, within `rate`
    LAW = "law"
    HELD = "held"  # its last command, as the gains in use do not move it
    UNREACHABLE = "unreachable"  # nothing but a trip's tries at `safe`
    SAFE = "safe"
    LOCAL = "local"  # the working set point of its slave, which is out of cascade


class Change(Enum):
    """What can happen to it. The last four come only in a good cycle."""

    RELEASED = auto()  # there is no contact, or no permit
    TRIPPED = auto()
    NEW_MODE = auto()  # manual or auto
    INTERRUPTED = auto()  # by other gains, another hand on its tag, or a takeover that failed
    CUT_OFF = auto()  # it cannot be read or refuses, and the loop goes on without it
    TO_OPERATOR = auto()
    TO_LAW = auto()
    TO_HOLD = auto()
    TO_LOCAL = auto()


_P, _A, _O, _L, _H, _U, _S, _C = State
# fmt: off
TRANSITIONS = table(State, {
    #              from: PLC, awaiting, operator, law, held, unreachable, safe, local
    Change.RELEASED:    (_P,  _P,       _P,       _P,  _P,   _P,          _P,   _P),
    Change.TRIPPED:     (_S,  _S,       _S,       _S,  _S,   _S,          _S,   _S),
    Change.NEW_MODE:    (_P,  _A,       _A,       _A,  _A,   _U,          _A,   _C),
    Change.INTERRUPTED: (_P,  _A,       _O,       _A,  _H,   _U,          _S,   _C),
    Change.CUT_OFF:     (_P,  _U,       _U,       _U,  _U,   _U,          _U,   _U),
    Change.TO_OPERATOR: (_O,  _O,       _O,       _O,  _O,   _O,          _O,   _O),
    Change.TO_LAW:      (_L,  _L,       _L,       _L,  _L,   _L,          _L,   _L),
    Change.TO_HOLD:     (_H,  _H,       _H,       _H,  _H,   _H,          _H,   _H),
    Change.TO_LOCAL:    (_C,  _C,       _C,       _C,  _C,   _C,          _C,   _C),
})
# fmt: on


class Owner(StrEnum):
    """The states as `Supervisor.owners` gives them."""

    PLC = "PLC"
    HOLD = "hold"  # it stays at our last command
    OPERATOR = "operator"
    LAW = "law"
    SAFE = "safe"


OWNERS = {_P: Owner.PLC, _O: Owner.OPERATOR, _L: Owner.LAW, _S: Owner.SAFE}
OWNERS |= dict.fromkeys((_A, _H, _U, _C), Owner.HOLD)
