import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import uniform_filter

from dwell_api.errors import DwellError
from dwellctl.engine.rounding import level_up, round_to_pulses, round_under

seeds = st.integers(0, 2**32 - 1)
shapes = st.tuples(st.integers(1, 40), st.integers(1, 60))


def uneven(rng, shape):
    weights = rng.random(shape) ** rng.integers(0, 20) * (rng.random(shape) < rng.random())
    weights.flat[0] = 0.5
    return weights.astype(np.float32)


@given(seeds, shapes, st.integers(0, 2**31 - 1), st.sampled_from([1e-20, 1, 1e20]))
def test_the_total_is_exact_and_each_cell_is_within_a_pulse(seed, shape, total, unit):
    weights = uneven(np.random.default_rng(seed), shape) * np.float32(unit)
    pulses = round_to_pulses(weights, total, seed)
    assert pulses.sum(dtype=np.int64) == total
    assert np.abs(pulses - total * weights.astype(float) / weights.sum(dtype=float)).max() < 1
    assert not pulses[weights == 0].any()


@pytest.mark.parametrize("shape", [(431, 578), (256, 256), (300, 233)])
@pytest.mark.parametrize("share", [0.05, 0.25, 1 / 3, 0.382, 0.5, 0.618, 0.74, 1.5])
def test_an_even_stage_is_even_in_both_directions(shape, share):
    pulses = round_to_pulses(np.ones(shape), round(share * shape[0] * shape[1]), seed=3) * 1.0
    by_chance = np.sqrt(share % 1 * (1 - share % 1))
    assert np.ptp(pulses.sum(axis=1)) <= 1
    assert pulses.sum(axis=0).std() < 0.3 * by_chance * np.sqrt(shape[0])
    assert uniform_filter(pulses, 15)[8:-8, 8:-8].std() < 0.4 * by_chance / 15


def test_rounding_is_unbiased_over_seeds():
    weights = np.random.default_rng(0).random((5, 7))
    mean = np.mean([round_to_pulses(weights, 20, seed) for seed in range(3000)], axis=0)
    np.testing.assert_allclose(mean, 20 * weights / weights.sum(), atol=0.04)


@given(seeds, shapes, st.floats(0, 1))
def test_a_ceiling_moves_pulses_elsewhere(seed, shape, fullness):
    rng = np.random.default_rng(seed)
    weights, ceiling = uneven(rng, shape), rng.integers(0, 6, shape).astype(np.uint32)
    total = int(fullness * ceiling.sum())
    pulses = round_under(weights, total, ceiling, seed)
    assert pulses.sum() == total
    assert np.all(pulses <= ceiling)
    if pulses[weights == 0].any():
        np.testing.assert_array_equal(pulses[weights > 0], ceiling[weights > 0])


def test_below_the_ceiling_pulses_keep_their_proportions():
    pulses = round_under(np.array([[100.0, 2, 1, 0]]), 40, np.array([[10, 50, 50, 50]]), 0)
    assert pulses.tolist() == [[10, 20, 10, 0]]


@given(seeds, shapes, st.floats(0, 1))
def test_levelling_serves_the_emptiest_cells_first(seed, shape, fullness):
    have, ceiling = np.random.default_rng(seed).integers(0, 9, (2, *shape))
    total = int(fullness * ceiling.sum())
    pulses = level_up(have, total, ceiling, seed)
    after = have + pulses
    assert pulses.sum() == total
    assert np.all(pulses <= ceiling)
    assert after[pulses > 0].max(initial=0) <= after[pulses < ceiling].min(initial=99) + 1


@pytest.mark.parametrize("weight", [np.nan, np.inf])
def test_a_plan_that_is_not_finite_becomes_no_pulses(weight):
    weights = np.array([[1, weight, 2]], np.float32)
    with pytest.raises(DwellError, match="not finite"):
        round_to_pulses(weights, 10, 0)
    with pytest.raises(DwellError, match="not finite"):
        round_under(weights, 10, np.full((1, 3), 8), 0)
