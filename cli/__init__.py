"""The `mimoloop` command."""

from mimoloop.cli.app import main

__all__ = ["main"]
