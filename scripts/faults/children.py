"""The processes under test: the real command and the real simulator, with points to wait at.

They are forked from a server that has imported this module and has never used gRPC, so that a
restart costs milliseconds.
"""

import gc
import hashlib
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

import dwell_api.sensor_server  # noqa: F401
from dwell_api.model import Allocation, Limits, Returns
from dwell_api.rules import count_pulses
from dwellctl.cli import drive, drive_watch  # noqa: F401
from dwellctl.cli.commands import resume, run, track  # noqa: F401
from dwellctl.cli.main import main
from dwellctl.engine.loop import Loop
from dwellctl.engine.watch.loop import WatchLoop
from dwellctl.links.stage_tries import StageTries
from dwellctl.results.folder import write_results
from dwellctl.results.tracks import TrackTable
from dwellctl.runs.base_session import BaseSession
from dwellctl.runs.file import frames, run_file
from dwellctl.runs.session import Session
from dwellctl.runs.watch_session import WatchSession
from dwellctl.settings import Settings
from scripts.faults.plan import SET_UPS, STAGES
from sim_radar.scenes.tank_field import tank_field
from sim_radar.sensors.radar import SimulatedRadar

assert sys.platform != "win32"

FIELD = tank_field(shape=(56, 64), count=1)
PULSES = 6
_POLL_S = 0.02


def make_radar(beams: bool, seed: int, kind: type[SimulatedRadar] = SimulatedRadar) -> Any:
    """An imaging radar, or one whose pulses light a column, in bursts of two."""
    if not beams:
        return kind(FIELD.values, FIELD.template, seed=seed)
    scene = np.ones(FIELD.values.shape, np.float32)
    scene[(10, 30, 45), (5, 40, 41)] = 1000, 30, 10
    return kind(scene, seed=seed, kinds=("pulses",), limits=Limits(beam=(len(scene), 1), burst=2))


def undisturbed(beams: bool, settings: Settings) -> Loop:
    """A whole run with no link, no file and no fault."""
    radar = make_radar(beams, settings.seed)
    loop = Loop(radar.description, settings)
    while not loop.done:
        loop.tell(radar.acquire(loop.ask()))
    return loop


def digest(returns: Returns | None) -> str:
    """A fingerprint of what a radar measured."""
    if returns is None or returns.means is None:
        return ""
    return hashlib.sha256(np.asarray(returns.means, np.float32).tobytes()).hexdigest()


def sensor(pipe: Connection, beams: bool, seed: int, hold: Path, late: Path) -> None:
    """Serve the simulated radar, and send its port down the pipe.

    A stage fires for as long as either file exists, or until it is aborted.
    """
    reach = _reporter(pipe)

    class Radar(SimulatedRadar):
        def acquire(self, allocation: Allocation) -> Returns:
            reach("firing", allocation.stage, "", allocation.total)
            is_late = late.exists()
            while (hold.exists() or late.exists()) and not self.aborted.wait(_POLL_S):
                pass
            returns = super().acquire(allocation)
            if is_late:
                returns = _left_half(allocation, returns)
            fired = allocation.pulses if returns.pulses is None else returns.pulses
            assert fired is not None
            count = count_pulses(fired, self.description.limits.beam)
            reach("fired", allocation.stage, digest(returns), count)
            return returns

    with make_radar(beams, seed, Radar).start() as server:
        pipe.send(int(server.address.rpartition(":")[2]))
        _wait_for_the_test_to_end()


def controller(pipe: Connection, arguments: list[str], log: Path) -> None:
    """Run `dwellctl` with these arguments."""
    signal.signal(signal.SIGHUP, signal.SIG_DFL)  # The test itself may run under nohup.
    with log.open("ab") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    reach = _reporter(pipe)

    def after(owner: object, name: str, report: Callable[..., object]) -> None:
        original = getattr(owner, name)

        def wrapper(*arguments: Any, **named: Any) -> Any:
            result = original(*arguments, **named)
            report(result, *arguments)
            return result

        setattr(owner, name, wrapper)

    def in_transaction(_: str, __: object, stage: int, name: str, ___: object) -> None:
        if stage:
            reach("recording" if name == "allocation" else "storing", stage, "")

    after(Loop, "ask", lambda allocation, _: reach("decided", allocation.stage, ""))
    after(run_file, "store", in_transaction)
    after(WatchLoop, "plan", lambda allocation, *_: reach("decided", allocation.stage, ""))
    after(
        frames, "add_tracks", lambda _, __, frame, ___: reach("storing tracks", frame.index + 1, "")
    )
    after(
        TrackTable,
        "add",
        lambda _, __, frame: reach("tracks given out", frame.index + 1, repr(frame)),
    )
    after(BaseSession, "ask", lambda allocation, *_: reach("recorded", allocation.stage, ""))
    after(
        StageTries,
        "acquire",
        lambda _, __, allocation, *___: reach("received", allocation.stage, ""),
    )
    for kind in (Session, WatchSession):
        after(
            kind,
            "record",
            lambda _, session, returns, *__: reach("stored", session.stage, digest(returns)),
        )
    sys.exit(main(arguments))


def _left_half(allocation: Allocation, returns: Returns) -> Returns:
    grids = {"pulses": allocation.pulses, "effort": allocation.effort} | {
        name: grid for name, grid in vars(returns).items() if isinstance(grid, np.ndarray)
    }
    left = np.arange(FIELD.values.shape[1]) < FIELD.values.shape[1] // 2
    halves: dict[str, Any] = {name: grid * left for name, grid in grids.items() if grid is not None}
    return replace(returns, **halves)


def _wait_for_the_test_to_end() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()


def _reporter(pipe: Connection) -> Callable[..., None]:
    turn = threading.Lock()

    def reach(point: str, stage: int, fingerprint: str, pulses: float = 0) -> None:
        with turn:
            pipe.send((point, stage, fingerprint, pulses))
            pipe.recv()

    return reach


def _warm_up() -> None:
    """Load the kernels, and all that a run imports late, once and before any fork."""
    for beams, policy, send in SET_UPS:
        options: dict[str, Any] = {"policy": policy, "send": send}
        settings, radar = Settings(stages=STAGES, pulses=PULSES, **options), make_radar(beams, 0)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, run_file.RUN_FILE)
            with Session.create(path, radar.description, settings) as session:
                while not session.done:
                    session.tell(radar.acquire(session.ask()))
            write_results(path, folder)
    with tempfile.TemporaryDirectory() as folder:
        path, radar = Path(folder, run_file.RUN_FILE), make_radar(True, 0)
        with WatchSession.create(path, radar.description, Settings(), endless=True) as watch:
            watch.prepare()
            for _ in range(STAGES):
                watch.record(radar.acquire(watch.ask()))
        write_results(path, folder)
    gc.freeze()  # Or each child's first collection copies every page.


_warm_up()
