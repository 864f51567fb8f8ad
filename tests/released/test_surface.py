"""A program written against a release must keep working. `python test_surface.py` lists today's.

Each line of surface.txt is a name, then the arguments that it takes. Those that it needs end in !,
and those after * go by keyword. A command's arguments are its parameters and flags.
"""

import dataclasses
import enum
import importlib
import inspect
import re
from pathlib import Path

import typer.main

from mimoloop.cli.app import app
from mimoloop.runtime.page.routes import Routes

HERE = Path(__file__).parent
MANUAL = (HERE.parents[1] / "docs" / "python.md").read_text()
PACKAGES = dict(re.findall(r"^\| `(mimoloop[\w.]*)` \|(.*)", MANUAL, re.M))
BUILT_BY_USERS = "ControlLaw InputError NonlinearPlant Reading Record Runtime Sample Supervisor"
BUILT_BY_USERS += " VirtualPlc"


def arguments(function):
    found = []
    for each in inspect.signature(function).parameters.values():
        found += ["*"] * (each.kind is each.KEYWORD_ONLY and "*" not in found)
        needed = each.default is each.empty and each.kind is not each.VAR_KEYWORD
        found += [each.name + "!" * needed] * (each.name != "self")
    return found


def python_names():
    for package in PACKAGES:
        module = importlib.import_module(package)
        for name in module.__all__:
            thing = getattr(module, name)
            called = inspect.isfunction(thing) or name in BUILT_BY_USERS.split()
            yield f"{package}.{name}", arguments(thing) if called else []
            if inspect.isclass(thing):
                members = dict(vars(thing))
                if dataclasses.is_dataclass(thing):
                    members |= dict.fromkeys(field.name for field in dataclasses.fields(thing))
                elif issubclass(thing, enum.Enum):
                    members = thing.__members__
                for key, member in sorted(members.items()):
                    if not key.startswith("_"):
                        takes = arguments(member) if inspect.isfunction(member) else []
                        yield f"{package}.{name}.{key}", takes


def surface():
    found = dict(python_names())
    for name, command in typer.main.get_command(app).commands.items():
        given = [(each.opts, "!" * each.required) for each in command.params]
        found[f"command:{name}"] = [
            *(opts[0] + needed for opts, needed in given if not opts[0].startswith("-")),
            "*",
            *(flag + needed for opts, needed in given for flag in opts if flag.startswith("-")),
        ]
    for route in Routes(None, None, HERE).app.router.routes():
        found[f"{route.method}:{route.resource.canonical}"] = []
    return found


def test_what_was_released_is_still_there_and_needs_nothing_more():
    now = surface()
    for name, *before in map(str.split, (HERE / "surface.txt").read_text().splitlines()):
        assert name in now
        assert {each for each in now[name] if each.endswith("!")} <= set(before), name
        old, new = ([each.rstrip("!") for each in given] + ["*"] for given in (before, now[name]))
        assert set(old) <= set(new), name
        assert new[: old.index("*")] == old[: old.index("*")], name


def test_the_manual_lists_each_public_name_and_each_flag():
    for package, listed in PACKAGES.items():
        assert set(re.findall(r"`(\w+)`", listed)) == set(importlib.import_module(package).__all__)
    page = (HERE.parents[1] / "docs" / "commands.md").read_text()
    for name, command in typer.main.get_command(app).commands.items():
        (row,) = re.findall(rf"^\| `{name}\b.*", page, re.M)
        for each in command.params:
            if each.opts[0].startswith("-") and each.name not in ("json", "state_dir"):
                assert any(flag in row for flag in each.opts), (name, each.opts)


if __name__ == "__main__":
    for name, takes in surface().items():
        print(name, *takes)
