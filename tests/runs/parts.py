"""A small radar that tests can hold and break, and ways to run it."""

import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

from dwell_api.model import Returns
from dwellctl.engine.loop import Loop
from dwellctl.links.link import SensorClient
from dwellctl.runs.file.integrity import seal
from dwellctl.runs.session import Session
from dwellctl.service.driver.run_driver import RunDriver
from dwellctl.settings import Settings
from sim_radar.sensors.radar import SimulatedRadar
from sim_radar.testing import tank_field

FIELD = tank_field(shape=(56, 64), count=1)
SETTINGS = Settings(stages=4, send="pulses", seed=3)
BUDGET = 3 * 56 * 64
WAIT_S = 60


class Radar(SimulatedRadar):
    """Lists the stages that it fires. `tricks` maps a stage to a function that replaces firing."""

    def __init__(self, tricks=None, scene=FIELD.values, **options):
        super().__init__(scene, FIELD.template, **options)
        self.tricks = tricks or {}
        self.fired = []

    def acquire(self, allocation):
        self.fired.append(allocation.stage)
        return self.tricks.get(allocation.stage, Radar.fire)(self, allocation)

    def fire(self, allocation):
        return super().acquire(allocation)


class Hold:
    """A trick that keeps its stage firing until `let_go` is set, whatever else happens."""

    def __init__(self):
        self.reached, self.let_go = threading.Event(), threading.Event()

    def __call__(self, radar, allocation):
        self.reached.set()
        self.let_go.wait(WAIT_S)
        return radar.fire(allocation)


class HalfOnAbort(Hold):
    """Fires the top half of the stage, then waits to be aborted."""

    def __call__(self, radar, allocation):
        self.reached.set()
        radar.aborted.wait(WAIT_S)
        fired = allocation.pulses.copy()
        fired[len(fired) // 2 :] = 0
        self.count = int(fired.sum())
        return Returns(means=radar.fire(allocation).means * (fired > 0), pulses=fired)


def undisturbed(settings=SETTINGS, radar=None):
    radar = radar or Radar()
    loop = Loop(radar.description, settings)
    while not loop.done:
        loop.tell(radar.acquire(loop.ask()))
    return loop


def record(path, settings=SETTINGS, radar=None, stages=None):
    """Write a run file with no link, stopping after `stages`, and return the closed session."""
    radar = radar or Radar()
    with Session.create(path, radar.description, settings) as session:
        while not session.done and session.loop.stage != stages:
            session.tell(radar.acquire(session.ask("first instance")))
    return session


def alter(path, *statements, sealed=True):
    """Change a run file's rows; if `sealed`, so that their checksums don't give that away."""
    with closing(sqlite3.connect(path)) as database, database:
        for statement in statements:
            database.execute(statement)
        for (stage,) in database.execute("SELECT stage FROM seals").fetchall() if sealed else ():
            seal(database, stage)


def runner_for(path, address, settings=SETTINGS, on_progress=None, **options):
    """A runner of a new run, or if `path` exists, of that run."""
    sensor = SensorClient(address, **options)
    if path.exists():
        return RunDriver(Session.resume(path), sensor, on_progress)
    return RunDriver(Session.create(path, sensor.describe(), settings), sensor, on_progress)


@contextmanager
def running(driver):
    """Yield the future of a run on another thread."""
    with ThreadPoolExecutor(1) as thread:
        try:
            yield thread.submit(driver.run)
        finally:
            driver.interrupt()
