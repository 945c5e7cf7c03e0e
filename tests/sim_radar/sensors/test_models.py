"""The models of targets, correlation and saturation, against pulses that are drawn one by one."""

import numpy as np
import pytest
from scipy import signal, stats

from dwell_api import Allocation, InputError, Limits, pulse_statistics
from sim_radar.sensors.looks import LooksRadar
from sim_radar.sensors.noise import Noise
from sim_radar.sensors.radar import SimulatedRadar
from sim_radar.sensors.tally import read_tally

CELLS, TARGET, CLUTTER = 3000, 6.0, 1.0


def fire(radar, pulses):
    pulses = np.full(radar.description.shape, pulses, np.uint32)
    return radar.acquire(Allocation(run_id="run", stage=1, total=int(pulses.sum()), pulses=pulses))


def literal(model, count, rho, receiver, rng):
    def voltages(rho):
        white = rng.normal(size=(count + 60, CELLS, 2)) @ [1, 1j] / np.sqrt(2)
        return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], white, axis=0)[60:]

    target = {
        "steady": lambda: 1,
        "swerling1": lambda: np.sqrt(rng.exponential(size=CELLS)),
        "swerling2": lambda: voltages(rho),
        "swerling3": lambda: np.sqrt(rng.gamma(2, 0.5, CELLS)),
        "swerling4": lambda: np.sqrt((abs(voltages(rho)) ** 2 + abs(voltages(rho)) ** 2) / 2),
    }[model]()
    total = np.sqrt(TARGET) * target + np.sqrt(CLUTTER) * voltages(rho)
    return abs(total + np.sqrt(receiver) * voltages(0)) ** 2 - receiver


@pytest.mark.parametrize("count", [8, 100])
@pytest.mark.parametrize(
    ("rho", "receiver", "saturation"), [(0, 0, None), (0.9, 0.5, None), (0, 0, 12)]
)
@pytest.mark.parametrize("model", ["steady", "swerling1", "swerling2", "swerling3", "swerling4"])
@pytest.mark.slow
def test_a_stage_matches_its_pulses_drawn_one_by_one(model, rho, receiver, saturation, count):
    radar = SimulatedRadar(
        np.full(CELLS, TARGET + CLUTTER),
        noise=Noise(model, receiver, correlation=rho),
        background=CLUTTER,
        limits=Limits(saturation=saturation),
    )
    returns = fire(radar, count)
    pulses = literal(model, count, rho, receiver, np.random.default_rng(1))
    means, deviations, correlations = pulse_statistics(pulses.clip(None, saturation))
    assert returns.means.mean() == pytest.approx(means.mean(), rel=0.06)
    assert returns.means.std() == pytest.approx(means.std(), rel=0.1)
    assert returns.deviations.mean() == pytest.approx(deviations.mean(), rel=0.08)
    assert returns.correlations.mean() == pytest.approx(correlations.mean(), abs=0.04)


@pytest.mark.parametrize(
    "noise", [Noise(), Noise("speckle"), Noise("gaussian"), Noise("steady", 1)]
)
def test_the_scatter_changes_no_mean(noise):
    scene, counts = np.full(500, 3.0), np.arange(500) % 90
    with_it, without = (
        fire(SimulatedRadar(scene, noise=noise, scatter=scatter), counts)
        for scatter in (True, False)
    )
    assert np.array_equal(with_it.means, without.means) and without.deviations is None
    assert np.array_equal(with_it.deviations > 0, counts > 1)


def test_a_billion_correlated_pulses_take_one_draw():
    radar = SimulatedRadar(np.ones(CELLS), noise=Noise(correlation=0.9))
    scores = (fire(radar, 10**9).means - 1.0) / np.sqrt(1.81 / 0.19 / 1e9)
    assert stats.kstest(scores, stats.norm.cdf).pvalue > 1e-3


def test_each_target_may_have_a_model_of_its_own():
    scene, steady = np.array([1.0, 1001, 1001]), np.array([False, True, False])
    returns = fire(SimulatedRadar(scene, background=np.ones(3), models={"steady": steady}), 5000)
    np.testing.assert_allclose(returns.deviations, [1, np.sqrt(2001), 1001], rtol=0.1)
    with pytest.raises(InputError, match="shape"):
        SimulatedRadar(scene, models={"steady": np.ones(2, bool)}, background=1)


def test_a_stack_sends_the_scatter_of_the_looks_that_it_served():
    looks = np.random.default_rng(0).exponential(size=(9, 1, 4))
    returns = fire(LooksRadar(looks, limits=Limits(saturation=2)), [0, 1, 5, 9])
    for cell, count in enumerate([0, 1, 5, 9]):
        sent = [grid[0, cell] for grid in (returns.means, returns.deviations, returns.correlations)]
        np.testing.assert_allclose(
            sent, pulse_statistics(looks[:count, 0, cell].clip(None, 2)), 1e-6
        )


def test_real_time_pays_for_moves_and_an_abort_counts_a_part_of_a_burst(tmp_path, monkeypatch):
    limits = Limits(pulse_rate_hz=100, beam_move_s=0.5, burst=4)
    radar = SimulatedRadar(np.ones(4), limits=limits, real_time=True, tally=tmp_path / "tally")
    clock = [0.0]

    def abort_midway(seconds):
        assert seconds == pytest.approx(3 * 0.5 + 0.2)
        clock[0] = 2 * 0.5 + 0.105
        return True

    monkeypatch.setattr("sim_radar.sensors.radar.monotonic", lambda: clock[0])
    monkeypatch.setattr(radar.aborted, "wait", abort_midway)
    assert fire(radar, [8, 0, 4, 8]).pulses.tolist() == [8, 0, 2, 0]
    assert read_tally(tmp_path / "tally")[0].pulses == 10
