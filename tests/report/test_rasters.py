import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dwellctl.report.rasters import TILE, Allowance, Layer, busiest_tiles, shrink
from tests.report.recordings import unpack


def pack(grid, characters=10**7, tiles=(), **options):
    allowance = Allowance(characters, 1)
    layers = {"grid": Layer(grid.view, **options)}
    return allowance.pack(layers, grid.shape, weight=1, most_cells=10**7, tiles=tiles)["grid"]


@given(st.integers(1, 30), st.integers(1, 30), st.integers(2, 9), st.booleans())
def test_shrinking_matches_a_plain_loop(rows, columns, step, peak):
    rng = np.random.default_rng([rows, columns])
    grid = np.where(rng.random((rows, columns)) < 0.3, np.nan, rng.normal(size=(rows, columns)))
    small = shrink(grid, step, peak)
    assert small.shape == (-(-rows // step), -(-columns // step))
    for (row, column), value in np.ndenumerate(small):
        block = grid[row * step :, column * step :][:step, :step]
        block = block[~np.isnan(block)]
        expected = (block.max() if peak else block.mean()) if block.size else np.nan
        assert value == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_values_keep_their_relative_precision_at_any_scale(scale):
    rng = np.random.default_rng(0)
    grid = (scale * rng.choice([-1, 1], (40, 50)) * 10 ** rng.uniform(0, 4, (40, 50))).astype("f4")
    grid[3, 4] = np.nan
    np.testing.assert_allclose(unpack(pack(grid, levels=2047))[0], grid, rtol=0.012)


@pytest.mark.parametrize("most", [0, 1, 254, 255, 60_000])
def test_counts_are_exact(most):
    grid = np.random.default_rng(0).integers(0, most, (20, 20), np.uint32, endpoint=True)
    grid[0, :2] = 0, most
    assert np.array_equal(unpack(pack(grid))[0], grid)


@pytest.mark.parametrize("value", [0.0, 7.5, np.nan])
def test_a_flat_grid_survives(value):
    grid = np.full((3, 4), value)
    np.testing.assert_allclose(unpack(pack(grid))[0], grid)


@pytest.mark.parametrize("shape", [(300, 400), (1, 120_000), (2, 60_000)])
def test_noise_that_will_not_compress_still_fits(shape):
    packed = pack(np.random.default_rng(0).random(shape), 20_000, levels=2047)
    assert 5_000 < len(packed["codes"]) <= 20_000


def test_a_shrunk_grid_keeps_its_busiest_tiles_whole():
    pulses = np.random.default_rng(0).integers(0, 4, (700, 700), np.uint32)
    pulses[650:, 650:] += 200
    pulses[70:90, 130:150] += 100
    tiles = busiest_tiles(pulses)
    assert tiles == [(640, 640), (64, 128)]
    packed = pack(pulses, 60_000, tiles)
    corner, inner = unpack(packed)[1]
    assert packed["step"] > 1
    np.testing.assert_allclose(inner, pulses[64:, 128:][:TILE, :TILE], rtol=0.02, atol=0.05)
    assert np.isnan(corner[60:]).all() and np.isfinite(corner[:60, :60]).all()
