"""The asyncio loop that controls a plant, and leaves it safe however it ends."""

import asyncio
import logging
import math
import os
import random
import time
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from mimoloop.config.approval import approval_of, require_approval
from mimoloop.config.controller_file import controller_in, gains_fingerprint
from mimoloop.config.loop import Loop
from mimoloop.control.controller import Controller
from mimoloop.device import Device
from mimoloop.errors import DeviceError, InputError
from mimoloop.files import decoded, read_bytes
from mimoloop.runtime.annunciator import Annunciator
from mimoloop.runtime.cycle import Cycle, run_cycle
from mimoloop.runtime.links import TimeLimitedDevice
from mimoloop.runtime.preflight import (
    check_device,
    check_fit_to_run,
    warn_of_gains,
    warn_without_handover,
    what_is_known,
)
from mimoloop.runtime.restart import Handoff
from mimoloop.runtime.shutdown import end_last_cycle, shut_down
from mimoloop.runtime.storage.folder import StateFolder, StopProgress
from mimoloop.runtime.storage.versions import Files, Occasion
from mimoloop.runtime.supervisor import Supervisor
from mimoloop.runtime.supervisor.contact import Restart, Stage
from mimoloop.runtime.supervisor.coverage import detuning_not_kept
from mimoloop.runtime.supervisor.events import Event
from mimoloop.runtime.supervisor.modes import IN_CONTROL, Mode
from mimoloop.runtime.supervisor.snapshot import Snapshot, snapshot_of, take_up
from mimoloop.runtime.timing import CycleClock, DeadlineTimer

_OVERRUN_WARNING_SECONDS = 60.0
_CLOCK_STEP_SECONDS = 2.0
_RECENT_EVENTS = 20
_FIRST_HEARTBEATS = 30_000
_RESTART_SECONDS = 2.0  # which a restart takes at most
_HAND_OVER_CYCLES = 10  # among which one must be good

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunSummary:
    """How a run went. `skipped_cycles` were due while an earlier one was still under way."""

    cycles: int
    skipped_cycles: int
    mode: Mode
    trip_reason: str


