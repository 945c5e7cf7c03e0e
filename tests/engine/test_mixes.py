"""Seeded random mixes of limits, kinds, policies, and lost and short stages."""

import numpy as np
import pytest

from dwell_api import Description, InputError, Limits, Returns
from dwell_api.rules import (
    block_peaks,
    check_allocation,
    check_pulses,
    count_pulses,
    fill_blocks,
    within_cell_limits,
)
from dwellctl import Settings
from dwellctl.engine.dwell import DwellFrontEnd
from dwellctl.engine.loop import Loop
from dwellctl.policies.bayesian import BayesianPolicy
from dwellctl.policies.registry import POLICIES, find_policy

SHAPE = (12, 16)
RATE_HZ = 1000.0
# These two solve a problem of their own for each run, so they are drawn less often.
SLOW = ("optimal", "rollout")


def draw(rng):
    def maybe(*values):
        return values[rng.integers(len(values))] if rng.random() < 0.4 else None

    def mask():
        return rng.random(SHAPE) < 0.02 if rng.random() < 0.25 else None

    limits = Limits(
        cell_pulses_per_stage=maybe(9, 40),
        cell_pulses_per_run=maybe(14, 50, 1000),
        pulses_per_stage=maybe(150, 1001),
        forbidden=mask(),
        beam=maybe((12, 1), (1, 16), (2, 3), (12, 2), (12, 16)) or (1, 1),
        pulse_rate_hz=RATE_HZ,
        burst=maybe(2, 3, 8),
        beam_move_s=maybe(0.0004, 0.003),
    )
    description = Description(
        shape=SHAPE,
        kinds=("dwell", "pulses"),
        limits=limits,
        no_data=mask(),
        template=maybe(np.ones((2, 3))),
    )
    odds = np.array([0.2 if name in SLOW else 1 for name in POLICIES])
    policy = str(rng.choice(list(POLICIES), p=odds / odds.sum()))
    seconds = maybe(0.2, 1.5)
    settings = Settings(
        policy=policy,
        send=maybe("dwell")
        if issubclass(find_policy(policy), BayesianPolicy) and rng.random() < 0.9
        else "pulses",
        stages=int(rng.integers(1, 7)),
        seconds=seconds,
        pulses=None if seconds else float(rng.choice([0.7, 3, 8.5, 12])),
        min_pulses=maybe(1, 2) or 0,
        seed=int(rng.integers(99)),
    )
    return description, settings


def answer(description, allocation, rng, *, short):
    """What a radar that keeps to the contract fires, and its returns."""
    front = DwellFrontEnd(description)
    fired = allocation.pulses if allocation.kind == "pulses" else front.to_pulses(allocation)
    check_pulses(description, fired, allocation.total)
    assert count_pulses(fired, description.limits.beam) == allocation.total > 0
    if short:
        blocks = rng.binomial(block_peaks(fired, description.limits.beam), 0.6)
        fired = fill_blocks(blocks, description) * (fired > 0)
    scene = np.ones(SHAPE)
    scene[4:6, 5:8] = 30
    means = scene * rng.standard_gamma(fired) / np.maximum(fired, 1)
    if allocation.kind == "pulses":
        return fired, Returns(means=means, pulses=fired)
    return fired, front.to_returns(allocation, fired, means)


def play(seed):
    """Run one mix, holding it to every invariant. Return whether the request was taken."""
    rng = np.random.default_rng(seed)
    description, settings = draw(rng)
    limits, beam = description.limits, description.limits.beam
    try:
        loop = Loop(description, settings, "mix")
    except InputError as error:
        assert ": " in str(error)
        return False
    troubled = rng.random() < 0.5
    exposure, recorded = np.zeros((2, *SHAPE), np.int64)
    sums, seconds, spent = np.zeros(SHAPE), 0.0, 0
    moving = (limits.beam_move_s or 0) * (loop.footprint.blocks > 1)
    while not loop.done:
        allocation = loop.ask()
        check_allocation(description, allocation)
        assert within_cell_limits(description, allocation, exposure) is allocation
        fate = rng.choice(["whole", "short", "lost"]) if troubled else "whole"
        fired, returns = answer(description, allocation, rng, short=fate == "short")
        exposure += fired
        spent += count_pulses(fired, beam)
        seconds += count_pulses(fired, beam) / RATE_HZ
        seconds += moving * np.count_nonzero(block_peaks(fired, beam))
        if fate == "lost":
            loop.lose()
            continue
        loop.tell(returns)
        recorded += fired
        sums += fired * returns.means
        if fate == "short" and settings.stages <= loop.stage < 9:
            loop.adopt_remainder(allocation, returns)

    assert spent == loop.spent <= loop.budget
    assert seconds <= (settings.seconds or np.inf) + 1e-9
    assert exposure.max() <= (limits.cell_pulses_per_run or np.inf)
    np.testing.assert_array_equal(loop.pulses(), recorded)
    seen = recorded > 0
    np.testing.assert_allclose(loop.image()[seen], sums[seen] / recorded[seen], rtol=1e-5)
    assert seen.any() or "image is empty" in " ".join(loop.warnings())
    loop.detections()
    if not troubled:
        usable = loop.footprint.usable
        if not (settings.seconds and moving):
            assert spent == loop.budget
            assert (recorded if usable is None else recorded[usable]).min() >= settings.min_pulses
        elif settings.seconds - seconds > 2 * ((limits.burst or 1) / RATE_HZ + moving):
            assert "not spent" in " ".join(loop.warnings())
    return True


@pytest.mark.parametrize("batch", range(8))
def test_any_mix_keeps_the_budget_the_limits_and_every_return(batch):
    taken = [play(seed) for seed in range(50 * batch, 50 * (batch + 1))]
    assert sum(taken) >= 20
