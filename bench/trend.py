"""What a day's trend costs the page's server, against reading that recording with `csv`."""

import csv
import tempfile
import time
from pathlib import Path

from mimoloop.runtime.storage.history import recorded_rows
from mimoloop.runtime.storage.rows import utc_stamp

DAY, RATE, FILES, START, SPIKE = 86_400, 20, 10, 1.79e9, 11.9
SIGNALS = ["p", "t", "air", "fuel"]
COLUMNS = [*SIGNALS, "p.setpoint", "t.setpoint"]


def record(folder: Path) -> None:
    """A day of a 2×2 loop, with a spike of one sample."""
    header = ["time", "utc", "run", "mode", *COLUMNS, *(f"{name}.quality" for name in SIGNALS)]
    rest, rows = "623.0001234,32.51234567,32.51234567,10.36,623,good,good,good,good", DAY * RATE
    for number in range(FILES):
        with (folder / f"{number + 1:06}-cycles.csv").open("w") as file:
            file.write(",".join(header) + "\n")
            for n in range(number * rows // FILES, (number + 1) * rows // FILES):
                value = SPIKE if n == 999_999 else 10.36123456
                file.write(f"{n / RATE},{utc_stamp(START + n / RATE)},1,auto,{value},{rest}\n")


def main() -> None:
    """In processor time."""
    with tempfile.TemporaryDirectory() as name:
        record(folder := Path(name))
        size, began = sum(path.stat().st_size for path in folder.iterdir()), time.process_time()
        for path in folder.iterdir():
            with path.open() as file:
                sum(1 for _ in csv.reader(file))
        plain = time.process_time() - began
        for look in ("first", "second"):
            began = time.process_time()
            peak = max(row[1] or 0 for row in recorded_rows(folder, COLUMNS, START, DAY / 2000))
            took = time.process_time() - began
            print(
                f"the {look} look at {size / 1e6:.0f} MB: {took:.2f} s, {took / plain:.3f} times "
                f"csv.reader's; its peak is {peak:g}, and the true one {SPIKE:g}"
            )


if __name__ == "__main__":
    main()
