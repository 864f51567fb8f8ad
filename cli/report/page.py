"""Filling a report's template."""

import datetime
from importlib.metadata import version

import jinja2

from mimoloop.config.controller_file import gains_fingerprint
from mimoloop.config.loop import Loop
from mimoloop.control.controller import Controller


def render(
    template: str, loop: Loop | None, controller: Controller | None, **content: object
) -> str:
    """The page, with its heading and its line to sign on. All text is escaped.

    Without a loop, the content gives a `heading`.
    """
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mimoloop.cli.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(
        loop=loop,
        gains_fingerprint=controller and gains_fingerprint(controller),
        version=version("mimoloop"),
        date=datetime.date.today().isoformat(),
        **content,
    )
