"""A full disk: the room that is kept for it, and telling it from other obstacles."""

import errno
import json
import os
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from mimoloop.files import replacing

_RESERVE_BYTES = 32_768
_DISK_FAULTS = {"ENOSPC", "EDQUOT", "EFBIG", "EROFS", "EIO"}  # and not a wrong path or user


def is_disk_fault(error: OSError) -> bool:
    """Whether the disk is full, or has failed."""
    return errno.errorcode.get(error.errno or 0) in _DISK_FAULTS


def disk_trouble(folder: Path) -> str:
    """What is wrong with this folder's disk; empty if it takes a file, or we may not try."""
    try:
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(b"?")
    except OSError as error:
        return f"its disk cannot be written ({error.strerror})" * is_disk_fault(error)
    return ""


def save_vital(path: Path, keys: Mapping[str, object]) -> None:
    """Replace a small file that a full disk must not stop, with room that is kept in reserve."""
    reserve = path.with_name("reserve")

    def write() -> None:
        with replacing(path) as file:
            file.write(json.dumps(keys, indent=2) + "\n")

    try:
        write()
    except OSError:
        reserve.unlink(missing_ok=True)
        write()
    finally:
        with suppress(OSError):
            if not reserve.exists() or reserve.stat().st_size < _RESERVE_BYTES:
                with reserve.open("ab", buffering=0) as file:  # and no file system can compress it
                    file.write(os.urandom(_RESERVE_BYTES - file.tell()))
