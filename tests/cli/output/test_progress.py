"""The progress of work that waits for a line on stdin before each of its stages."""

import os
import pty
import re
import select
import sys
from subprocess import PIPE

from support.commands import background

WORK = """
import logging, sys
from mimoloop.cli.output.progress import showing_progress
from mimoloop.cli.output.terminal import logging_to_stderr
with logging_to_stderr(), showing_progress("starting") as progress:
    for line in sys.stdin:
        logging.getLogger("mimoloop").warning(line[1:]) if line[0] == "!" else progress(line)
print("result")
"""
CONTROL = re.compile(r"\x1b\[[\d;?]*[a-zA-Z]")


def working(**streams):
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "60"}
    return background(sys.executable, "-c", WORK, stdin=PIPE, env=environment, **streams)


def tell(work, *stages):
    print(*stages, sep="\n", file=work.stdin, flush=True)


def test_the_log_has_each_kind_of_stage_once_and_goes_on_while_nothing_is_told():
    with working() as work:
        rounds = [f"round {n}: cost {0.5**n:.3g}" for n in range(1, 99)]
        tell(work, *rounds, *(f"verifying ({n} of 9)" for n in range(8)))
        lines = (line.split(" ", 2)[2] for line in work.stderr)
        assert [next(lines) for _ in range(3)] == [
            "round 1: cost 0.5\n",
            "verifying (0 of 9)\n",
            "verifying (7 of 9)\n",
        ]
        assert work.communicate()[0] == "result\n"


def test_a_terminal_has_one_line_that_is_redrawn_below_the_log_and_then_erased():
    screen, terminal = pty.openpty()
    seen = b""

    def shown(text):
        nonlocal seen
        while text not in (plain := CONTROL.sub("", seen.decode(errors="ignore"))):
            assert select.select([screen], [], [], 60)[0], seen
            seen += os.read(screen, 4096)
        return next(line for line in plain.splitlines() if text in line)

    with working(stdout=terminal, stderr=terminal) as work:
        assert re.fullmatch(r"━{20} 0:\d\d starting *", shown("starting"))
        tell(work, "[b]verifying (3 of 4)")
        assert "[b]verifying (3 of 4)" in shown("(3 of 4)")
        tell(work, "a long stage " * 20)
        assert len(shown("…")) == 60
        assert b"\n" not in seen
        tell(work, "!take care")
        assert "━" not in shown("warning: take care")
        work.stdin.close()
        shown("result")
    assert b"\x1b[?25h\r\x1b[1A\x1b[2Kresult" in seen  # the cursor is back, and the bar is gone
    os.close(screen)
    os.close(terminal)
