"""An FMU's archive, and the compiled code in it. This is all that imports FMPy."""

import os
import shutil
import zipfile
from collections.abc import Callable
from contextlib import suppress
from ctypes import byref
from functools import cache
from pathlib import Path
from typing import Any

from mimoloop.errors import InputError
from mimoloop.files import is_file

try:
    import fmpy
    from fmpy import fmi2, fmi3
    from fmpy.fmi1 import FMICallException
except ImportError:
    remedy = "Install the extra for them: `pip install '.[fmu]'` in a clone."
    raise InputError("[simulation] model", "", "an FMU needs FMPy", remedy) from None

MAX_UNPACKED_BYTES = 2_000_000_000

RefusedCall: type[Exception] = FMICallException

_EXPORT = "Export it for co-simulation, in FMI 2 or 3."


class FmuCode:
    """Unpacks it into that folder, and refuses one that cannot run here."""

    def __init__(self, path: Path, folder: Path) -> None:
        self.source, self._folder = str(path), folder
        self.description = _unpacked(path, folder)
        self.is_fmi2: bool = self.description.fmiVersion.startswith("2")
        platform = fmpy.platform if self.is_fmi2 else fmpy.platform_tuple
        name = self.description.coSimulation.modelIdentifier + fmpy.sharedLibraryExtension
        self._library: Path = folder / "binaries" / platform / name
        self._require_the_library()
        self._copies, self._idle = 0, list[Any]()

    def instantiate(self) -> tuple[Any, Callable[[], None]]:
        """FMPy's object with a new instance in it, and what frees that.

        Each that is alive has its own copy of the code. Whatever they claim, many FMUs share memory
        among their instances: OpenModelica's crash once another has been freed. No instance is ever
        reset, since some refuse that, and Dymola 2022x's abort after many resets.
        """
        try:
            fmu = self._idle.pop() if self._idle else self._loaded()
            fmu.instantiate(**{"callbacks": _callbacks()} if self.is_fmi2 else {"logMessage": _log})
        except Exception as error:
            cause = str(error).replace(f"{self._folder}{os.sep}", "").rstrip(".")
            remedy = "Install the libraries or the tool that it needs, or export it to stand alone."
            raise InputError(self.source, "", f"cannot be started: {cause}", remedy) from None

        def free() -> None:  # its library stays loaded, since many do not survive being unloaded
            (fmu.fmi2FreeInstance if self.is_fmi2 else fmu.fmi3FreeInstance)(fmu.component)
            self._idle.append(fmu)

        return fmu, free

    def _loaded(self) -> Any:
        library = self._library
        if self._copies:
            library = library.with_stem(f"{library.stem}-{self._copies}")
            shutil.copy(self._library, library)
        self._copies += 1
        return (fmi2.FMU2Slave if self.is_fmi2 else fmi3.FMU3Slave)(
            guid=self.description.guid,
            modelIdentifier=self.description.coSimulation.modelIdentifier,
            unzipDirectory=str(self._folder),
            libraryPath=str(library),
            requireFunctions=False,
        )

    def _require_the_library(self) -> None:
        if self._library.is_file():
            return
        here = self._library.parent
        if beside := ", ".join(sorted(each.name for each in here.glob("*"))[:5]):
            wanted = self._library.relative_to(self._folder).as_posix()
            problem = f"lacks {wanted}, which its description names: that folder has {beside}"
            remedy = "Export it again, or give the library the name of its modelIdentifier."
            raise InputError(self.source, "", problem, remedy)
        others = ", ".join(sorted({each.parent.name for each in here.parent.glob("*/*")}))
        problem = f"is for another platform: it has code for {others}"
        problem = problem if others else "has no compiled code"
        raise InputError(self.source, "", problem, f"Export it for this platform, {here.name}.")


def _log(*parts: Any) -> None:
    os.write(2, (parts[-1] or b"") + b"\n")


@cache
def _callbacks() -> Any:
    """One set for all instances of FMI 2, which is never freed.

    FMPy's proxy, which fills in a message's arguments, keeps a single pointer: to the logger that
    it was last given. Every instance logs through that, so it must outlive them all.
    """
    callbacks = fmi2.fmi2CallbackFunctions(
        logger=fmi2.fmi2CallbackLoggerTYPE(_log),
        allocateMemory=fmi2.defaultCallbacks.allocateMemory,
        freeMemory=fmi2.defaultCallbacks.freeMemory,
    )
    with suppress(OSError):  # it is not built for every platform
        from fmpy.logging import addLoggerProxy

        addLoggerProxy(byref(callbacks))
    return callbacks


def _unpacked(path: Path, folder: Path) -> Any:
    """Its description, once it is found to be an FMU of a kind that can be used."""
    source = str(path)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
                problem = f"unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**9} GB"
                raise InputError(source, "", problem, "Check that this is the right file.")
            archive.extractall(folder)
        description = fmpy.read_model_description(folder, validate=False)
    except InputError:
        raise
    except Exception as error:
        if not is_file(path) or isinstance(error, PermissionError):
            problem = f"cannot be read ({getattr(error, 'strerror', error)})"
            raise InputError(source, "", problem, "Check the path.") from None
        problem = f"is no FMU, or a damaged one ({type(error).__name__})"
        raise InputError(source, "", problem, _EXPORT) from None
    if description.fmiVersion[0] not in "23":
        raise InputError(source, "", f"is for FMI {description.fmiVersion}", _EXPORT)
    if description.coSimulation is None:
        raise InputError(source, "", "is for model exchange alone", _EXPORT)
    for each in folder.rglob("*"):  # a zip does not keep the right to execute
        with suppress(OSError):
            each.chmod(0o700)
    return description
