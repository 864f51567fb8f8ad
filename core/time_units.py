"""The units that times are given in."""

from typing import Literal

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
TimeUnit = Literal["s", "min", "h"]
