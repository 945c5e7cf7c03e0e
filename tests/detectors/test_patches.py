from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from dwellctl.detectors.patches import find_patches, list_patches
from dwellctl.grids import Echoes
from tests.engine.bench import field, radar, run

WIDTH, GROUND = 6, np.ones((40, 50))
FIRST, SECOND = np.s_[10:15, 20:27], np.s_[30:36, 0:4]


def exact(scene, pulses):
    pulses = np.broadcast_to(pulses, scene.shape).astype(np.uint32)
    return Echoes(pulses=pulses, sums=scene * pulses)


@pytest.fixture
def pair():
    """A scene with two targets, and a probability map that knows them."""
    scene, chances = np.ones((40, 50)), np.zeros((40, 50), np.float32)
    scene[FIRST], chances[FIRST] = 9, 0.8
    scene[SECOND], chances[SECOND] = 5, 1
    return scene, chances


def test_a_detection_gives_position_extent_brightness_confidence_and_error(pair):
    scene, chances = pair
    surer, other = list_patches(chances, GROUND, exact(scene, 100), WIDTH)
    assert (surer.row, surer.column, surer.brightness, surer.confidence) == (32.5, 1.5, 5, 1)
    assert (other.top, other.left, other.rows, other.columns, other.cells) == (10, 20, 5, 7, 35)
    assert (other.confidence, other.relative_error) == pytest.approx((0.8, 0.1))


def test_a_halo_of_probability_adds_nothing_to_the_extent(pair):
    scene, chances = pair
    target = list_patches(ndimage.maximum_filter(chances, 7), GROUND, exact(scene, 100), WIDTH)[1]
    assert (target.row, target.column) == (12, 23)
    assert (target.rows, target.columns, target.brightness) == (5, 7, 9)


def test_a_doubtful_middle_does_not_split_a_target(pair):
    scene, chances = pair
    chances[10:15, 23] = 0.2
    assert [target.cells for target in list_patches(chances, GROUND, exact(scene, 9), WIDTH)] == [
        24,
        35,
    ]


@pytest.mark.parametrize("flaw", ["unlikely", "dim", "unobserved", "no data"])
def test_what_is_no_target_is_left_out(pair, flaw):
    scene, chances = pair
    pulses = np.full(scene.shape, 9)
    if flaw == "dim":
        scene[FIRST] = 1.3
    elif flaw == "unobserved":
        pulses[FIRST] = 0
    else:
        chances[FIRST] = {"unlikely": 0.2, "no data": np.nan}[flaw]
    assert [
        target.top for target in list_patches(chances, GROUND, exact(scene, pulses), WIDTH)
    ] == [30]


def test_the_error_follows_the_scatter_and_counts_unobserved_cells(pair):
    scene, chances = pair
    steady = replace(exact(scene, 100), fluctuation=lambda: np.full(scene.shape, 0.04, np.float32))
    assert list_patches(chances, GROUND, steady, WIDTH)[1].relative_error == pytest.approx(0.02)
    pulses = np.full(scene.shape, 10**6)
    pulses[12, 22:24] = 0
    target = list_patches(chances, GROUND, exact(scene, pulses), WIDTH)[1]
    assert (target.cells, target.relative_error) == (35, pytest.approx((2 / 35) ** 0.5, rel=0.01))


def test_clutter_and_a_scene_of_zeros_give_no_detection():
    rng = np.random.default_rng(0)
    for template in (None, np.ones((1, 1), np.float32), np.ones((4, 6), np.float32)):
        for pulses in (1, 3, 1000):
            assert not find_patches(exact(rng.gamma(pulses, size=(96, 128)), pulses), template)
        assert not find_patches(exact(np.zeros((96, 128)), 5), template)


def test_peaks_that_fill_much_of_a_short_line_are_all_listed():
    scene = np.ones((1, 54))
    scene[0, 13:20], scene[0, 37:42] = 3000, 120
    assert sorted(one.column for one in find_patches(exact(scene, 3), None)) == [16, 39]


def test_a_target_on_exact_zeros_is_listed():
    scene = np.zeros((96, 128))
    scene[FIRST] = 7
    (target,) = find_patches(exact(scene, 20), None)
    assert (target.cells, target.brightness) == (35, 7)


#: Each target's top, left, rows, columns and power, on clutter at 1; and the sensor's template.
CASES = {
    "beside a dazzling one": ([(20, 30, 4, 6, 20), (60, 90, 4, 6, 1e4)], (4, 6)),
    "beside a bright one": ([(20, 30, 4, 6, 20), (60, 90, 4, 6, 1e3)], (4, 6)),
    "unequal, no template": ([(20, 30, 4, 6, 20), (60, 90, 4, 6, 1e4)], None),
    "points, no template": ([(20, 30, 1, 1, 100), (60, 90, 1, 1, 100)], None),
    "points, their template": ([(20, 30, 1, 1, 100), (60, 90, 1, 1, 100)], (1, 1)),
    "the tutorial's": ([(40, 70, 6, 10, 20)], (6, 10)),
    "far larger than the template": ([(50, 20, 20, 30, 20)], (4, 6)),
}


def listed_right(case, policy, seed):
    """Whether a run lists the case's targets and no more, with their outlines and brightness."""
    targets, size = CASES[case]
    scene = np.ones((96, 128))
    for top, left, rows, columns, power in targets:
        scene[top : top + rows, left : left + columns] = power
    sensor = radar(scene, template=size and np.ones(size))
    found = run(scene, sensor, policy=policy, pulses=10, seed=seed)[0].detections()
    found = sorted((one.top, one.left, one.rows, one.columns, one.brightness) for one in found)
    # olfc gives a point some 1,400 pulses, which measure it to 2.7%.
    slack = 0.1 if policy == "olfc" and case.startswith("points") else 0.05
    return found == [(*target[:4], pytest.approx(target[4], rel=slack)) for target in targets]


@pytest.mark.parametrize("policy", ["olfc", "olfc-swerling"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_no_clear_target_is_dropped(case, policy):
    assert sum(listed_right(case, policy, seed) for seed in range(10)) >= 8


@pytest.mark.parametrize("policy", ["uniform", "ds", "st", "rollout", "optimal"])
def test_every_policy_lists_what_the_image_shows(policy):
    assert listed_right("the tutorial's", policy, seed=0)


@pytest.mark.parametrize("policy", ["olfc", "olfc-swerling"])
def test_until_error_stops_early_with_the_true_error_met(policy):
    scene, targets = field()
    loop, _ = run(scene, policy=policy, pulses=40, stages=10, until_error=0.1, send="pulses")
    assert loop.stopped_early and loop.spent < 0.8 * loop.budget
    assert len(loop.detections()) == 3
    assert np.sqrt(np.mean((loop.image()[targets] / scene[targets] - 1) ** 2)) < 0.12
