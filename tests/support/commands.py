"""The command line: in this process for speed, or in one of its own."""

import io
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

import pytest

from mimoloop.cli import main

PROGRAM = Path(sys.executable).with_name("mimoloop")


def mimoloop(*arguments):
    """Any exception other than an exit, which a user would see as a traceback, fails the test."""
    out, err = io.StringIO(), io.StringIO()
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(out), redirect_stderr(err):
        patch.setattr(sys, "argv", ["mimoloop", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit_info:
            main()
    code = exit_info.value.code
    return subprocess.CompletedProcess(arguments, code, out.getvalue(), err.getvalue())


@contextmanager
def background(*command, **options):
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*map(str, command)], text=True, **pipes | options) as process:
        watchdog = threading.Timer(90, process.kill)  # so that a test that waits for it fails
        watchdog.start()
        try:
            yield process
        finally:
            watchdog.cancel()
            process.kill()


def wait_for(stream, text):
    seen = ""
    for line in stream:
        seen += line
        if text in line:
            return line
    pytest.fail(f"the output ended without {text!r}:\n{seen}")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]
