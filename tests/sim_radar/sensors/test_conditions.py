"""An ordinary radar's conditions, through the flags of `sim-radar serve`."""

import argparse

import numpy as np
import pytest

from dwell_api.errors import UsageError
from dwell_api.model import Allocation
from sim_radar.cli import serve

SHAPE, MANY = (40, 50), 10**6


@pytest.fixture
def stages(tmp_path):
    """Gives the truth, and three stages' nearly exact means, for a scene and some flags."""

    def stages(scene, words):
        np.save(tmp_path / "scene.npy", scene)
        serve.add_arguments(parser := argparse.ArgumentParser())
        files = ["--scene", str(tmp_path / "scene.npy"), "--truth", str(tmp_path / "truth.npy")]
        radar = serve.build_sensor(parser.parse_args([*files, *words.split()]))
        pulses = np.full(SHAPE, MANY, np.uint32)
        asked = (
            Allocation(run_id="a", stage=n, pulses=pulses, total=MANY * pulses.size)
            for n in (1, 2, 3)
        )
        means = [radar.acquire(each).means for each in asked]
        truth = np.load(tmp_path / "truth.npy")
        known = np.isfinite(truth)
        np.testing.assert_allclose(means[0][known], truth[known], rtol=0.01)
        return truth, means

    return stages


def test_the_gain_falls_across_the_swath_and_the_noise_floor_does_not(stages):
    truth, _ = stages(np.full(SHAPE, 4.0), "--falloff-db 10 --noise-floor-db 0")
    np.testing.assert_allclose((truth[:, 0] - 4) / (truth[:, -1] - 4), 10, rtol=1e-4)


def test_fixed_speckle_is_exponential_and_the_same_in_every_stage(stages):
    truth, means = stages(np.ones(SHAPE), "--fixed-speckle")
    assert (truth.mean(), truth.std()) == pytest.approx((1, 1), rel=0.1)
    np.testing.assert_allclose(means[2], truth, rtol=0.01)


def test_the_scene_and_the_gain_drift_with_each_stage(stages):
    scene = np.ones(SHAPE)
    scene[:, 10], scene[:, 30] = 9, np.nan
    _, means = stages(scene, "--drift-cells 0.5 --drift-db 1")
    np.testing.assert_allclose(means[1][7, 9:13] / 10**0.1, [1, 5, 5, 1], rtol=0.01)
    np.testing.assert_allclose(means[2][7, 9:13] / 10**0.2, [1, 1, 9, 1], rtol=0.01)
    assert np.isfinite(means).all()


def test_they_are_refused_for_another_source():
    serve.add_arguments(parser := argparse.ArgumentParser())
    with pytest.raises(UsageError, match="--drift-db goes with --scene"):
        serve.build_sensor(parser.parse_args(["--gaussian", "10", "--drift-db", "1"]))
