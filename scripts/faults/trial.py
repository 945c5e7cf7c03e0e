"""One run through its faults, resumed until it is complete, and then judged."""

import math
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import wait
from pathlib import Path

import numpy as np

from dwell_api.transport import open_channel
from dwell_api.v1.sensor_pb2 import AbortRequest
from dwell_api.v1.sensor_pb2_grpc import SensorServiceStub
from dwellctl.runs.file.run_file import RunFile
from dwellctl.runs.replay import Replay
from dwellctl.runs.summary import Summary
from dwellctl.settings import Settings
from scripts.faults import children
from scripts.faults.plan import HALT, LATE, SENSOR_DIES, STAGES, WATCH_POINTS, Fault, Plan
from scripts.faults.proxy import Proxy

assert sys.platform != "win32"

STAGE_TIMEOUT_S = 1.0
PATIENCE_S = 1.0
_MOMENT_S = 0.1
_MOST_RESUMES = 30
_HUNG_S = 200.0
_SLOW_BYTES_A_SECOND = 40_000
_SIGNALS = {"Ctrl-C": signal.SIGINT, "hang-up": signal.SIGHUP}
# A hang-up that comes once the run has stopped ends the process as it would any other.
_STOPPED = (1, *(128 + number for number in _SIGNALS.values()), -signal.SIGHUP, -signal.SIGKILL)

FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload([children.__name__])
# Starting a process polls all the others, and two threads that poll one lose its exit status.
_POLLING = threading.Lock()


@dataclass
class Outcome:
    """What a trial saw.

    Attributes:
        struck: The faults that took place.
        problems: Each promise that was broken.
        compared: Whether every stage fired whole, so that the image had to be the undisturbed one.
        resumes: How often the run was resumed.
        lost_stages: How many stages lost their returns.
        freeze_reports_s: For each freeze that stopped the run, the time to the controller's exit.
        stops: How often the controller stopped short, by what it left the sensor doing.
        slow_link_stops: How many of those followed nothing but a slow link.
    """

    struck: list[Fault] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    compared: bool = False
    resumes: int = 0
    lost_stages: int = 0
    freeze_reports_s: list[float] = field(default_factory=list)
    stops: Counter[str] = field(default_factory=Counter)
    slow_link_stops: int = 0


class Child:
    """A forked process, and the pipe on which it reports the points that it reaches."""

    def __init__(self, target: Callable[..., None], *arguments: object) -> None:
        self.pipe, theirs = FORKS.Pipe()
        self._process = FORKS.Process(target=target, args=(theirs, *arguments), daemon=True)
        with _POLLING:
            self._process.start()
        theirs.close()

    @property
    def status(self) -> int | None:
        """Its exit status; None while it lives."""
        with _POLLING:
            return self._process.exitcode

    def await_end(self, timeout_s: float) -> None:
        """Wait until it has ended, or for this long."""
        wait([self._process.sentinel], timeout_s)

    def signal(self, number: int) -> None:
        """Send a signal, if the process is still there."""
        if self.status is None and self._process.pid:
            with suppress(ProcessLookupError):
                os.kill(self._process.pid, number)

    def kill(self) -> None:
        """End it with SIGKILL."""
        self.signal(signal.SIGKILL)
        while self.status is None:
            self.await_end(_MOMENT_S)
        self.pipe.close()

    def go_on(self) -> None:
        """Let it leave the point at which it waits."""
        with suppress(OSError):
            self.pipe.send(None)


