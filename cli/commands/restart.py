"""The restart command."""

from mimoloop.cli.options import LoopPath, StateDir, state_folder
from mimoloop.cli.output.printing import warn
from mimoloop.cli.output.progress import showing_progress
from mimoloop.cli.output.terminal import say
from mimoloop.cli.restarting import restart_run


def restart(loop_path: LoopPath, state_dir: StateDir = None) -> None:
    """Have a running loop take up its files and the installed code anew, without a stop."""
    with showing_progress("waiting for the restart"):
        pid, warnings, changes = restart_run(state_folder(loop_path, state_dir))
    warn(warnings)
    say(f"Restarted: process {pid} runs the new files.")
    for change in changes:
        say(f"  {change}")
