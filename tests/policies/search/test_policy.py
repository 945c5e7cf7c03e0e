"""How well `olfc-search` spends."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from dwell_api.model import Limits
from dwellctl.engine.loop import Loop
from dwellctl.policies.search.policy import OlfcSearch, water_fill_with_moves
from dwellctl.settings import Settings
from sim_radar.scenes.search import read_scenario
from sim_radar.sensors.radar import SimulatedRadar
from sim_radar.studies.search import SearchStudy
from tests.detectors.points.scans import radar, score, search, with_targets, within


def study(scenario, pulses, scans):
    run = Settings(policy="olfc-search", pulses=pulses)
    trials = SearchStudy(scenario=read_scenario(scenario), runs=(run,), seed=1)
    return trials.result(trials.run_trials(0, scans), 0)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.slow
def test_the_benchmark_at_8_pulses():
    result = study("benchmark", 8, 100)
    assert result.listed[result.snr_db >= 10].mean() >= 0.98
    assert result.listed[result.snr_db == 6] >= 0.8
    assert rms(result.error_db[result.snr_db >= 15]) <= 0.75
    assert result.false_per_scan <= 0.1


@pytest.mark.slow
def test_the_benchmark_at_32_pulses():
    result = study("benchmark", 32, 60)
    assert rms(result.error_db[result.snr_db >= 10]) <= 0.35


@pytest.mark.slow
def test_falling_clutter_under_a_wide_beam():
    result = study("falling-clutter", 16, 30)
    assert result.listed >= 0.97
    assert result.false_per_scan <= 0.2


@pytest.mark.slow
def test_many_targets_do_not_starve_the_search_for_weak_ones():
    result = study("coastal", 8, 150)
    assert result.listed[result.snr_db < 10].mean() >= 0.96  # An even scan's share, by theory.


def test_land_draws_no_more_pulses_than_the_sea():
    shares = []
    for seed in range(5):
        land = 10 ** np.random.default_rng(seed).normal(2.5, 0.8, (128, 48))
        scene = within(np.s_[70:, :16], land)
        scene[[30, 100], [25, 40]] = 20
        pulses = search(scene, seed=seed, pulses=16)[0].pulses()[0]
        shares.append(pulses[:16].mean() / np.delete(pulses, [25, 40])[16:].mean())
    assert np.median(shares) < 1.25


@pytest.mark.parametrize("snr_db", [20, 30])
def test_a_fluctuating_target_gets_three_times_the_pulses_of_a_steady_one(snr_db):
    scene = within(([30, 90], [10, 30]), 1 + 10 ** (snr_db / 10))
    steady = within(np.s_[30, 10], 2) > 1
    for seed in range(5):
        sensor = SimulatedRadar(
            scene, seed=seed, limits=Limits(beam=(128, 1)), background=1, models={"steady": steady}
        )
        loop = Loop(sensor.description, Settings(policy="olfc-search", pulses=16))
        while not loop.done:
            loop.tell(sensor.acquire(loop.ask()))
        assert loop.pulses()[90, 30] >= 3 * loop.pulses()[30, 10]


def test_weighing_the_moves_beats_ignoring_them(monkeypatch):
    description = radar((64, 64), pulse_rate_hz=1000, beam_move_s=0.01)

    def scans():
        found, errors = 0, []
        for seed in range(15):
            scene, cells = with_targets(np.ones((64, 64)), seed, snr_db=9)
            loop, _ = search(scene, description, seed, pulses=None, seconds=1.28)
            found += score(loop.detections(), cells)[0]
            errors += list(10 * np.log10(loop.image() / scene)[tuple(cells.T)])
        return found, rms(errors)

    weighing, start = scans(), OlfcSearch.__init__
    monkeypatch.setattr(
        OlfcSearch, "__init__", lambda self, problem: start(self, replace(problem, move_pulses=0))
    )
    ignoring = scans()
    assert weighing[0] > ignoring[0]
    assert weighing[1] < 0.6 * ignoring[1]


def test_a_budget_of_pulses_makes_fewer_visits_if_moves_take_time():
    scene, cells = with_targets(np.ones((64, 64)), 0)
    slow = radar(scene.shape, pulse_rate_hz=1000, beam_move_s=0.05)
    (_, free), (loop, dear) = search(scene), search(scene, slow)
    assert np.count_nonzero(dear[1:]) < np.count_nonzero(free[1:]) / 2
    assert loop.spent == loop.budget
    assert score(loop.detections(), cells).tolist() == [4, 0]


def test_a_prior_map_draws_pulses():
    chances = np.full((128, 48), 1e-5)
    chances[:, :8] = 1e-3
    pulses = search(np.ones((128, 48)), prior_map=chances)[0].pulses()[0]
    assert pulses[:8].mean() > 2 * pulses[8:].mean()


@pytest.mark.parametrize("move", [0, 3, 15])
def test_the_fill_is_within_a_hair_of_the_best_choice_of_beams(move):
    rng = np.random.default_rng(move)
    weights, have = rng.uniform(0.05, 1, 7), rng.uniform(1, 10, 7)

    def cost(visited):
        level = (100 + (have - move)[visited].sum()) / weights[visited].sum()
        after = np.where(visited, level * weights, have)
        return np.sum(weights**2 / after) if np.all(after >= have) else np.inf

    best = min(cost(np.array(each)) for each in product([False, True], repeat=7) if any(each))
    pulses = water_fill_with_moves(weights, have, 100, move, move)
    assert pulses.sum() + move * np.count_nonzero(pulses) == pytest.approx(100)
    assert np.sum(weights**2 / (have + pulses)) <= 1.03 * best
