"""Two runs of one scene agree, whatever their policies; a changed scene does not."""

import numpy as np
import pytest
from scipy.ndimage import binary_dilation

import dwellctl
from dwellctl import Settings
from sim_radar.testing import assert_results_agree
from tests.runs.parts import FIELD, Radar


def result(seed, scene=FIELD.values, policy="auto", pulses=4):
    return dwellctl.run(Radar(scene=scene, seed=seed), Settings(policy=policy, pulses=pulses))


@pytest.mark.parametrize("policy", ["uniform", "olfc", "olfc-swerling"])
def test_runs_of_one_scene_agree(policy):
    assert_results_agree(result(0), result(1, policy=policy, pulses=9))


@pytest.mark.parametrize(
    ("scene", "words"),
    [
        (1.5 * FIELD.values, "the whole image reads"),
        (np.where(FIELD.targets, 0.5, 1) * FIELD.values, "the target at"),
        (np.where(np.arange(56 * 64).reshape(56, 64) == 70, 300, 1) * FIELD.values, r"\(1, 6\)"),
        (FIELD.values[1:], "the grids differ"),
    ],
)
def test_a_change_is_named(scene, words):
    with pytest.raises(AssertionError, match=words):
        assert_results_agree(result(0, policy="uniform", pulses=16), result(1, scene, pulses=16))


def test_a_target_that_reads_zero_or_was_never_lit_is_a_difference():
    with pytest.raises(AssertionError, match=r"the target at .* reads"):
        assert_results_agree(result(0), result(1, FIELD.values * ~FIELD.targets, "uniform"))
    away = result(1, policy=lambda _: ~binary_dilation(FIELD.targets, np.ones((25, 25))))
    with pytest.raises(AssertionError, match="measured by only one"):
        assert_results_agree(result(0), away)
