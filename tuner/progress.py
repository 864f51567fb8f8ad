"""Long work: telling how far it has come, and whether it is worth more than one core."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias, TypeVar

from mimoloop.config.loop import Loop

ItemT = TypeVar("ItemT")

# Gets each stage in words. One that is counted ends in "(12 of 65)".
Progress: TypeAlias = Callable[[str], None]

_LARGE = 800  # cases times elements; with fewer, starting the processes takes longer than the work


def silent(_: str) -> None:
    """The progress that nobody watches."""


def counted(progress: Progress, stage: str, items: Iterable[ItemT], total: int) -> Iterator[ItemT]:
    """The items, while it tells how many have come."""
    if total:
        progress(f"{stage} (0 of {total})")
    for number, item in enumerate(items, 1):
        progress(f"{stage} ({number} of {total})")
        yield item


def is_large(loop: Loop) -> bool:
    """It goes by the loop alone, so that any number of cores gives the same gains."""
    return len(loop.cases()) * loop.gain_scales.size >= _LARGE
