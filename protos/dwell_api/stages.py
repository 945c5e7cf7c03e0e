"""A served sensor's stages: who holds the lease, which have fired, and how one is stopped."""

import logging
import math
import queue
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real

import numpy as np
from google.protobuf.message import Message
from grpc import StatusCode

from dwell_api import wire
from dwell_api.driver import Driver
from dwell_api.errors import DwellError, InputError, UsageError
from dwell_api.interpreter_exit import close_at_exit
from dwell_api.model import Allocation, Returns
from dwell_api.rules import check_allocation, within_cell_limits
from dwell_api.stage_memory import MemoryLimits as MemoryLimits
from dwell_api.stage_memory import Stage as Stage
from dwell_api.stage_memory import StageMemory, size_of
from dwell_api.status import StatusError, one_line

DEFAULT_LEASE_S = 15.0
MAX_LEASE_S = 600.0
ABORT_WAIT_S = 1.5
#: How long a sensor that is ending waits for its driver to stop.
CLOSE_WAIT_S = 3.0
SILENCE_POLL_S = 0.05
UNCONFIRMED = "the stop is not confirmed, and the radar may still be firing"

log = logging.getLogger("dwell_api.sensor")


class StageExecutor:
    """Runs a sensor's stages, each at most once, on one thread that no call's end can stop.

    Attributes:
        instance_id: Changes whenever it forgets which stages fired.
        halted: The runs that an operator has aborted. They start no stage until taken out of it.
        on_close: Called once it has closed, however that comes about.
    """

    def __init__(
        self,
        sensor: Driver,
        capacity: MemoryLimits | None = None,
        clock: Callable[[], float] = time.monotonic,
        *,
        stop_after_silence_s: float | None = None,
    ) -> None:
        self._silence_s, self._heard_at = _silence_allowed(stop_after_silence_s), 0.0
        self.instance_id = uuid.uuid4().hex
        self.halted: set[str] = set()
        self.on_close: Callable[[], None] = lambda: None
        self._sensor, self._capacity, self._clock = sensor, capacity or MemoryLimits(), clock
        self._lock = threading.Condition()
        self._holder, self._lease_s, self._expiry = "", 0.0, 0.0
        self._last_stage: dict[str, int] = {}
        self._memory = StageMemory(self._capacity)
        self._firing: Stage | None = None
        self._interrupting = self._abort_failed = self._closed = False
        self._checks = 0
        self._work: queue.SimpleQueue[tuple[Stage, Allocation] | None] = queue.SimpleQueue()
        threading.Thread(target=self._fire_stages, name="acquire", daemon=True).start()
        threading.Thread(target=self._interrupt_stages, name="abort", daemon=True).start()
        close_at_exit(self)

    @property
    def in_driver(self) -> bool:
        """Whether a call of the sensor's `acquire`, `check` or `abort` has yet to return."""
        return bool(self._firing or self._interrupting or self._checks)

    def reserve(self, run_id: str, lease_s: float) -> tuple[str, float]:
        """Take or renew the lease; return the instance id and the lease's length in seconds."""
        wire.check_run_id(run_id)
        if not lease_s >= 0:
            raise InputError(f"the lease is {lease_s} s: give a time above 0, or 0 for the default")
        with self._lock:
            if (user := self._user()) not in ("", run_id):
                raise StatusError(
                    StatusCode.FAILED_PRECONDITION,
                    f"another run has the sensor (run {user}): try again later",
                )
            if run_id not in self._last_stage and len(self._last_stage) >= self._capacity.runs:
                # To forget a run under the same id would let its retries fire again.
                self.instance_id = uuid.uuid4().hex
                self._last_stage.clear()
                self.halted.clear()
                self._memory = StageMemory(self._capacity)
            # A controller renews by the lease's length, so that must not pass the silence allowed.
            self._lease_s = min(lease_s or DEFAULT_LEASE_S, MAX_LEASE_S, self._silence_s)
            self._holder = run_id
            self.renew(run_id)
            return self.instance_id, self._lease_s

    def renew(self, run_id: str) -> None:
        """Run the lease afresh, even if it has lapsed, unless it was ended or given to another."""
        with self._lock:
            if self._holder == run_id:
                self._heard_at = self._clock()
                self._expiry = self._heard_at + self._lease_s

    def release(self, run_id: str, recorded_stage: int = 0) -> None:
        """End the run's lease, and drop its answer if the controller has stored it."""
        wire.check_run_id(run_id)
        with self._lock:
            if self._holder == run_id:
                self._holder = ""
            self._memory.drop_answer(run_id, recorded_stage)

    def find(self, instance_id: str, run_id: str, number: int) -> Stage | None:
        """The stage if it has started, or None if it may start now. Anything else is refused."""
        wire.check_run_id(run_id)
        with self._lock:
            if instance_id != self.instance_id:
                raise StatusError(
                    StatusCode.NOT_FOUND,
                    f"the sensor has restarted, and can't say whether stage {number} fired",
                )
            if (stage := self._memory.last_stage(run_id)) and stage.number == number:
                return stage
            if number <= self._last_stage.get(run_id, 0):
                raise StatusError(
                    StatusCode.DATA_LOSS,
                    f"stage {number} is past, and its answer is no longer kept: count it as spent",
                )
            if self._closed:
                raise StatusError(StatusCode.UNAVAILABLE, "the sensor is shutting down")
            if run_id in self.halted:
                raise InputError("an operator aborted the run at the sensor: resume it to carry on")
            if self._live_holder() != run_id:
                raise StatusError(
                    StatusCode.FAILED_PRECONDITION, "the run has no lease: call Reserve first"
                )
            if self._firing:
                raise StatusError(
                    StatusCode.FAILED_PRECONDITION, "a stage is still under way: try again later"
                )
            return None

    def start(self, instance_id: str, allocation: Allocation, request: list[Message]) -> Stage:
        """The allocation's stage, which starts now unless it has before. `request` is its parts."""
        name = (instance_id, allocation.run_id, allocation.stage)
        stage = self.find(*name)
        if stage is None:
            # The checks run outside the lock, so that a slow one holds up no abort.
            check_allocation(self._sensor.description, allocation)
            with self._checking():
                self._sensor.check(allocation)
            with self._lock:
                self.renew(allocation.run_id)
                stage = self.find(*name)
                if stage is None:
                    return self._launch(allocation, request)
        first = wire.decode_allocation(stage.request, self._sensor.description.shape)
        again = vars(allocation) | {"raw": first.raw}  # Another release may resume the run.
        if not all(np.array_equal(old, again[key]) for key, old in vars(first).items()):
            raise StatusError(
                StatusCode.ALREADY_EXISTS,
                f"stage {stage.number} was started with another allocation: use a new run id",
            )
        return stage

    def abort(self, run_id: str) -> bool:
        """End the run's lease and stop its stage; return whether it may still be firing."""
        with self._lock:
            self.release(run_id)
            stage = self._firing
            if stage is None or stage.run_id != run_id:
                return False
            if not stage.done.is_set():
                log.info("run %s: aborting stage %d", one_line(run_id), stage.number)
                self._interrupt()
            self._lock.wait_for(lambda: self._firing is not stage, ABORT_WAIT_S)
            if not stage.done.is_set():
                log.warning("run %s: acquire has not returned: %s", one_line(run_id), UNCONFIRMED)
            return not stage.done.is_set() or self._abort_failed

    def halt(self, run_id: str) -> None:
        """Start no more stages of a run, if it is firing or was the last to hold the lease."""
        with self._lock:
            if run_id and run_id in (self._user(), self._holder):
                self.halted.add(run_id)
                self._last_stage.setdefault(run_id, 0)  # It counts among the runs remembered.

    def abort_any(self) -> tuple[str, bool]:
        """Halt whichever run has the sensor; return its id or "", and whether it still fires."""
        with self._lock:
            run_id = self._user()
            # A holder whose lease has lapsed may only have lost its link for a while.
            self.halt(run_id or self._holder)
            return run_id, bool(run_id) and self.abort(run_id)

    def await_idle(self) -> None:
        """Wait for the stage, and any abort of it, to be over, unless the executor is closed."""
        with self._lock:
            self._lock.wait_for(lambda: self._firing is None or self._closed)

    def close(self) -> bool:
        """Call the sensor's `abort`, and start no more stages; return whether firing has ended."""
        with self._lock:
            first, self._closed = not self._closed, True
            if first:
                self._interrupt()
                self._work.put(None)
                self._lock.wait_for(lambda: not (self._firing or self._interrupting), CLOSE_WAIT_S)
                self.on_close()
                if self._firing:
                    log.error("the driver is blocked: %s. Stop it by hand", UNCONFIRMED)
            return not (self._firing or self._abort_failed)

    @contextmanager
    def _checking(self) -> Iterator[None]:
        with self._lock:
            self._checks += 1
        try:
            yield
        finally:
            with self._lock:
                self._checks -= 1

    def _user(self) -> str:
        return self._firing.run_id if self._firing else self._live_holder()

    def _live_holder(self) -> str:
        firing = self._firing is not None and self._firing.run_id == self._holder
        return self._holder if firing or self._clock() < self._expiry else ""

    def _launch(self, allocation: Allocation, request: list[Message]) -> Stage:
        earlier = self._memory.counts(allocation.run_id)
        allocation = within_cell_limits(self._sensor.description, allocation, earlier)
        stage = self._firing = Stage(allocation.run_id, allocation.stage, request)
        self._last_stage[stage.run_id] = stage.number
        self._memory.keep(stage)
        self._sensor.aborted.clear()
        self._work.put((stage, allocation))
        return stage

    def _fire_stages(self) -> None:
        while work := self._work.get():
            self._fire(*work)
            del work  # An idle sensor should not hold on to a grid.

    def _fire(self, stage: Stage, allocation: Allocation) -> None:
        run, fired = one_line(stage.run_id), allocation.pulses
        try:
            returns = self._sensor.acquire(allocation)
            if not isinstance(returns, Returns):
                raise DwellError(f"acquire gave {type(returns).__name__}: return a Returns")
            # Encoding copies the arrays, so the driver is free to use its buffers again.
            brief = getattr(stage.request[0], "wants_brief", False)
            answer = _brief(returns, allocation) if brief else returns
            stage.answer = list(wire.encode_returns(answer, scatter=not brief))
            if np.shape(returns.pulses) == tuple(self._sensor.description.shape):  # type: ignore[arg-type]
                fired = np.asarray(returns.pulses)
        except DwellError as error:
            log.error("run %s: stage %d failed: %s", run, stage.number, error)
            stage.failure = str(error) or type(error).__name__
        except BaseException as error:
            log.exception("run %s: stage %d failed", run, stage.number)
            stage.failure = f"its driver raised {type(error).__name__}: see the sensor's log"
        with self._lock:
            if stage.failure and not self._sensor.aborted.is_set():
                self._interrupt()  # A driver that failed may have left the transmitter on.
                self._lock.wait_for(lambda: not self._interrupting, ABORT_WAIT_S)
            if fired is not None and self._sensor.description.limits.cell_pulses_per_run:
                self._memory.count(stage.run_id, fired)
            if self._holder == stage.run_id:
                self._expiry = self._clock() + self._lease_s
            if not self._interrupting:
                self._firing = None
            stage.done.set()
            stage.size = sum(map(size_of, stage.request + stage.answer))
            self._memory.make_room()
            self._lock.notify_all()

    def _interrupt(self) -> None:
        """With the lock held, have the sensor's `abort` called, unless that is under way."""
        if self._firing:
            self._firing.aborted = True
            self._sensor.aborted.set()
        self._interrupting = True
        self._lock.notify_all()

    def _interrupt_stages(self) -> None:
        closed = False
        while not closed:
            with self._lock:
                while not self._interrupting:
                    self._lock.wait(None if self._silence_s == math.inf else SILENCE_POLL_S)
                    self._stop_if_silent()
                in_doubt = self._firing is not None or self._abort_failed
            try:
                self._sensor.abort()
                in_doubt = False
            except BaseException:
                log.exception("the sensor's abort failed%s", f": {UNCONFIRMED}" if in_doubt else "")
            # The sensor stays busy until now, or a slow abort could stop the next run's stage.
            with self._lock:
                self._interrupting, self._abort_failed, closed = False, in_doubt, self._closed
                if self._firing and self._firing.done.is_set():
                    self._firing = None
                self._lock.notify_all()

    def _stop_if_silent(self) -> None:
        stage, silent_s = self._firing, self._clock() - self._heard_at
        if stage and silent_s > self._silence_s and not self._sensor.aborted.is_set():
            run = one_line(stage.run_id)
            log.warning("run %s: no word from its controller for %.3g s: aborting", run, silent_s)
            self._heard_at = math.inf  # Once is enough.
            threading.Thread(target=self.abort, args=(stage.run_id,), daemon=True).start()


#: The names of release 0.1.
StageKeeper, Capacity = StageExecutor, MemoryLimits


def _brief(returns: Returns, allocation: Allocation) -> Returns:
    """The same returns in fewer bytes. What is unsound stays so, for the controller to name."""
    means, pulses = np.asarray(returns.means), returns.pulses
    if means.dtype == np.float64 and np.all(np.abs(means) < np.finfo(np.float32).max):
        returns = replace(returns, means=means.astype(np.float32))
    whole = pulses is not None and np.array_equal(pulses, np.asarray(allocation.pulses))
    return replace(returns, pulses=None) if whole else returns


def _silence_allowed(seconds: object) -> float:
    if seconds is None:
        return math.inf
    if not (isinstance(seconds, Real) and float(seconds) > 0):
        raise UsageError(f"the silence to stop after is {seconds!r}: give seconds, above 0")
    return float(seconds)
