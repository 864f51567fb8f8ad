"""Reading text as editors really save it, and writing files whole or not at all."""

import json
import logging
import os
import re
import secrets
import shutil
import unicodedata
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import TextIO

from mimoloop.errors import InputError

MAX_FILE_BYTES = 2_000_000

_log = logging.getLogger(__name__)


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    """The content of a file; by default of a size that a person might write."""
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size  # zero for a pipe
            data = b"" if size > limit else file.read(size or limit + 1)
    except OSError as error:
        problem = f"cannot be read ({error.strerror})"
        raise InputError(str(path), "", problem, "Check the path.") from None
    if max(size, len(data)) > limit:
        problem = f"is larger than the limit of {limit // 10**6} MB"
        raise InputError(str(path), "", problem, "Check that this is the right file.")
    return data


def read_text(path: Path) -> str:
    """The file's text with plain newlines, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    return decoded(read_bytes(path), path)


def decoded(data: bytes, path: Path, quiet: bool = False) -> str:
    """The same, from the file's content. A code page is warned of, unless it is to be `quiet`."""
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = _not_unicode(data, path, quiet)
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _not_unicode(data: bytes, path: Path, quiet: bool) -> str:
    from bs4.dammit import UnicodeDammit  # slow to import, and seldom needed

    # A fixed order, since a guess by statistics can turn °C into other letters.
    read = UnicodeDammit(data, user_encodings=[json.detect_encoding(data), "windows-1252"])
    text, encoding = read.unicode_markup or "", str(read.original_encoding).title()
    if text and read.contains_replacement_characters:
        raise InputError(str(path), "", "is not text in a known encoding", "Save it as UTF-8.")
    if not (quiet or encoding.startswith("Utf")):
        remedy = "If a name or a unit looks wrong, save it as UTF-8."
        _log.warning("%s is not UTF-8, so it is read as %s. %s", path, encoding, remedy)
    return text


def syntax_error(source: str, text: str, language: str, error: Exception, rules: str) -> InputError:
    """A parser's complaint, naming the pasted look-alike character if that is what it met."""
    remedy = f"Correct it there. {rules}"
    if place := re.search(r"line (\d+),? column (\d+)", str(error)):
        line = "".join(text.split("\n")[int(place[1]) - 1 :][:1])
        if not (found := line[int(place[2]) - 1 :][:1]).isascii():
            name = unicodedata.name(found, "character").lower()
            remedy = f"Replace the {name} there with a plain one, or put the text in quotes."
    return InputError(source, "", f"is not valid {language}: {error}", remedy)


def as_text(cell: str) -> str:
    """A CSV cell that a spreadsheet will not take for a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@")) else cell


def is_file(path: Path) -> bool:
    """Unlike `Path.is_file`, this never raises."""
    return os.path.isfile(path)  # noqa: PTH113


def free_name(path: Path, ending: str) -> Path:
    """The path with a further ending, in which {} is the first number that is not taken."""
    names = (path.with_name(f"{path.name}.{ending.format(number)}") for number in count(1))
    return next(name for name in names if not os.path.lexists(name))


def back_up(path: Path) -> None:
    """Copy a file that is about to be replaced to NAME.1.bak, or the next free number."""
    if not is_file(path):
        return
    copy = free_name(path, "{}.bak")
    try:
        shutil.copy2(path, copy)
    except OSError as error:
        problem = f"exists, and no copy of it can be kept ({error.strerror})"
        raise InputError(str(path), "", problem, "Name another file.") from None
    _log.info("the old %s is kept as %s", path, copy)


def create_file(path: Path, data: bytes, mode: int) -> None:
    """A new file, whole or not at all, with these permissions from its first moment."""
    try:
        with ExitStack() as undo:
            with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                undo.callback(path.unlink)
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            undo.pop_all()
    except OSError as error:
        problem = f"cannot be written ({error.strerror})"
        remedy = "Make room, or choose another folder."
        raise InputError(str(path), "", problem, remedy) from None


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """A file that replaces `path` only once it is complete and on the disk."""
    target = path.resolve()
    draft = target.with_name(f".mimoloop-{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("x", encoding="utf-8", newline="") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
            with suppress(OSError, AttributeError):  # only root may, and Windows has no owners
                os.chown(draft, target.stat().st_uid, target.stat().st_gid)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    with suppress(OSError):  # Windows cannot open a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)  # or a power cut could bring the old file back
        finally:
            os.close(folder)


def replace_bytes(path: Path, data: bytes) -> None:
    """The same, for content that must stay just as it is."""
    with replacing(path) as file:
        file.buffer.write(data)


@contextmanager
def writing(path: Path) -> Iterator[TextIO]:
    """A command's output: replaced whole or not at all, with a failure as an `InputError`."""
    try:
        stream = path.match("/dev/std*") or path.match("/dev/fd/*")
        if stream or (path.exists() and not path.is_file()):  # these are never replaced
            with path.open("a", encoding="utf-8", newline="") as file:
                yield file
            return
        with replacing(path) as file:
            yield file
    except OSError as error:
        problem = f"cannot be written ({error.strerror})"
        remedy = "Name a file in a folder that exists, is writable and has room."
        raise InputError(str(path), "", problem, remedy) from None