class Trial:
    """Call `run` once."""

    def __init__(self, plan: Plan, folder: Path) -> None:
        self._plan, self._out = plan, folder / "out"
        self._hold, self._late, self._log = folder / "hold", folder / "late", folder / "log"
        self._log.touch()
        self._run_file = self._out / "run.sqlite"
        self._due = {(fault.point, fault.stage): fault for fault in plan.faults}
        self._outcome = Outcome()
        self._mend_at: float | None = None
        self._frozen_at: float | None = None
        self._firing = self._frozen = False
        self._last_allowed: float = math.inf  # The last stage that may start before a resume.
        self._pulses: dict[int, float] = {}
        self._fired: dict[int, str] = {}
        self._stored: dict[int, str] = {}

    def run(self) -> Outcome:
        """Drive the run to its end, and judge it."""
        with Proxy() as self._proxy:
            self._start_sensor()
            try:
                if self._drive():
                    self._judge()
            finally:
                self._sensor.kill()
        return self._outcome

    def _start_sensor(self) -> None:
        plan, self._firing = self._plan, False
        self._sensor = Child(children.sensor, plan.beams, plan.seed, self._hold, self._late)
        self._proxy.target = self._sensor.pipe.recv()

    def _command(self) -> list[str]:
        return ["run", "--send", self._plan.send, "--stages", str(STAGES)]

    def _drive(self) -> bool:
        plan = self._plan
        link = ["--sensor", self._proxy.address, "--out", str(self._out)]
        link += ["--stage-timeout", str(STAGE_TIMEOUT_S), "--patience", str(PATIENCE_S)]
        start = [*self._command(), "--policy", plan.policy, "--seed", str(plan.seed)]
        start += ["--pulses", str(children.PULSES)]
        for _ in range(_MOST_RESUMES):
            resuming, self._last_allowed = self._run_file.exists(), math.inf
            self._outcome.resumes += resuming
            command = ["resume", str(self._run_file)] if resuming else start
            said, struck = len(self._said()), len(self._outcome.struck)
            self._controller = Child(children.controller, command + link, self._log)
            try:
                status = self._attend()
            finally:
                self._controller.kill()
            if status == 1 and self._frozen_at is not None:
                self._outcome.freeze_reports_s.append(time.monotonic() - self._frozen_at)
            if not self._sensor.pipe.closed and (ended := self._sensor.status) is not None:
                self._expect(False, f"the sensor ended by itself, with {ended}")
                return False
            if status not in (0, -signal.SIGKILL):
                self._judge_stop(self._said()[said:], self._outcome.struck[struck:])
            self._mend()
            if status == 0:
                return True
            self._expect(status in _STOPPED, f"the controller ended with {status}")
            if self._run_file.exists():
                with RunFile.open(self._run_file) as file:
                    state, stages = file.summary().state, file.stages()
                if state == "failed" and stages and all(stage.lost for stage in stages):
                    if status == 1:  # The sensor's deaths took the whole budget.
                        return True
                    continue
                self._expect(state in ("interrupted", "completed"), f"a fault left the run {state}")
        self._expect(False, "the run never completed")
        return False

    def _attend(self) -> int | None:
        """Answer both processes until the controller ends, and return its exit status."""
        hung_at = time.monotonic() + _HUNG_S
        while self._controller.status is None and time.monotonic() < hung_at:
            if self._mend_at is not None and time.monotonic() > self._mend_at:
                self._mend()
            waiting = [each for each in (self._controller, self._sensor) if not each.pipe.closed]
            ready = wait([each.pipe for each in waiting], _MOMENT_S / 2)
            for child in waiting:
                if child.pipe in ready and not child.pipe.closed:
                    try:
                        report = child.pipe.recv()
                    except (EOFError, OSError):
                        child.await_end(_MOMENT_S)
                    else:
                        self._reached(child, *report)
        return self._controller.status

    def _reached(
        self, child: Child, point: str, stage: int, fingerprint: str, pulses: float
    ) -> None:
        if child is self._sensor:
            twice = point == "firing" and stage in self._pulses
            self._expect(not twice, "a stage fired twice")
            self._firing, self._pulses[stage] = point == "firing", pulses
        if point == "firing":
            self._expect(stage <= self._last_allowed, "a run went on after an operator's abort")
            with RunFile.open(self._run_file) as file:
                ready = file.pending() == stage and len(file.stages()) == stage - 1
            self._expect(ready, f"stage {stage} fired before it and all before it were on disk")
        elif point == "fired":
            self._fired[stage] = fingerprint
        elif point == "stored" and fingerprint:
            self._stored[stage] = fingerprint
        fault = self._due.pop((point, stage), None)
        if fault is not None and point == "firing" and fault.kind != "slow link":
            (self._late if fault.kind == LATE else self._hold).touch()
        if fault is not None and fault.delay_s:
            child.go_on()
            time.sleep(fault.delay_s)
        if fault is not None:
            self._strike(fault)
        if fault is None or not fault.delay_s:
            child.go_on()

    def _strike(self, fault: Fault) -> None:
        self._outcome.struck.append(fault)
        self._frozen_at = None
        if fault.kind in ("kill controller", "kill both"):
            self._controller.kill()
        if fault.kind in SENSOR_DIES:
            self._proxy.cut("reset")  # First, so that the link never dials a port that is not ours.
            self._sensor.kill()
            self._last_allowed = math.inf  # A halt that the controller has not heard of dies too.
        elif fault.kind in _SIGNALS:
            self._controller.signal(_SIGNALS[fault.kind])
        elif fault.kind == HALT:
            self._halt(fault)
        elif fault.kind == "slow link":
            self._proxy.rate = _SLOW_BYTES_A_SECOND
        elif fault.kind == "freeze sensor":
            self._sensor.signal(signal.SIGSTOP)
            self._frozen_at, self._frozen = time.monotonic(), True
        elif fault.kind.endswith("link"):
            self._proxy.cut("reset" if fault.kind == "reset link" else "silent")
        self._mend_at = None if fault.lasting else time.monotonic() + _MOMENT_S

    def _halt(self, fault: Fault) -> None:
        if self._sensor.pipe.closed or self._frozen:
            return
        with open_channel(f"127.0.0.1:{self._proxy.target}") as channel:
            answer = SensorServiceStub(channel).Abort(AbortRequest(any_run=True), timeout=_HUNG_S)
        # Until the first lease of a start or resume is granted, asking for it lifts a halt.
        if answer.run_id and WATCH_POINTS[fault.point] != "before":
            self._last_allowed = fault.stage + bool(fault.delay_s)

    def _mend(self) -> None:
        self._mend_at = self._frozen_at = None
        if self._sensor.pipe.closed:
            self._start_sensor()
        self._sensor.signal(signal.SIGCONT)
        self._frozen = False
        self._proxy.rate = math.inf
        self._proxy.mend()
        for file in (self._hold, self._late):
            file.unlink(missing_ok=True)

    def _said(self) -> str:
        return self._log.read_text(encoding="utf-8")

    def _judge_stop(self, said: str, struck: list[Fault]) -> None:
        """A controller that stops short leaves the sensor idle, or says that it may not be."""
        lives = not self._sensor.pipe.closed
        firing = lives and (self._firing or self._sensor.pipe.poll())
        told = "may still be firing" in said and f"abort --sensor {self._proxy.address}" in said
        self._expect(told or not firing, "the sensor fires on, and the user was not told")
        doing = "firing" if firing else "idle"
        self._outcome.stops[f"{doing}, {'warned' if told else 'not warned'}"] += 1
        self._outcome.slow_link_stops += {fault.kind for fault in struck} == {"slow link"}

    def _judge(self) -> None:
        plan, expect = self._plan, self._expect
        with RunFile.open(self._run_file) as file:
            settings: Settings = file.settings()
            replay = Replay(file, verify=True)
            kept = {stage.stage: children.digest(replay.returns) for stage in replay}
        summary, image = replay.summary, np.load(self._out / "image.npy")
        deaths = self._judge_returns(summary, kept, summary.budget)
        expect(summary.pulses_total == summary.budget, "the ledger does not add up to the budget")
        expect(not replay.differences, "a decision differs on replay")
        expect(replay.loop.image().tobytes() == image.tobytes(), "the image differs on replay")
        expect((settings.policy, settings.seed) == (plan.policy, plan.seed), "the settings changed")
        if not deaths and all(fault.kind != LATE for fault in self._outcome.struck):
            self._outcome.compared = True
            same = children.undisturbed(plan.beams, settings).image().tobytes() == image.tobytes()
            expect(same, "the image differs from the undisturbed run's")

    def _judge_returns(self, summary: Summary, kept: dict[int, str], budget: float) -> int:
        """Judge the fingerprints of the returns that are `kept`. Return the sensor's deaths."""
        expect = self._expect
        deaths = sum(fault.kind in SENSOR_DIES for fault in self._outcome.struck)
        lost = self._outcome.lost_stages = sum(not mark for mark in kept.values())
        expect(sum(self._pulses.values()) <= budget, "the sensor passed the budget")
        expect(self._stored.items() <= kept.items(), "a recorded return was lost")
        expect(
            all(self._fired.get(stage) == mark for stage, mark in kept.items() if mark),
            "the file holds returns that the sensor did not give",
        )
        expect(lost <= deaths, "a stage was lost though its sensor lived")
        expect(not lost or any("lost" in w for w in summary.warnings), "a loss went unreported")
        expect("Traceback" not in self._said(), "the controller printed a traceback")
        return deaths

    def _expect(self, holds: bool, problem: str) -> None:
        if not holds:
            self._outcome.problems.append(problem)
