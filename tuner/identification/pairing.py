"""Which column of a record each signal of a loop file is."""

from mimoloop.config.loop import Loop
from mimoloop.errors import InputError
from mimoloop.tabular.data_table import heading_key


def paired(loop: Loop, group: str, names: list[str], cautions: list[str]) -> list[str]:
    """The record's name for each of the loop's signals: by name or, if none match, in order."""
    own = [signal.name for signal in getattr(loop, group)]
    by_key = {heading_key(name): name for name in names}
    if sorted(own) == sorted(names):
        return own
    if sorted(by_key) == sorted(map(heading_key, own)):
        return [by_key[heading_key(name)] for name in own]
    if len(own) != len(names) or by_key.keys() & {heading_key(s.name) for s in loop.all_signals}:
        problem = f"are {', '.join(own)}, but the data are of {', '.join(names)}"
        raise InputError(loop.source, group, problem, "Name their columns, or another loop file.")
    pairs = ", ".join(f"{name} is {column!r}" for name, column in zip(own, names, strict=True))
    cautions.append(f"the {group} are paired with the columns in the order given: {pairs}")
    return names


def new_disturbances(loop: Loop, names: list[str]) -> list[str]:
    """Those of a record that the loop lacks, unless they all just go by other names there."""
    own = {heading_key(signal.name) for signal in loop.disturbances}
    new = [name for name in names if heading_key(name) not in own]
    return [] if len(new) == len(names) == len(own) else new


def paired_disturbances(loop: Loop, names: list[str], cautions: list[str]) -> list[str]:
    """As `paired`, with an empty name for one that the record lacks."""
    if len(names) == len(loop.disturbances):
        return paired(loop, "disturbances", names, cautions)
    by_key = {heading_key(name): name for name in names}
    return [by_key.get(heading_key(signal.name), "") for signal in loop.disturbances]
