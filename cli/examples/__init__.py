"""The bundled loop files."""

from pathlib import Path

from mimoloop.errors import InputError, suggestion


def example_path(name: str) -> Path:
    """The loop file of an example."""
    paths = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}
    if name not in paths:
        raise InputError("EXAMPLE", "", f"there is no example {name!r}", suggestion(name, paths))
    return paths[name]
