"""The detector holds its rate, and finds targets, over many backgrounds."""

from statistics import NormalDist

import numpy as np
import pytest
from scipy import stats

from dwellctl.ground.clutter.gamma import sigmas_over
from tests.detectors.points.scans import falling, listed, score, search, steep, with_targets, within

RIPPLE = 10 ** np.random.default_rng(1).normal(0, 0.4, (128, 1))
BACKGROUNDS = {
    "falling": falling(128, 48),
    "steep": steep(128, 48),
    "steep, four beams": steep(128, 4),
    "falling, one beam": falling(200, 1),
    "falling, 32 by 4": falling(32, 4),
    "six range bins": falling(6, 64),
    "a sector": within(np.s_[:, 10:26], falling(128, 48)),
    "half, steep": within(np.s_[:, :24], steep(128, 48)),
    "a sector, from further out": within(np.s_[:, 10:30], steep(128, 48, first=13)),
    "rain": within(np.s_[40:100, 10:26], 100),
    "a jammer": within(np.s_[:, 17], 30),
    "a ridge and a sector": within(np.s_[60:63], 100) + within(np.s_[:, 10:20], 10),
    "ripple and a sector": RIPPLE * within(np.s_[:, 10:20], 10),
}


@pytest.mark.parametrize("looks", [1, 2.5, 40, 1e6])
@pytest.mark.parametrize("reference", [8, 1000, 1e9])
@pytest.mark.parametrize("chance", [1e-2, 1e-6])
def test_the_tail_is_that_of_the_f_distribution(looks, reference, chance):
    ratio = stats.f.isf(chance, 2 * looks, 2 * reference)
    tail = NormalDist().cdf(-float(sigmas_over(ratio, looks, reference)))
    assert tail == pytest.approx(chance, rel=0.1)


@pytest.mark.parametrize("shape", [(256, 128), (128, 10), (16, 64), (1000, 2)])
@pytest.mark.parametrize("counts", [[1], [16], [0, 1, 3, 50, 2000]])
@pytest.mark.slow
def test_noise_is_listed_at_the_rate_asked_for(shape, counts):
    alarms = cells = 0
    while cells < 150_000:
        pulses = np.random.default_rng(cells).choice(counts, shape[1])
        alarms += len(listed(np.ones(shape), pulses, seed=cells, false_alarm=1e-3))
        cells += shape[0] * max(np.count_nonzero(pulses), 1)
    assert 1 / 1.5 < alarms / cells / 1e-3 < 1.5


@pytest.mark.parametrize("policy", ["olfc-search", "alert-confirm", "olfc", "olfc-swerling", "ds"])
def test_adaptive_counts_do_not_raise_the_rate(policy):
    noise = np.ones((256, 128))
    loops = [search(noise, seed=seed, policy=policy, false_alarm=1e-3)[0] for seed in range(4)]
    assert 0.1 < np.mean([len(loop.detections()) for loop in loops]) / noise.size / 1e-3 < 1.5


@pytest.mark.parametrize("name", BACKGROUNDS)
def test_targets_are_listed_and_clutter_is_not(name):
    scenes = [with_targets(BACKGROUNDS[name], seed) for seed in range(12)]
    found, false = sum(score(listed(scene, seed=n), at) for n, (scene, at) in enumerate(scenes))
    assert found >= sum(len(at) for _, at in scenes) - 1
    assert false <= 2


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize("looks", [1, 4])
def test_correlated_clutter_does_not_flood_the_list(looks, told):
    scene, cells = with_targets(falling(128, 48), 0, snr_db=35)
    factors = np.full(scene.shape, 40 / looks, np.float32) if told else None
    scans = (listed(scene, 40, n, looks=looks, fluctuation=lambda: factors) for n in range(10))
    found, false = sum(score(each, cells) for each in scans)
    assert found >= 38
    assert false <= 1


@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda means: means - 1, id="noise taken off"),
        pytest.param(lambda means: means * (means > 1.3), id="thresholded"),
        pytest.param(lambda means: means * (means > 5), id="no noise"),
        pytest.param(lambda means: means * 1e-30, id="tiny"),
        pytest.param(lambda means: means * 1e25, id="huge"),
    ],
)
def test_returns_need_not_be_plain_powers(change):
    scene, cells = with_targets(np.ones((128, 48)), 0, snr_db=15)
    assert score(listed(scene, change=change), cells).tolist() == [4, 0]


def test_no_returns_and_even_returns_list_nothing():
    scene = np.ones((64, 16))
    assert listed(scene, 0) == listed(0 * scene) == listed(scene, change=np.ones_like) == []
