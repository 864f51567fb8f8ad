"""Rule 7, the way out: write the safe values if the PLC permits it, and say that the run has ended.

No step has a fixed time. Each takes what its link needs, which the link's own time-outs bound.
"""

import asyncio
from itertools import count

from mimoloop.config.loop import Loop
from mimoloop.config.points import PERMIT
from mimoloop.deadlines import end_within
from mimoloop.device import Sample, unanswered
from mimoloop.errors import DeviceError
from mimoloop.runtime.cycle import attempt
from mimoloop.runtime.links import NO_PERMIT, TimeLimitedDevice, longest_call_seconds
from mimoloop.runtime.supervisor import Supervisor
from mimoloop.runtime.supervisor.contact import Restart, Stage
from mimoloop.runtime.supervisor.modes import Mode
from mimoloop.runtime.supervisor.permit import Permit, is_answer

_ATTEMPTS = 3  # at the least: on the connection as it is, on a new one, and a retry
_RETRY_TIMEOUTS = 6  # an RTU unit that has been silent is not asked again for four
_RETRY_SECONDS = (1.0, 3.0)  # at the least: for a device of the user's own, and for a driver
_PAUSE_SECONDS = 0.05
_LAST_READ_SECONDS = 0.3
_LEFT_ALONE = "the PLC has the actuators, so they were left alone"


def longest_stop_seconds(loop: Loop) -> float:
    """After which a stop gives up. Only a device that hangs makes it take this long."""
    return _retry_seconds(loop) + (2 * _ATTEMPTS + 1) * longest_call_seconds(loop)


async def end_last_cycle(control: asyncio.Task[None], links: TimeLimitedDevice) -> None:
    """A read under way is soon given up. A move is seen out, lest it land after `safe`."""
    try:
        await asyncio.wait([control], timeout=_LAST_READ_SECONDS)
        while links.moving and not control.done():
            await asyncio.wait([control], timeout=_PAUSE_SECONDS)
    finally:
        await end_within(control, 0)


async def shut_down(loop: Loop, supervisor: Supervisor, links: TimeLimitedDevice) -> str:
    """Tell how the actuators were left. Raises `DeviceError` if that is not as it should be."""
    contact = supervisor.engine.contact
    if contact.restart is Restart.TRACKING:
        return _LEFT_ALONE
    if contact.stage is Stage.AWAITED and not supervisor.engine.has_actuators:
        if other := links.sign_of_another_run():
            raise DeviceError(f"the actuators were left alone: {other}.")
        cause = supervisor.fault or "the device has not answered"
        raise DeviceError(f"nothing was ever controlled: {cause}. Check the devices.")
    what = "safe outputs" if supervisor.leaves_safe else "starting outputs"
    failure, second_master = "the device did not answer in time", ""

    async def make_safe() -> str:
        nonlocal failure, second_master
        clock = asyncio.get_running_loop().time
        keep_trying_until = clock() + _retry_seconds(loop)
        for number in count(1):
            is_last = number >= _ATTEMPTS and clock() >= keep_trying_until  # when no unit rests
            sample = await _probe(links, actuators=number > 1)
            if second_master := links.sign_of_another_run():
                break
            if supervisor.mode is Mode.TRACKING or contact.permit.state is Permit.WITHDRAWN:
                return _LEFT_ALONE
            permit = sample.readings.get(PERMIT)
            unread = contact.permit.is_read and not is_answer(permit)
            cause = sample.link_failure or (permit and permit.cause)
            if unread and number == 1:  # the last answer stands only after a second try
                failure = cause or failure
                continue
            if not (outputs := supervisor.safe_writes().outputs) and supervisor.permitted:
                return _all_hold(what, supervisor)
            refusal = await attempt(supervisor.safe_writes(), links) if outputs else NO_PERMIT
            if not refusal:
                values = ", ".join(f"{name} = {value:g}" for name, value in outputs.items())
                stuck = ", ".join(name for name in supervisor.not_following if name in outputs)
                return f"{what}: {values}" + f"; but {stuck} was not following" * bool(stuck)
            failure = f"{cause}; {refusal}" if cause and refusal == NO_PERMIT else cause or refusal
            if is_last:
                break
            await asyncio.sleep(_PAUSE_SECONDS)
        return ""

    ended = await end_within(safe := asyncio.create_task(make_safe()), longest_stop_seconds(loop))
    if second_master:
        raise DeviceError(f"the actuators were left alone: {second_master}.")
    await end_within(
        asyncio.create_task(_say_farewell(supervisor, links)), longest_call_seconds(loop)
    )
    if not (ended and safe.result()):
        raise DeviceError(f"the {what} were NOT written: {failure}. Check the actuators now.")
    return safe.result()


async def _say_farewell(supervisor: Supervisor, links: TimeLimitedDevice) -> None:
    farewell = supervisor.farewell()
    if farewell.outputs and not supervisor.permitted:
        # The status may share an array with actuators, which must be left as the PLC has set them.
        await _probe(links, actuators=True)
    await attempt(farewell, links)


async def _probe(links: TimeLimitedDevice, actuators: bool) -> Sample:
    """A device of the user's own may raise anything in a read, and still take a write."""
    try:
        return await links.probe(actuators)
    except Exception as error:
        return unanswered([PERMIT], f"reading the device raised {error!r:.200}")


def _all_hold(what: str, supervisor: Supervisor) -> str:
    readings = supervisor.sample.readings
    if lost := Sample({n: readings[n] for n in supervisor.owners if n in readings}).link_failure:
        raise DeviceError(f"the actuators' state is unknown: {lost}. Check them now.")
    return f"{what}: all hold"


def _retry_seconds(loop: Loop) -> float:
    """For which a device that is busy, or is connecting anew, is tried again."""
    each = (
        _RETRY_TIMEOUTS * loop.timeout_seconds(name) + settings.handshake_seconds
        for name, settings in loop.devices.items()
    )
    return max([_RETRY_SECONDS[bool(loop.devices)], *each])
