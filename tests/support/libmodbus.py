"""A plant behind a Modbus server that shares no code with ours."""

import shutil
import subprocess
from pathlib import Path

PLANT = Path(__file__).with_name("libmodbus_plant.c")


def installed():
    return shutil.which("cc") and Path("/usr/include/modbus/modbus.h").exists()


def compiled(folder, source=PLANT):
    subprocess.run(["cc", "-o", folder / "plant", source, "-lmodbus", "-lm"], check=True)
    return folder / "plant"
