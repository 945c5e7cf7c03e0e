"""Any order of start, pause, resume and cancel, served and direct, keeps every promise."""

import asyncio
import random
from contextlib import suppress

import numpy as np
import pytest

from dwell_api.errors import DwellError
from dwell_api.model import Limits
from dwell_api.rules import count_pulses
from dwellctl.links.link import SensorClient
from dwellctl.results.result import Result
from dwellctl.runs.file.run_file import RunFile
from dwellctl.runs.replay import verify
from dwellctl.runs.session import Session
from dwellctl.runs.summary import NO_RETURNS, RunState
from dwellctl.service.driver.run_driver import RunDriver
from dwellctl.service.server.controller import Controller
from dwellctl.service.server.limits import ServerLimits
from dwellctl.service.server.store import Store
from dwellctl.settings import Settings
from sim_radar.sensors.radar import SimulatedRadar
from tests.runs.test_session import top_half
from tests.service.server.sensors import SCENE, SHAPE, TEMPLATE

RUNS = ("first", "second")
LIMITS = (
    Limits(),
    Limits(cell_pulses_per_run=1000),
    Limits(cell_pulses_per_run=8, cell_pulses_per_stage=5),
    Limits(beam=(2, 2), burst=2),
    Limits(beam=(1, SHAPE[1]), pulse_rate_hz=1e6, beam_move_s=1e-6),
)
WAYS = (
    *(("olfc", "dwell"), ("olfc", "pulses"), ("uniform", "pulses"), ("ds", "pulses")),
    *(("olfc-swerling", "pulses"), ("auto", None)),
)


class Unreliable(SimulatedRadar):
    """Loses some stages and cuts others short. `fired` has each run's stages and their pulses."""

    def __init__(self, rng):
        super().__init__(SCENE, TEMPLATE, limits=rng.choice(LIMITS))
        self.fired = {run: [] for run in RUNS}
        self._fates = rng.choices(("whole", "short", "lost"), (3, 1, rng.choice((0, 1, 30))), k=99)

    def acquire(self, allocation):
        fate = "short" if self.aborted.wait(0.01) else self._fates[allocation.stage]
        returns = top_half(super(), allocation) if fate == "short" else super().acquire(allocation)
        pulses = allocation.pulses if returns.pulses is None else returns.pulses
        self.fired[allocation.run_id].append((allocation.stage, pulses, fate == "lost"))
        if fate == "lost":
            raise DwellError("the receiver dropped out")
        return returns


class Lab:
    """A served controller, and a user who also drives its files directly."""

    def __init__(self, store, radar, sensor, rng):
        self.store, self.radar, self.sensor, self.rng = store, radar, sensor, rng
        policy, send = rng.choice(WAYS)
        self.settings = Settings(policy=policy, send=send, stages=rng.randint(2, 5), pulses=4)
        self.controller = Controller(store, {"radar": sensor}, ServerLimits())
        self.seen, self.stopped_at = {}, {}

    async def act(self, action, run):
        if action in ("start", "resume", "drive"):
            self.stopped_at.pop(run, None)
        with suppress(DwellError):  # A refusal is a fair answer, and must change nothing.
            await getattr(self, action)(run)
        await asyncio.sleep(self.rng.choice((0, 0, 0.005, 0.03)))
        for each in RUNS:
            if self.store.path(each).exists():
                await self.check(each)

    async def start(self, run):
        await self.controller.start(run, "radar", self.radar.description, self.settings)

    async def pause(self, run):
        await self.controller.pause(run, now=self.rng.random() < 0.5)

    async def resume(self, run):
        await self.controller.resume(run)

    async def cancel(self, run):
        await self.controller.cancel(run)

    async def drive(self, run):
        """What `dwellctl resume FILE` does, perhaps with a stop."""
        session = await asyncio.to_thread(Session.resume, self.store.path(run))
        driver = RunDriver(session, self.sensor)
        driving = asyncio.create_task(asyncio.to_thread(driver.run))
        await asyncio.wait([driving], timeout=self.rng.choice((0.01, 0.04, 2)))
        self.rng.choice((driver.pause, driver.interrupt, driver.cancel))()
        await driving

    async def restart(self, _=None):
        await self.controller.close()
        self.controller.join()
        self.controller = Controller(self.store, {"radar": self.sensor}, ServerLimits())

    async def check(self, run):
        stored, told = self.store.summary(run), await self.controller.get(run)
        before = self.seen.get(run, told)
        assert told.stages[: len(before.stages)] == before.stages
        assert not before.state.final or told == before
        assert not (stored.state.final and told.state.resumable)
        self.seen[run] = told
        if not told.state.active:
            assert told == self.store.summary(run)
            fired = len(self.radar.fired[run])
            assert self.stopped_at.setdefault(run, fired) == fired, "a stopped run fired"

    async def finish(self, run):
        await self.act("start", run)
        while not (self.seen[run].state.final or self.seen[run].message == NO_RETURNS):
            await self.act("resume", run)
            async for _ in self.controller.watch(run):
                pass
            await self.check(run)


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.slow
def test_any_order_keeps_the_promises(seed, tmp_path):
    rng = random.Random(seed)
    radar = Unreliable(rng)
    weights = {"start": 4, "pause": 5, "resume": 5, "drive": 3, "cancel": 1, "restart": 1}

    async def play(lab):
        try:
            for action in ["start", *rng.choices(list(weights), list(weights.values()), k=14)]:
                await lab.act(action, rng.choice(RUNS))
            for run in RUNS:
                await lab.finish(run)
                for action in ("cancel", "resume", "pause", "drive"):
                    await lab.act(action, run)
        finally:
            await lab.controller.close()
            lab.controller.join()

    with radar.start() as server, Store(tmp_path) as store:
        asyncio.run(play(Lab(store, radar, SensorClient(server.address), rng)))

    limits = radar.description.limits
    for run, fired in radar.fired.items():
        result, nothing = Result.load(store.path(run)), np.zeros(SHAPE, int)
        summary, everything = result.summary, sum((pulses for _, pulses, _ in fired), nothing)
        assert [stage for stage, _, _ in fired] == [stage.stage for stage in summary.stages]
        assert [lost for _, _, lost in fired] == [stage.lost for stage in summary.stages]
        assert count_pulses(everything, limits.beam) <= summary.pulses_total <= summary.budget
        assert everything.max() <= (limits.cell_pulses_per_run or np.inf)
        kept = sum((pulses for _, pulses, lost in fired if not lost), nothing)
        np.testing.assert_array_equal(result.pulses, kept)
        assert summary.state is RunState.CANCELLED or kept.any()
        with RunFile.open(store.path(run)) as file:
            assert (file.pending(), verify(file)) == (None, [])
