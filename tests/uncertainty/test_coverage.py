"""Whether the errors hold, on simulated and on real pulses."""

from dataclasses import replace

import numpy as np
import pytest

from dwell_api import Limits
from dwellctl.uncertainty.uncertainty import interval
from sim_radar.sensors.looks import LooksRadar
from sim_radar.sensors.noise import Noise
from sim_radar.sensors.radar import SimulatedRadar
from tests.engine.bench import TEMPLATE, field
from tests.uncertainty.receivers import Spoilt, run

SCENE, TARGETS = field()
BRIGHT = np.where(TARGETS, 1001.0, 1.0)
POLICIES = ["uniform", "olfc", "olfc-swerling"]
MODELS = {
    "swerling": Noise(),
    "steady": Noise("steady"),
    "correlated": Noise(correlation=0.9),
    "swerling4": Noise("swerling4"),
}


def judge(loops, truth, cells):
    """The interval's coverage on some cells, and the stated error over the true one."""
    image = np.array([loop.image()[cells] for loop in loops], float)
    error = np.array([loop.standard_error()[cells] for loop in loops], float)
    low, high = interval(image, error)
    seen, truth = ~np.isnan(error), np.broadcast_to(truth[cells], image.shape)
    ratio = np.sum((error / truth)[seen] ** 2) / np.sum((image / truth - 1)[seen] ** 2)
    return np.mean(((low <= truth) & (truth <= high))[seen]), np.sqrt(ratio)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_the_interval_holds_at_200_pulses(model, policy):
    radar = SimulatedRadar(BRIGHT, TEMPLATE, noise=MODELS[model])
    loops = [run(radar, policy=policy, pulses=200, seed=seed) for seed in range(4)]
    for cells in (TARGETS, ~TARGETS):
        covered, ratio = judge(loops, BRIGHT, cells)
        assert 0.9 <= covered <= 0.99 and 0.7 <= ratio <= 1.5
    assert all(loop.errors_trusted() for loop in loops)


@pytest.mark.parametrize("model", ["steady", "correlated"])
def test_the_interval_holds_on_a_search_radars_point_targets(model):
    scene = np.ones((64, 24))
    scene[np.arange(4, 64, 8), np.arange(0, 24, 3)] = 1001
    radar = SimulatedRadar(scene, noise=MODELS[model], limits=Limits(beam=(64, 1)))
    loops = [run(radar, policy="olfc-search", pulses=200, seed=seed) for seed in range(25)]
    covered, ratio = judge(loops, scene, scene > 1)
    assert 0.9 <= covered <= 0.99 and 0.7 <= ratio <= 1.5


def test_stages_alone_measure_a_steady_target_of_a_sensor_that_sends_no_scatter():
    radar = SimulatedRadar(BRIGHT, TEMPLATE, noise=Noise("steady"), scatter=False)
    loops = [run(radar, pulses=20, seed=seed) for seed in range(4)]
    covered, ratio = judge(loops, BRIGHT, TARGETS)
    assert 0.9 <= covered <= 0.99 and 0.7 <= ratio <= 1.5


def test_enough_stages_measure_a_target_that_changes_only_between_them():
    radar = SimulatedRadar(BRIGHT, TEMPLATE, noise=Noise("swerling1"))
    few, many = (run(radar, policy="uniform", pulses=90, stages=stages) for stages in (5, 30))
    assert not few.errors_trusted() and many.errors_trusted()
    assert judge([many], BRIGHT, TARGETS)[0] >= 0.88


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(
    ("name", "pulses"), [("reflector", 20), ("mmwave", 20), ("car_park", 20), ("lake", 100)]
)
def test_on_real_pulses_the_errors_hold_or_are_not_trusted(name, pulses, policy, test_data):
    looks = np.load(test_data / "recordings" / f"{name}.npy")
    truth, loop = (
        looks.mean(axis=0, dtype=float),
        run(LooksRadar(looks), policy=policy, pulses=pulses),
    )
    # A cell that has used most of the stack has next to no error against the stack's own mean.
    bright = (truth >= np.quantile(truth, 0.9)) & (loop.pulses() < 0.8 * len(looks))
    assert loop.errors_trusted() or name != "reflector"
    if loop.errors_trusted() and bright.sum() >= 4:
        covered, ratio = judge([loop], truth, bright)
        assert covered >= 0.8 and ratio <= 3


@pytest.mark.parametrize("pulses", [1, 10, 1000])
def test_under_swerling_ii_the_error_is_the_image_over_the_root_of_the_pulses(pulses):
    loop = run(SimulatedRadar(SCENE), policy="uniform", pulses=pulses)
    assert loop.echoes.fluctuation() is None
    np.testing.assert_allclose(loop.standard_error(), loop.image() / np.sqrt(pulses), rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-27, 1e-15, 1e6, 1e22])
def test_the_unit_changes_nothing(unit):
    one, other = (
        run(SimulatedRadar(BRIGHT * scale, noise=Noise("steady")), policy="uniform", pulses=20)
        for scale in (1, unit)
    )
    np.testing.assert_allclose(other.standard_error() / unit, one.standard_error(), rtol=0.01)


@pytest.mark.parametrize("scatter", [True, False])
@pytest.mark.parametrize("noise", [Noise(receiver=3), Noise("gaussian")])
def test_signed_returns_count_their_additive_noise(noise, scatter):
    loop = run(SimulatedRadar(SCENE, TEMPLATE, noise=noise, scatter=scatter), pulses=50)
    scores = (loop.image() - SCENE) / loop.standard_error()
    assert loop.errors_trusted() and 0.9 <= np.nanmean(np.abs(scores) < 1.96) <= 0.99


def test_a_cell_of_thresholded_zeros_has_an_error_that_covers_its_mean():
    video = Spoilt(lambda means, *_: means * (means > 2), np.ones((40, 50)))
    loop = run(video, policy="uniform", pulses=5)
    zero, (_, high) = loop.image() == 0, interval(loop.image(), loop.standard_error())
    assert zero.mean() > 0.3 and np.all(high[zero] > 3 * np.exp(-2))


def test_a_fluctuating_target_gets_thrice_the_pulses_of_a_steady_one():
    scene, steady = np.ones((64, 24)), np.zeros((64, 24), bool)
    scene[20, [5, 15]], steady[20, 5] = 1001, True
    radar = SimulatedRadar(scene, models={"steady": steady}, limits=Limits(beam=(64, 1)))
    pulses = sum(run(radar, policy="olfc-search", pulses=32, seed=n).pulses() for n in range(5))
    assert pulses[20, 15] >= 3 * pulses[20, 5]


def test_deviations_without_correlations_serve_too():
    class Terse(SimulatedRadar):
        def acquire(self, allocation):
            return replace(super().acquire(allocation), correlations=None)

    loop = run(Terse(BRIGHT, noise=Noise("steady")), policy="uniform", pulses=40, stages=1)
    assert 0.7 <= judge([loop], BRIGHT, TARGETS)[1] <= 1.5
