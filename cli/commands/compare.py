"""The compare command."""

from dataclasses import asdict
from typing import TYPE_CHECKING

from mimoloop.cli.options import Json, LoopPath
from mimoloop.cli.output import printing
from mimoloop.cli.output.progress import showing_progress
from mimoloop.cli.output.terminal import print_json
from mimoloop.config.controller_file import controller_document
from mimoloop.config.loop_file import load_loop
from mimoloop.errors import DesignError

if TYPE_CHECKING:
    from mimoloop.tuner import Entry


def compare(loop_path: LoopPath, json: Json = False) -> None:
    """Tune by every method that applies, show the designs side by side, and recommend one."""
    from mimoloop import tuner

    loop = load_loop(loop_path)
    with showing_progress("tuning") as progress:
        entries = tuner.compare(loop, progress=progress)
    if json:
        chosen = ({"method": e.method, "reason": e.recommended} for e in entries if e.recommended)
        methods = {entry.method: _entry_document(entry) for entry in entries}
        print_json({"methods": methods, "recommendation": next(chosen, None)})
    else:
        printing.show_comparison(loop, entries)
    if not any(entry.design for entry in entries):
        raise DesignError("no method gave a design for this loop.")


def _entry_document(entry: "Entry") -> dict[str, object]:
    if entry.design is None or entry.scores is None:
        return {"refusal": entry.refusal}
    return asdict(entry.scores) | {"controller": controller_document(entry.design.controller)}
