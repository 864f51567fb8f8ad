"""The commands that change a running loop's files, list those changes, and undo one."""

import datetime
from dataclasses import asdict
from typing import Annotated

import typer

from mimoloop.cli.options import Json, LoopPath, StateDir, state_folder
from mimoloop.cli.output.progress import showing_progress
from mimoloop.cli.output.terminal import print_json, say
from mimoloop.errors import InputError
from mimoloop.runtime.changing import Outcome, restart_loop
from mimoloop.runtime.rollback import roll_back
from mimoloop.runtime.storage.versions import Occasion, read_history

_By = Annotated[
    str | None, typer.Option(metavar="NAME", help="Who makes the change. Default: your login.")
]
_Reason = Annotated[str, typer.Option(metavar="TEXT", help="Why, for the history.")]


def restart(
    loop_path: LoopPath, state_dir: StateDir = None, by: _By = None, reason: _Reason = ""
) -> None:
    """Have a running loop take up its files and the installed code anew, without a stop."""
    folder = state_folder(loop_path, state_dir)
    with showing_progress("waiting for the restart"):
        outcome = restart_loop(loop_path, folder, by=by, reason=reason)
    _show(outcome, f"Restarted: process {outcome.pid} runs the new files.")


def rollback(
    loop_path: LoopPath,
    state_dir: StateDir = None,
    to: Annotated[
        int | None, typer.Option(metavar="N", help="A version in `history`. Default: the last.")
    ] = None,
    by: _By = None,
    reason: _Reason = "",
) -> None:
    """Put the loop file and the controller file back as they were, and restart on them."""
    folder = state_folder(loop_path, state_dir)
    with showing_progress("rolling back"):
        outcome = roll_back(loop_path, folder, to=to, by=by, reason=reason)
    state = f"process {outcome.pid} runs them" if outcome.pid else "the loop is not running"
    _show(outcome, f"Rolled back: the files are those of version {outcome.restored}, and {state}.")


def history(loop_path: LoopPath, state_dir: StateDir = None, json: Json = False) -> None:
    """List each version of the two files that has run: when, by whom, why, and what it changed."""
    versions = read_history(folder := state_folder(loop_path, state_dir))
    if not folder.is_dir():
        raise InputError(str(folder), "", "is no state folder", "Name the folder that `run` uses.")
    if json:
        print_json({"versions": [asdict(each) | {"folder": str(each.folder)} for each in versions]})
        return
    for each in versions:
        time = datetime.datetime.fromtimestamp(each.unix_time).astimezone()
        who = Occasion(each.how, each.by, each.reason).signature
        say(f"Version {each.number}, {time:%Y-%m-%d %H:%M:%S %z}: {each.how}{who}", "bold")
        for line in (*(f"changed: {change}" for change in each.changes), each.approval):
            say(f"  {line}")
    if versions:
        say(f"Their files are in {versions[-1].folder.parent}.")
    else:
        say("No version is kept yet. The next start or restart keeps the first.")


def _show(outcome: Outcome, heading: str) -> None:
    for warning in outcome.warnings:
        say(f"Warning: {warning}.", "yellow")
    say(heading)
    for note in outcome.notes:
        say(f"  {note}")
