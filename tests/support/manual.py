"""The manual's examples, run as a reader would run them: a page from top to bottom, in one shell.

A `text` block shows output of the `sh` or `python` block before it. Its lines must all appear, in
order. A line of `...` stands for any lines, `…` for any text, and numbers may differ by 2 %.
"""

import os
import re
import signal
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from support.commands import free_port

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
NUMBER = r"-?\d+(?:\.\d+)?"
DIVIDER = "=== the end of an example ==="

# On a busy machine a program may need longer to start than the manual gives it.
PATIENT_SLEEP = """sleep() {
  command sleep "$1"
  until grep -q served plant.log && { test ! -e run.log || grep -q " mode " run.log; }
  do command sleep 0.2; done
}"""


class Example(NamedTuple):
    language: str
    code: str
    shown: str

    @property
    def script(self):
        if self.language == "sh":
            return self.code
        runner = "python -m pytest -q" if "def test_" in self.code else "python"
        return f"cat > test_example.py <<'PYTHON'\n{self.code}PYTHON\n{runner} test_example.py\n"


def examples(page):
    pattern = r"^```(sh|python)\n(.*?)^```\n(?:```text\n(.*?)^```)?"
    found = re.findall(pattern, PAGES[page].read_text(), re.S | re.M)
    return [Example(*parts) for parts in found]


def run(chosen, folder, programs):
    """Each example's output. The only changes are free ports on loopback, and the patient sleep."""
    port, page_port = free_port(), free_port()
    script = f"\necho; echo '{DIVIDER}'\n".join(each.script for each in chosen)
    script = re.sub(r"(?m)^mimoloop serve", rf"sed -i s/:5020/:{port}/ *.toml\n\g<0>", script)
    script = script.replace("127.0.0.1:5020", f"127.0.0.1:{port}")
    script = re.sub(r"127.0.0.1:8080|0.0.0.0:8443", f"127.0.0.1:{page_port}", script)
    with (folder / "output").open("w") as output:
        shell = subprocess.Popen(
            ["bash", "-e", "-c", f"{PATIENT_SLEEP}\n{script}"],
            **{"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output},
            cwd=folder,
            env=os.environ | {"PATH": f"{programs}:{os.environ['PATH']}"},
            start_new_session=True,
        )
    try:
        shell.wait(timeout=240)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    text = (folder / "output").read_text()
    assert shell.returncode == 0, text
    return text.split(DIVIDER)


def check(chosen, outputs):
    for example, output in zip(chosen, outputs, strict=True):
        assert not (line := first_missing(example.shown, output)), f"{line!r} is not in\n{output}"


def first_missing(shown, output):
    printed = iter(output.splitlines())
    wanted = (line for line in shown.splitlines() if line.strip(" .─"))
    return next((line for line in wanted if not any(_same(line, each) for each in printed)), "")


def _same(shown, printed):
    parts = re.split(f"({NUMBER})", shown)
    texts = (re.escape(text).replace("…", ".*") for text in parts[::2])
    pattern = f"({NUMBER})".join(re.sub(r"(\\ )+", r"\\s*", text) for text in texts)
    match = re.fullmatch(rf"\s*{pattern}\s*", printed)
    return match is not None and all(
        abs(float(a) - float(b)) <= 0.02 * abs(float(a))
        for a, b in zip(parts[1::2], match.groups(), strict=True)
    )
