"""--approve, which `analyze` and `accept` share."""

import logging
from typing import TYPE_CHECKING

from mimoloop.cli.output.progress import showing_progress
from mimoloop.config.approval import approval_of
from mimoloop.config.controller_file import controller_document, load_controller, save_controller
from mimoloop.config.loop import Loop
from mimoloop.control.controller import Controller
from mimoloop.errors import DesignError, InputError

if TYPE_CHECKING:
    from mimoloop.sim import Acceptance

_log = logging.getLogger(__name__)


def record_verdict(loop: Loop, controller: Controller, tried: "Acceptance | None" = None) -> None:
    """In the file from which the controller was read, unless that has changed meanwhile."""
    from mimoloop.tuner import approve

    path = controller.source
    with showing_progress("verifying, for the record") as progress:
        approved = approve(loop, controller, tried, progress)
    if controller_document(load_controller(path)) != controller_document(controller):
        problem = "was changed while it was being judged, so nothing is recorded"
        raise InputError(path, "", problem, "Give the command again.")
    save_controller(approved, path)
    state, reason = approval_of(loop, approved)
    _log.info("recorded in %s: %s", path, reason)
    if tried is not None and tried.passed and state != "accepted":
        raise DesignError(f"the scenarios passed, but {reason}. See `mimoloop analyze`.")
