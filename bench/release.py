"""The last release, which a benchmark runs beside today's code to give a ratio."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

RELEASE = "0d5f096"

_REPOSITORY = Path(__file__).parents[1]
_SUBPACKAGES = ("cli", "drivers", "runtime", "sim", "tuner")


@contextmanager
def released() -> Iterator[dict[str, str]]:
    """The environment in which a subprocess, such as `mimoloop`, runs the release's code."""
    with TemporaryDirectory() as site:
        for tree in ([f"{RELEASE}:core"], [RELEASE, *_SUBPACKAGES]):
            archive = ["git", "-C", _REPOSITORY, "archive", "--prefix=mimoloop/", *tree]
            subprocess.run(["tar", "-xC", site], input=subprocess.check_output(archive), check=True)
        yield os.environ | {"PYTHONPATH": site}
