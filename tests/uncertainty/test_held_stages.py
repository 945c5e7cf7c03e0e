"""The error bars are worked out while the next stage fires, and lose nothing by that."""

import time
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dwellctl.engine.loop import Loop
from dwellctl.grids import Echoes
from dwellctl.imaging.image import add_stage
from dwellctl.results.result import Result
from dwellctl.uncertainty.scatter import Scatter
from sim_radar.sensors.conditions import Conditions
from tests.runs.parts import BUDGET, SETTINGS, WAIT_S, Hold, Radar, runner_for, undisturbed


def drifting(tricks=None):
    return Radar(tricks, conditions=Conditions(drift_db=1))


@pytest.mark.parametrize("question", ["standard_error", "errors_trusted", "warnings", "detections"])
def test_any_question_first_works_in_the_stage_that_is_held(question):
    radars = drifting(), drifting()
    hasty, calm = (Loop(radar.description, SETTINGS) for radar in radars)
    while not calm.done:
        hasty.tell_in_haste(radars[0].acquire(hasty.ask()))
        calm.tell(radars[1].acquire(calm.ask()))
    assert not calm.errors_trusted()
    np.testing.assert_equal(getattr(hasty, question)(), getattr(calm, question)())


def test_the_next_stage_is_firing_before_the_last_ones_errors_are_worked_out(tmp_path, monkeypatch):
    radar, add, seen = drifting({2: (hold := Hold())}), Scatter.add_stage, []

    def once_stage_two_fires(*arguments):
        seen.append(hold.reached.wait(WAIT_S))
        hold.let_go.set()
        return add(*arguments)

    expected = undisturbed(radar=drifting())
    monkeypatch.setattr(Scatter, "add_stage", once_stage_two_fires)
    with radar.start() as server:
        summary = runner_for(tmp_path / "run.sqlite", server.address).run()
    assert seen == [True] * SETTINGS.stages
    assert summary.warnings == tuple(expected.warnings())


@pytest.mark.parametrize("policy", ["olfc", "olfc-swerling"])
@pytest.mark.parametrize("failing", [1, SETTINGS.stages])
def test_running_out_of_memory_there_spoils_nothing(tmp_path, monkeypatch, policy, failing):
    path, radar, add, calls = tmp_path / "run.sqlite", drifting(), Scatter.add_stage, count(1)

    def run_out_once(*arguments):
        if next(calls) == failing:
            raise MemoryError
        return add(*arguments)

    monkeypatch.setattr(Scatter, "add_stage", run_out_once)
    with radar.start() as server:
        driver = runner_for(path, server.address, replace(SETTINGS, policy=policy))
        assert driver.run().state == "interrupted"
        if (session := driver._session).intact:
            np.testing.assert_equal(session.loop.standard_error(), Result.load(path).standard_error)
        assert runner_for(path, server.address).run().state == "completed"
    assert len(set(radar.fired)) == len(radar.fired)
    assert Result.load(path).pulses.sum() == BUDGET


@pytest.mark.slow
def test_its_time_does_not_count_against_the_sensors_deadline(tmp_path, monkeypatch):
    add, delays = Scatter.add_stage, iter([4])
    monkeypatch.setattr(Scatter, "add_stage", lambda *a: time.sleep(next(delays, 0)) or add(*a))
    with Radar().start() as server:
        summary = runner_for(tmp_path / "run.sqlite", server.address, stage_timeout_s=2).run()
    assert summary.state == "completed"


@given(st.integers(0, 2**32), st.sampled_from([0.01, 0.1, 0.9]))
def test_a_stage_is_kept_whole_and_set_against_those_before_it(seed, share):
    rng, shape = np.random.default_rng(seed), (40, 70)
    echoes = Echoes(pulses=np.zeros(shape, np.uint32), sums=np.zeros(shape))
    scatter = Scatter(echoes, signed=False, adaptive=True, searches=False)
    for _ in range(3):
        fired = (rng.integers(1, 9, shape) * (rng.random(shape) < share)).astype(np.uint32)
        means = (fired > 0) * rng.standard_exponential(shape, np.float32)
        pulses, sums = echoes.pulses.flatten(), echoes.sums.flatten()
        add_stage(echoes, fired, means)
        stage, sample = scatter.add_stage(fired.ravel(), means.ravel(), None, None)
        counts, kept = stage.at(np.arange(fired.size))
        assert np.array_equal(counts, fired.ravel())
        assert np.array_equal(counts * kept, counts * means.ravel())
        assert np.array_equal(sample.former_counts, pulses[sample.cells])
        np.testing.assert_allclose(sample.former_sums, sums[sample.cells], 1e-9, 1e-12)
