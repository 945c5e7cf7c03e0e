import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dwellctl.imaging import despeckle as module
from dwellctl.imaging.despeckle import despeckle


def measure(scene, pulses, seed=0):
    pulses = np.broadcast_to(pulses, scene.shape).astype(np.uint32)
    return scene * np.random.default_rng(seed).gamma(pulses) / np.maximum(pulses, 1), pulses


def test_even_ground_is_smoothed_and_keeps_its_level():
    smooth = despeckle(*measure(np.full((128, 128), 5.0), 2))
    assert smooth.mean() == pytest.approx(5, rel=0.05)
    assert smooth.std() < 0.2 * 5 / 2**0.5


def test_edges_and_shadows_are_kept():
    scene = np.ones((96, 128))
    scene[:, 64:], scene[20:32, 20:32], scene[60:64, 20:26] = 10, 0.1, 1e4
    smooth = despeckle(*measure(scene, 2))
    assert smooth[:, 61].mean() < 1.5 and smooth[:, 66].mean() > 8
    assert smooth[22:30, 22:30].mean() < 0.2
    assert np.median(smooth[59, 20:26]) < 3 and smooth[60:64, 20:26].mean() > 7e3


def test_a_cell_counts_by_its_pulses():
    scene = np.random.default_rng(1).gamma(4, size=(64, 64))
    pulses = np.where(np.arange(64) < 32, 10_000, 0)
    image, pulses = measure(scene, pulses)
    smooth = despeckle(image, pulses)
    np.testing.assert_allclose(smooth[:, :32], image[:, :32], rtol=0.02)
    assert np.array_equal(despeckle(np.where(pulses, image, image.max()), pulses), smooth)


@given(
    st.lists(st.integers(1, 20), min_size=1, max_size=2),
    st.integers(0, 2**32),
    st.sampled_from([0, 1e-28, 1, 1e26]),
    st.sampled_from([0, 1]),
)
def test_any_image_stays_within_its_range_with_no_data_kept(shape, seed, unit, subtracted):
    rng = np.random.default_rng(seed)
    scene = rng.exponential(size=shape) ** 4 * rng.integers(0, 2, shape)
    image, pulses = measure(scene, rng.integers(0, 3, shape) ** 9)
    image = (unit * (image - subtracted) / max(image.max(), 1)).astype(np.float32)
    image.flat[1::7] = np.nan
    smooth, slack = despeckle(image, pulses), 1e-4 * float(np.nanmax(np.abs(image)))
    assert np.array_equal(np.isnan(smooth), np.isnan(image))
    assert min(np.nanmin(image), 0) - slack <= np.nanmin(smooth)
    assert np.nanmax(smooth) <= np.nanmax(image) + slack


def test_strips_leave_no_seams(monkeypatch):
    measured = measure(np.random.default_rng(2).gamma(2, size=(150, 40)), 3)
    whole = despeckle(*measured)
    monkeypatch.setattr(module, "_STRIP_CELLS", 1)
    np.testing.assert_allclose(despeckle(*measured), whole, rtol=1e-5)
