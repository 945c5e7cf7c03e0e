"""The tuned filters and kernels against plain transcriptions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from dwellctl.grids import Echoes
from dwellctl.ground.terrain.blocks import PRIOR_LOOKS, TEXTURE, Blocks, Look, pool
from dwellctl.imaging.evidence import OUTLINE, Verdict, refine
from dwellctl.kernels import filters
from dwellctl.kernels.swerling import weigh
from scripts.benchmark_kernels import pairs

shapes = st.tuples(st.integers(1, 30), st.integers(1, 30))
seeds = st.integers(0, 2**32)


def random_echoes(rng, shape):
    pulses = (rng.integers(0, 3, shape) * rng.integers(1, 200, shape)).astype(np.uint32)
    return Echoes(pulses=pulses, sums=rng.gamma(pulses) * rng.uniform(0, 5, shape))


def weights_and_means(echoes):
    """Each cell's mean, and the inverse of its variance about its surroundings."""
    pulses = echoes.pulses.astype(float)
    with np.errstate(divide="ignore"):
        return 1 / (TEXTURE + (1 + TEXTURE) / pulses), echoes.sums / np.maximum(pulses, 1)


def plain_opening(grid, area):
    opened = np.full(grid.shape, grid.min())
    for level in np.unique(grid):
        labels, _ = ndimage.label(grid >= level)
        opened[(labels > 0) & (np.bincount(labels.ravel())[labels] >= area)] = level
    return opened


@given(shapes, seeds, st.integers(1, 6))
def test_pooling_adds_up_each_block(shape, seed, side):
    echoes = random_echoes(np.random.default_rng(seed), shape)
    weights, means = weights_and_means(echoes)
    for ours, cells in zip(pool(echoes, side), (weights, weights * means), strict=True):
        for axis in (0, 1):
            cells = np.add.reduceat(cells, np.arange(0, shape[axis], side), axis)
        np.testing.assert_allclose(ours, cells, rtol=1e-5)


@given(shapes, seeds, st.integers(0, 7))
def test_dilation_and_the_box_mean_equal_scipys(shape, seed, reach):
    grid = np.random.default_rng(seed).random(shape, np.float32)
    side = 2 * reach + 1
    assert np.array_equal(filters.dilate(grid, reach), ndimage.maximum_filter(grid, side))
    total, count = (
        ndimage.uniform_filter(part, side, mode="constant") for part in (grid, np.ones(shape))
    )
    np.testing.assert_allclose(filters.box_mean(grid, reach), total / count, rtol=1e-4)


@given(shapes, seeds, st.floats(0.5, 60))
def test_the_area_opening_equals_its_definition(shape, seed, area):
    grid = np.random.default_rng(seed).integers(0, 12, shape).astype(np.float32)
    for ours, least in zip(filters.open_by_area(grid, (2, area)), (2, area), strict=True):
        assert np.array_equal(ours, plain_opening(grid, least))


def test_the_area_opening_has_no_seams_between_tiles():
    grid = np.random.default_rng(0).integers(0, 12, (300, 530)).astype(np.float32)
    assert np.array_equal(filters.open_by_area(grid, (9,))[0], plain_opening(grid, 9))


@given(shapes, seeds, st.integers(1, 6))
def test_cells_are_judged_as_the_docs_say(shape, seed, side):
    rng = np.random.default_rng(seed)
    echoes = random_echoes(rng, shape)
    blocks = rng.uniform(0.5, 4, (3, *(-(-length // side) for length in shape))).astype(np.float32)
    verdict, none = Verdict(log_chance=blocks[0], enough=blocks[2], ground=blocks[2]), 0 * blocks[1]
    look = Look(side=side, width=1, area=1, whole=none, narrow=none)
    pooled = Blocks(
        look=look, unit=1.7, looks=none, sums=none, matched=blocks[1], narrow=none, noise=none
    )
    log_chance, brightness = refine(echoes, pooled, verdict)

    places = (np.indices(shape) + 0.5) / side - 0.5
    chance, level, enough = (
        ndimage.map_coordinates(b, places, order=1, mode="nearest") for b in blocks
    )
    np.testing.assert_allclose(filters.enlarge(blocks[1], side, shape), level, rtol=1e-5)
    weights, means = weights_and_means(echoes)
    total, weight = (
        ndimage.correlate(grid, np.ones((3, 3)), mode="constant")
        for grid in (weights * means / 1.7, weights)
    )
    near = (total + PRIOR_LOOKS * level) / (weight + PRIOR_LOOKS)
    plain = (echoes.sums / 1.7 + PRIOR_LOOKS * near) / (echoes.pulses + PRIOR_LOOKS)
    np.testing.assert_allclose(brightness, plain, rtol=1e-4)
    plain = chance + OUTLINE * np.log(np.minimum(near / enough, 1))
    np.testing.assert_allclose(log_chance, plain, atol=1e-4)


@pytest.mark.parametrize("nu", [0.5, 0.9, 1])
def test_weights_are_brightness_times_the_root_of_the_stake(nu):
    log_chance = np.linspace(-200, 5, 802, dtype=np.float32).reshape(2, -1)
    weights = np.linspace(5, 1, 802, dtype=np.float32).reshape(2, -1)
    chances = np.minimum(np.exp(log_chance.astype(float)), 1)
    plain = np.maximum(weights, 2) * np.sqrt(nu * chances + (1 - nu) * (1 - chances))
    weigh(0, 2, log_chance, 2 * nu - 1, 1 - nu, 2, weights)
    np.testing.assert_allclose(weights, plain, rtol=1e-4, atol=1e-6)


def test_the_twins_that_the_kernels_are_timed_against_do_the_same_work():
    for name, ours, twin in pairs(np.random.default_rng(0).random((6, 9))):
        np.testing.assert_allclose(ours(), twin(), 1e-3, 1e-3, err_msg=name)
