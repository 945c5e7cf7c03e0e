"""Both search policies, on every kind of beam and under every limit."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from dwell_api.errors import InputError
from tests.detectors.points.scans import falling, radar, score, search, with_targets

pytestmark = pytest.mark.parametrize("policy", ["olfc-search", "alert-confirm"])
SCENE, CELLS = with_targets(falling(96, 48), 0, snr_db=16)


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("beam", [(96, 1), (96, 2), (96, 5), (40, 1), (96, 48), (1, 1)])
def test_any_beam_along_either_axis(policy, beam, turned):
    scene, cells, beam = (SCENE.T, CELLS[:, ::-1], beam[::-1]) if turned else (SCENE, CELLS, beam)
    loop, _ = search(scene, radar(scene.shape, beam), policy=policy, pulses=16)
    assert score(loop.detections(), cells).tolist() == [4, 0]
    assert loop.pulses().min() > 0
    assert loop.spent == loop.budget
    if loop.footprint.blocks > 20:
        assert loop.pulses()[tuple(cells.T)].min() > 24


@pytest.mark.parametrize("unit", [1e-25, 1e-15, 1e6, 1e20])
def test_the_unit_does_not_matter(policy, unit):
    plain, scaled = (search(factor * SCENE, policy=policy)[0] for factor in (1, unit))
    np.testing.assert_array_equal(scaled.pulses(), plain.pulses())
    snrs = [[each.snr_db for each in loop.detections()] for loop in (plain, scaled)]
    assert snrs[1] == pytest.approx(snrs[0], abs=1e-3)


@pytest.mark.parametrize(
    ("limits", "given"),
    [
        ({}, {"pulses": 1}),
        ({}, {"pulses": 1.3, "stages": 20}),
        ({}, {"pulses": 6, "stages": 256}),
        ({}, {"pulses": 5000}),
        ({}, {"stages": 1}),
        ({}, {"lose": [1]}),
        ({}, {"prior_map": np.pad([[0.5]], ((0, 95), (0, 47)), constant_values=1e-30)}),
        ({"burst": 8}, {"pulses": 8}),
        ({"burst": 8}, {"pulses": 11}),
        ({"pulses_per_stage": 20}, {"pulses": 2, "stages": 5}),
        ({"pulse_rate_hz": 1000, "beam_move_s": 0.02}, {"pulses": None, "seconds": 1.1}),
    ],
)
def test_no_beam_is_left_unlit(policy, limits, given):
    loop, _ = search(SCENE, radar(SCENE.shape, **limits), policy=policy, **given)
    assert loop.pulses().min() >= limits.get("burst", 1)


def test_beams_that_a_short_stage_missed_are_lit_next(policy):
    reached = iter([20, 48, 48, 48, 48])
    loop, stages = search(
        SCENE, policy=policy, fire=lambda asked: asked * (np.arange(48) < next(reached))
    )
    assert stages[:2].sum(0).min() > 0
    assert score(loop.detections(), CELLS).tolist() == [4, 0]


def test_a_budget_under_one_look_says_so(policy):
    assert "too small to light every beam" in search(SCENE, policy=policy, pulses=0.5)[0].notes()[0]


def test_cells_with_no_data_and_forbidden_beams_are_passed_over(policy):
    no_data, forbidden = np.zeros((2, *SCENE.shape), bool)
    no_data[:1], no_data[30:50, :6], forbidden[0, 11:13] = True, True, True
    description = radar(SCENE.shape, no_data=no_data, forbidden=forbidden)
    loop, _ = search(SCENE, description, policy=policy, pulses=16)
    assert not loop.pulses()[:, 11:13].any()
    assert score(loop.detections(), CELLS).tolist() == [4, 0]


def test_only_its_own_loss_is_taken(policy):
    np.testing.assert_array_equal(*(search(SCENE, policy=policy, loss=n)[1] for n in ("db", "mse")))
    with pytest.raises(InputError, match="takes no loss but db"):
        search(SCENE, policy=policy, loss="mae")


@settings(max_examples=60)
@given(seed=st.integers(0, 2**32 - 1))
@example(seed=10)
@example(seed=268)
def test_any_grid_and_any_returns_run_to_the_end(policy, seed):
    rng = np.random.default_rng(seed)
    shape = tuple(int(side) for side in rng.choice([1, 2, 3, 8, 15, 25, 60], 2))
    beam = tuple(int(rng.choice([1, side, rng.integers(1, side + 1)])) for side in shape)
    scene = 10 ** (rng.normal(0, rng.choice([0, 0.3, 3]), shape) + rng.uniform(-14, 6))
    scene *= rng.random(shape) < rng.choice([1, 1, 0.5, 0.02])
    no_data = rng.random(shape) < rng.choice([0, 0.1, 0.9])
    no_data.flat[0] = False
    stages, burst = int(rng.choice([1, 2, 5])), int(rng.choice([1, 1, 4]))
    move = float(rng.choice([0, 0, 0.5, 3]))
    description = radar(
        shape, beam, no_data, burst=burst, pulse_rate_hz=1, beam_move_s=move or None
    )
    seconds = 10 + scene.size / np.prod(beam) * rng.choice([0.5, 2, 10, 3000])
    loop, _ = search(scene, description, policy=policy, stages=stages, pulses=None, seconds=seconds)
    assert 0 < loop.spent <= loop.budget
    assert move or loop.spent == loop.budget
    for found in loop.detections():
        assert np.isfinite([found.snr_db, found.row, found.column, found.relative_error]).all()
        assert 0 <= found.confidence <= 1
    chances = loop.probability()
    assert chances is None or np.all((chances[~no_data] >= 0) & (chances[~no_data] <= 1))


def test_beams_of_no_chance_get_no_pulse(policy):
    chances = np.where(np.arange(48) < 24, 0, np.full(SCENE.shape, 1e-4))
    loop, _ = search(SCENE, policy=policy, prior_map=chances)
    assert not loop.pulses()[:, :24].any()
    assert loop.pulses()[:, 24:].all()
    assert loop.spent == loop.budget
