"""The `mimoloop` command. Each command is a thin wrapper on a public function.

app.py       the list of commands, and exit codes
commands/    one module for each, named after it
options.py   the flags that they share; data_options.py has those for data and spans
approving.py --approve
output/      tables, JSON and the live view, for a terminal
report/      HTML reports
examples/    the loop files of `init` and `demo`
edge.py      what an edge install lacks
signals.py   Ctrl-C, SIGTERM, SIGUSR1 and SIGUSR2; early_signals.py keeps those that come too soon
endings.py   how a command ends, other than by its own result or error
memory.py    the end of one that runs out of memory
restarting.py  new code and files in the place of a run
realtime.py  --priority and --cpu
systemd.py   sd_notify, and systemd's watchdog
"""

import gc
import sys

from mimoloop.cli import early_signals
from mimoloop.cli.memory import reporting_a_lack_of_memory

__all__ = ["main"]


def main() -> None:
    """Run the command in `sys.argv`, and exit."""
    if sys.argv[1:2] == ["run"]:
        early_signals.keep()
        gc.disable()  # until the first cycle, which a restart is waiting for
    with reporting_a_lack_of_memory():
        from mimoloop.cli import app

        app.main()