class Runtime:
    """Controls a plant through a device, once. Give commands to `supervisor`, in its event loop.

    With a `state_dir`, set points and a trip outlast the run, and every cycle is recorded there.
    A test that moves the set points only for a while turns off `save_setpoints`.
    `speed` is for a virtual PLC: above one it shortens the period, to keep pace with that.
    Without a controller it stays in manual. Unless it is in `shadow` or for a virtual PLC, it
    refuses gains that are less than the loop's `require`. `handoff` is the command line's.
    """

    def __init__(
        self,
        loop: Loop,
        controller: Controller | None,
        device: Device,
        *,
        auto: bool = False,
        shadow: bool = False,
        state_dir: str | os.PathLike[str] | None = None,
        save_setpoints: bool = True,
        speed: float | None = None,
        handoff: Handoff | None = None,
    ) -> None:
        self.supervisor = Supervisor(loop, controller, auto=auto, shadow=shadow)
        is_virtual, speed = speed is not None, 1.0 if speed is None else speed
        contact = self.supervisor.engine.contact
        contact.permit.timeout *= speed  # a link is no quicker for it
        self._loop = loop
        self._period, self._origin = loop.seconds(loop.sample_time) / speed, 0.0
        self._stopping = asyncio.Event()
        self._timer: DeadlineTimer | None = None
        self._next: asyncio.Future[Cycle | None] | None = None
        self._cycles = self._skipped = 0
        self._clock_offset: float | None = None
        self._shadow = shadow
        self._recent: deque[tuple[float, Event]] = deque(maxlen=_RECENT_EVENTS)
        self._to_page: Callable[[Cycle, float, int], None] | None = None
        check_fit_to_run(loop, self._period)
        check_device(loop, device)
        if not (shadow or is_virtual):
            warn_without_handover(loop)
        self._gains = "no controller"
        if controller is not None:
            if not (shadow or is_virtual):
                require_approval(loop, controller)
            warn_of_gains(loop, controller)
            self._gains = f"{controller.source} ({gains_fingerprint(controller)})"
        handed = None if handoff is None else handoff.standing
        self._folder = (
            None
            if state_dir is None
            else StateFolder(Path(state_dir), loop, shadow, save_setpoints, handed)
        )
        self._annunciator = Annunciator(
            self._folder.marks_found if self._folder else (), handoff is not None
        )
        self._latest: tuple[Cycle, float] | None = None  # with its Unix time
        self.handoff: Handoff | None = None  # once it has handed over
        self._in_cycle, self._due = False, 0.0  # and when the next is due
        self._duration: float | None = None  # until it is known from when that counts
        self._end: asyncio.Timeout | None = None
        self._restarted_at = None if handoff is None else time.time()
        # Two runs that start together must not count alike, or neither would notice the other.
        contact.heartbeats.begin(0 if is_virtual else random.randrange(_FIRST_HEARTBEATS), False)
        self._links = TimeLimitedDevice(loop, device, self.supervisor, self._time)
        self._files: Files | None = None
        self.news: list[Event] = []  # what it has taken up, and what is new in its files
        if controller is not None:
            self._tell(what_is_known(loop, controller))
        self._take_up(self._folder.found if self._folder else handed, handoff is not None)

    def runs_on(self, files: Files, occasion: Occasion) -> int | None:
        """The command line's: keep these files as a version, tell what is new, give its number."""
        self._files, controller = files, self.supervisor.engine.regulator.sets.controller
        if self._folder is None or controller is None:
            return None
        if self._restarted_at is not None and occasion.how != "swap":
            told = f"restarted, with {self._gains}{occasion.signature}"
            told += f" ({occasion.how})" * (occasion.how != "restart")
            self._report(Event("operator" if occasion.by else "system", logging.INFO, told))
        news = self._folder.keep(files, occasion, approval_of(self._loop, controller).reason)
        self._tell(*(Event("system", logging.INFO, message) for message in news))
        return None if self._shadow else self._folder.versions.number

    def stop(self) -> None:
        """Make `run` write the safe values and return."""
        self._stopping.set()
        if self._timer is not None:
            self._timer.wake()

    async def run(
        self, duration: float | None = None, on_cycle: Callable[[Cycle], None] | None = None
    ) -> RunSummary:
        """Control until `stop`, or for `duration` seconds. `on_cycle` must not block.

        The safe values are written and the device is closed also after an exception or a
        cancellation. Raises `DeviceError` if they cannot be written. Signals are the caller's to
        handle, by calling `stop`.
        """
        if self._cycles:
            raise InputError("Runtime", "", "has run already", "Make a new one.")
        self._report(Event("system", logging.DEBUG, f"started {self._loop.name}: {self._gains}"))
        self._duration = duration
        timer = self._timer = DeadlineTimer()
        control = asyncio.create_task(self._control(timer, on_cycle))
        control.add_done_callback(lambda _: timer.close())
        control.add_done_callback(lambda _: self.stop())
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(duration) as self._end:
                    await self._stopping.wait()
        finally:
            interrupted = control.cancelled()
            self.stop()
            await self._finish(control)
        if interrupted:
            raise DeviceError("the run has ended, as a call to the device was cancelled in it.")
        if not control.cancelled():
            control.result()
        supervisor = self.supervisor
        return RunSummary(self._cycles, self._skipped, supervisor.mode, supervisor.trip_reason)

    async def discard(self) -> None:
        """Release the device and the state folder of a runtime that is not going to run."""
        try:
            await self._links.close()
        finally:
            if self._folder is not None:
                self._folder.save(self.supervisor)
                await asyncio.to_thread(self._folder.close, self.handoff is not None)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Run in the background while the block does. If the run fails, so does the block."""
        block = asyncio.current_task()
        run = asyncio.create_task(self.run())
        failed = False

        def interrupt(_: object) -> None:
            nonlocal failed
            if block is not None and not run.cancelled() and run.exception() is not None:
                failed = block.cancel()

        run.add_done_callback(interrupt)
        try:
            yield
        finally:
            run.remove_done_callback(interrupt)
            if block is not None and failed:
                block.uncancel()
            self.stop()
            await run

    @asynccontextmanager
    async def listening(
        self,
        address: str,
        *,
        tls_certificate: str | os.PathLike[str] | None = None,
        tls_key: str | os.PathLike[str] | None = None,
        allow_hosts: Sequence[str] = (),
        keep_trying: bool = False,
    ) -> AsyncIterator[str]:
        """Serve the operator page and its API at HOST:PORT while the block runs, and give the URL.

        Enter it before the run starts. It needs a `state_dir`, in which the tokens are kept. If the
        page cannot be served, the runtime is discarded. With `keep_trying` only a mistake in the
        arguments does that: any other obstacle is an alarm until it has gone, and the URL is empty.
        """
        from mimoloop.runtime.page.process import PageProcess
        from mimoloop.runtime.page.settings import page_settings
        from mimoloop.runtime.page.status import StatusBuilder

        status_builder = StatusBuilder(
            self._loop,
            self.supervisor,
            self._period,
            self._shadow,
            self._recent,
            self._restarted_at,
            self._annunciator,
        )
        if self._latest is not None:  # in a restart, the first cycles come before the page
            status_builder.post(*self._latest, self._skipped)
        async with AsyncExitStack() as stack:
            try:
                if self._folder is None:
                    raise InputError("Runtime", "state_dir", "is missing", "The page needs one.")
                folder = self._folder.path
                settings = page_settings(address, folder, tls_certificate, tls_key, allow_hosts)
                page = PageProcess(
                    settings, status_builder, self._stopping, self._report, self._folder
                )
                url = await stack.enter_async_context(page.serving(keep_trying))
            except InputError:
                await self.discard()
                raise
            self._to_page = page.post
            stack.callback(setattr, self, "_to_page", None)
            yield url

    async def cycles(self) -> AsyncIterator[Cycle]:
        """Each cycle as it ends, until the run does. A slow reader misses some, and delays none."""
        while not self._stopping.is_set():
            self._next = self._next or asyncio.get_running_loop().create_future()
            if (cycle := await asyncio.shield(self._next)) is not None:
                yield cycle

    async def swap(self, path: str | os.PathLike[str]) -> None:
        """Carry on with the gains in this file. A bad one raises `InputError`, and is not used."""
        try:
            data, controller = await asyncio.to_thread(_read_gains, Path(path))
            self.supervisor.swap(controller)
        except InputError as error:
            self._report(Event("operator", logging.ERROR, f"the old gains stay in use: {error}"))
            raise
        self._report(*self.supervisor.take_events(), what_is_known(self._loop, controller))
        warn_of_gains(self._loop, controller)
        if (files := self._files) is not None:
            contents = files.contents._replace(controller=data)
            self.runs_on(files._replace(contents=contents), Occasion("swap"))

    async def hand_over(self, refusal_of: Callable[[Handoff], Awaitable[str]]) -> str:
        """End the run without writing `safe`, for a successor that takes up `handoff`.

        If there is a refusal, the run carries on, and that is returned.
        """
        self._report(Event("operator", logging.INFO, "command: restart; checking the new files"))
        refusal = await refusal_of(checked := self._handoff())
        if not refusal and (now := self._handoff()).choices != checked.choices:
            refusal = await refusal_of(now)  # with what has been commanded or lost meanwhile
        if not refusal and self._due < asyncio.get_running_loop().time() + _RESTART_SECONDS:
            await anext(self.cycles(), None)  # whose heartbeat would otherwise come late
        for _ in range(_HAND_OVER_CYCLES * (not refusal)):
            if self._stopping.is_set():
                return "the run is stopping"
            if not (refusal := self._unfit_to_hand_over()):
                self.handoff = self._handoff()
                self.stop()
                return ""
            await anext(self.cycles(), None)
        self._report(Event("operator", logging.ERROR, f"the restart is refused: {refusal}"))
        return refusal

    def _take_up(self, snapshot: Snapshot | None, restarted: bool) -> None:
        folder = self._folder
        notes = take_up(self.supervisor.engine, snapshot, restarted).notes if snapshot else []
        if folder is not None:
            if folder.damage:
                loss = "A trip or set points may be lost, so the loop starts in manual."
                notes = [Event("system", logging.ERROR, f"{folder.damage}. {loss}")]
            self.supervisor.on_command = partial(folder.save, self.supervisor)
            if restarted:  # the file may not have a set point that has just been kept
                folder.save(self.supervisor)
        self._tell(*notes)

    def _tell(self, *events: Event) -> None:
        self.news += events
        self._report(*events)

    def _unfit_to_hand_over(self) -> str:
        """What a new run would count anew, or forget; empty if there is nothing."""
        engine, fault = self.supervisor.engine, self.supervisor.fault
        if engine.contact.restart is Restart.ACTUATORS or (fault and engine.mode in IN_CONTROL):
            return f"its successor could not take over in a bad cycle: {fault}"
        if engine.regulator.outputs.is_going_back(engine.time):
            return "what a failing sensor has done is still being taken back, so try again"
        return "a cycle is always under way" * self._in_cycle

    def _handoff(self) -> Handoff:
        end, now = self._end and self._end.when(), asyncio.get_running_loop().time()
        left = self._duration if end is None else max(end - now, 0.001)
        return Handoff(snapshot_of(self.supervisor.engine, warm=True), left)

    async def _control(
        self, timer: DeadlineTimer, on_cycle: Callable[[Cycle], None] | None
    ) -> None:
        now = asyncio.get_running_loop().time
        self._origin, warned, disk = now(), -math.inf, ""
        clock = CycleClock(self._origin, self._period)
        while not self._stopping.is_set():
            started, utc = now(), self._wall_clock()
            overslept = clock.catch_up(started)
            if self._folder is not None and self._folder.problem != disk:
                disk = self._folder.problem
                self.supervisor.set_run_alarm("disk", disk and f"{disk}; control goes on")
            due = clock.index * self._loop.sample_time
            self._in_cycle = True
            cycle = await run_cycle(self.supervisor, self._links, due, self._time)
            self._in_cycle = False
            cycle = Cycle(*cycle[:6], started - clock.deadline, now() - started)
            self._publish(cycle, utc)
            if on_cycle is not None:
                on_cycle(cycle)

            if (missed := overslept + clock.advance(now())) and cycle.mode is not Mode.WAITING:
                self._skipped += missed
                answered = not (self.supervisor.fault or cycle.sample.reconnected)
                if answered and now() > warned + _OVERRUN_WARNING_SECONDS:
                    warned = now()
                    message = (
                        f"a cycle overran the period of {self._period:g} s; {self._skipped} "
                        "skipped so far. If this goes on, tune for a longer sample_time."
                    )
                    self._report(Event("system", logging.WARNING, message))
            if not self._stopping.is_set():
                self._due = clock.deadline
                if self._duration is not None:
                    self._count_duration(self._duration)
                await timer.sleep_until(self._due)

    def _count_duration(self, seconds: float) -> None:
        """The watch at a start, for a sign of another run, is no part of it."""
        engine = self.supervisor.engine
        if engine.contact.stage is Stage.MADE:
            self._duration = None
        elif self._end and not self._end.expired() and engine.contact.is_watching(engine.time):
            self._end.reschedule(self._due + seconds)

    def _time(self) -> float:
        """The present, in the loop's unit from the start of the run."""
        elapsed = asyncio.get_running_loop().time() - self._origin
        return elapsed / self._period * self._loop.sample_time

    def _wall_clock(self) -> float:
        """The time for the recording. It never times the loop."""
        utc = time.time()
        before, self._clock_offset = self._clock_offset, utc - time.monotonic()
        if before is not None and abs(step := self._clock_offset - before) > _CLOCK_STEP_SECONDS:
            message = f"this PC's clock stepped by {step:+.0f} s; only time stamps are affected"
            self._report(Event("system", logging.WARNING, message))
        return utc

    def _publish(self, cycle: Cycle, utc: float) -> None:
        self._cycles, self._latest = self._cycles + 1, (cycle, utc)
        if self._folder is not None:
            self._folder.record(cycle, utc)
            self._folder.save(self.supervisor)
        if cycle.events:
            self._report(*cycle.events)
        if self._cycles == 1:
            self._annunciator.settle()
        if self._to_page is not None:
            self._to_page(cycle, utc, self._skipped)
        self._wake_readers(cycle)

    def _wake_readers(self, cycle: Cycle | None) -> None:
        if self._next is not None:
            self._next.set_result(cycle)
        self._next = None

    def _report(self, *events: Event) -> None:
        for event in events:
            _log.log(event.level, "%s", event.message)
            self._recent.append((time.time(), event))
            if self._folder is not None:
                self._folder.note(event)
        alarms, trip = self.supervisor.alarms, self.supervisor.trip_reason
        self._annunciator.update(alarms, trip, time.time())
        if self._folder is not None:
            self._folder.save_marks([*self._annunciator.marks.values()])

    def _save_stop_progress(self, stop_progress: StopProgress) -> None:
        if self._folder is not None:
            self._folder.save_stop(self.supervisor, stop_progress)

    async def _finish(self, control: asyncio.Task[None]) -> None:
        crashed = control.done() and (control.cancelled() or control.exception() is not None)
        try:
            if self.handoff is not None:
                await end_last_cycle(control, self._links)
                self.handoff = self._handoff()  # with any command that has come since
                self._report(Event("system", logging.INFO, "restarting; the outputs are held"))
                return
            self._save_stop_progress(StopProgress.NONE if crashed else StopProgress.ASKED)
            await end_last_cycle(control, self._links)
            self._report(*self.supervisor.take_events())
            outcome = await shut_down(self._loop, self.supervisor, self._links)
            self._report(Event("system", logging.INFO, f"stopped; {outcome}"))
            self._save_stop_progress(StopProgress.NONE if crashed else StopProgress.DONE)
        except DeviceError as error:
            if self._folder is not None:
                self._folder.note(Event("system", logging.ERROR, f"stopped; {error}"))
            raise
        finally:
            self._wake_readers(None)
            await self.discard()


def _read_gains(path: Path) -> tuple[bytes, Controller]:
    return (data := read_bytes(path)), controller_in(decoded(data, path), str(path))


async def refuse_unless_fit_to_test(runtime: Runtime, state_dir: object) -> None:
    """No test starts with a trip that is still saved, nor with a detuning that it cannot keep."""
    sets = runtime.supervisor.engine.regulator.sets
    if sets.controller is not None and sets.asked != sets.factor:
        await runtime.discard()
        raise detuning_not_kept(sets, sets.asked)
    if reason := runtime.supervisor.trip_reason:
        await runtime.discard()
        remedy = "Find the cause, then `mimoloop reset`."
        raise InputError(str(state_dir), "", f"the loop is still tripped, after {reason}", remedy)
