"""What a tuner learns from playing a scenario. `mimoloop.sim.rehearse` provides it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from mimoloop.arrays import Array
from mimoloop.controller import Controller
from mimoloop.loop import Loop

SETTLING, TRIP_TIME = "settling time of", "time to trip"  # how the names of these checks begin


class Miss(NamedTuple):
    """A check that failed: by how much, and its figures in words."""

    excess: float
    text: str


@dataclass(frozen=True, eq=False)
class Rehearsal:
    """A row per sample, in engineering units. `signals` are the true measurements and commands."""

    signals: Array
    readings: Array
    setpoints: Array
    first_commands: Array  # just before time 0
    misses: Mapping[str, Miss]  # by the check's name, as `accept` judges


Rehearse: TypeAlias = Callable[[Loop, Controller, str, int], Rehearsal]  # a scenario, in a corner
