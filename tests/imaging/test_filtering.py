import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dwell_api.errors import InputError
from dwellctl.grids import Echoes
from dwellctl.imaging import filtering
from dwellctl.imaging.image import add_stage, ml_image
from dwellctl.imaging.priors import estimate_priors
from dwellctl.imaging.template import check_template, oval_template
from scripts import plain

seeds = st.integers(0, 2**32 - 1)
shapes = st.sampled_from([(1, 80), (9, 70), (67, 75), (131, 700)])


def ragged_template(rng, shape):
    size = (rng.integers(1, min(shape[0], 12) + 1), rng.integers(1, 70))
    template = (0.1 + rng.random(size)) * (rng.random(size) < 0.7)
    template.flat[0] = 1
    return check_template(template, shape)


@given(seeds, shapes, st.sampled_from([0.002, 0.5, 30]))
def test_filter_and_spread_match_the_plain_transcription(seed, shape, density):
    rng = np.random.default_rng(seed)
    template = ragged_template(rng, shape)
    pulses, means = rng.poisson(density, shape).astype(np.uint32), rng.random(shape, np.float32)
    effort = rng.random(shape, np.float32) * (rng.random(shape) < density)
    expected = plain.filter_returns(1.0 * pulses, means, effort, template.astype(float))
    found = filtering.filter_returns(pulses, means, effort, template)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(
        filtering.spread(effort, template),
        plain.spread(effort.astype(float), template),
        rtol=1e-4,
        atol=1e-9,
    )


@pytest.mark.parametrize("direct", [True, False], ids=["direct", "fft"])
@pytest.mark.parametrize("size", [(3, 5), (4, 6), (2, 3)])
def test_effort_at_the_filters_peak_lights_exactly_the_target(monkeypatch, direct, size):
    monkeypatch.setattr(filtering, "MOST_DIRECT_TAPS", 1000 * direct)
    template = np.tril(np.arange(1.0, 1 + size[0] * size[1]).reshape(size))
    scene = np.zeros((20, 30), np.float32)
    scene[7 : 7 + size[0], 11 : 11 + size[1]] = template
    ones = np.ones(scene.shape, np.float32)
    values, _ = filtering.filter_returns(
        ones.astype(np.uint32), scene, ones, check_template(template, scene.shape)
    )
    lit = filtering.spread(1.0 * (values == values.max()), template)
    np.testing.assert_array_equal(lit > 0, scene > 0)


def test_a_flat_scene_filters_flat_to_its_borders_under_half_a_pulse():
    pulses = (np.indices((30, 40)).sum(axis=0) % 2).astype(np.uint32)
    flat = np.full(pulses.shape, 7, np.float32)
    values, _ = filtering.filter_returns(pulses, flat, flat, oval_template((5, 7), flat.shape))
    np.testing.assert_allclose(values, 7, rtol=1e-6)


@given(seeds, shapes, st.sampled_from([0.02, 0.1]))
def test_priors_match_the_plain_transcription(seed, shape, sparsity):
    rng = np.random.default_rng(seed)
    values = (rng.normal(50, 2, shape) + 99 * rng.random(shape) ** 9).astype(np.float32)
    effort = rng.choice(np.float32([0, 0.05, 0.9, 1]), shape, p=[0.1, 0.1, 0.4, 0.4])
    background, mean, variance, noise = plain.estimate_priors(
        values.astype(float), effort.astype(float), sparsity
    )
    priors = estimate_priors(values, effort, sparsity)
    assert (priors.background, priors.mean) == pytest.approx((background, mean))
    assert priors.variance == pytest.approx(max(variance, (0.01 * mean) ** 2))
    assert priors.noise_variance == pytest.approx(noise)


def test_a_dimmer_target_that_stands_out_widens_the_priors():
    values = np.random.default_rng(0).normal(10, 1, (200, 200)).astype(np.float32)
    values[:10, :10] += 100
    values[50:60, :10] += 40
    priors = estimate_priors(values, np.ones_like(values), 100 / values.size)
    assert (priors.mean, priors.variance**0.5) == pytest.approx((70, 30), rel=0.02)


def test_the_noise_variance_is_at_unit_effort():
    values = np.random.default_rng(0).normal(0, (3 / 0.25) ** 0.5, (200, 200)).astype(np.float32)
    priors = estimate_priors(values, np.full(values.shape, 0.25, np.float32), 1e-4)
    assert priors.noise_variance == pytest.approx(3, rel=0.03)


def test_the_image_weights_stages_by_their_pulses_and_fills_holes_from_nearby():
    shape = (40, 61)
    echoes = Echoes(pulses=np.zeros(shape, np.uint32), sums=np.zeros(shape))
    lit = np.random.default_rng(0).random(shape) < 0.4
    lit[10:22, 5:17] = False
    scene = np.where(np.arange(61) < 32, np.float32(1), np.float32(9)) * np.ones(shape, np.float32)
    add_stage(echoes, lit * np.uint32(1), 4 * scene)
    add_stage(echoes, lit * np.uint32(3), 0 * scene)
    image = ml_image(echoes)
    np.testing.assert_array_equal(image[lit], scene[lit])
    np.testing.assert_allclose(image[:, :20], 1, atol=0.01)
    np.testing.assert_allclose(image[:, 44:], 9, atol=0.01)


@pytest.mark.parametrize(
    ("template", "cause"),
    [
        (np.ones((11, 2)), "larger than the scene"),
        (np.zeros((3, 3)), "all zero"),
        (-np.ones((3, 3)), "negative"),
        (np.full((3, 3), np.nan), "non-finite"),
        (np.ones((2, 2, 2)), "2-D"),
    ],
)
def test_a_bad_template_is_refused(template, cause):
    with pytest.raises(InputError, match=cause):
        check_template(template, (10, 10))
