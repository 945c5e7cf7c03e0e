"""Time each kernel against a twin in NumPy, SciPy or scikit-image, on one thread.

The grids are a late stage's: small patches are lit, and a twin works on just those where it can.
A test checks that each pair agrees.
"""

import os
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import ndimage
from scipy.signal import fftconvolve
from skimage.morphology import area_opening

from dwell_api import Priors
from dwellctl.engine.rounding import round_to_pulses
from dwellctl.grids import Echoes
from dwellctl.ground.terrain.blocks import TEXTURE, pool
from dwellctl.imaging.filtering import filter_returns, spread
from dwellctl.imaging.image import add_stage
from dwellctl.kernels import filters, imaging, swerling
from dwellctl.model.belief import Belief
from dwellctl.model.waterfill import water_fill
from dwellctl.runs.memory import keep_one_heap
from scripts.plain import Array

Pairs = Iterator[tuple[str, Callable[[], Any], Callable[[], Any]]]
SHAPE, SIDE, BUDGET = (432, 576), 4, 80_000
PRIORS = Priors(mean=3, variance=1, noise_variance=1)


def filters_and_rounding(effort: Array, pulses: Array, means: Array, template: Array) -> Pairs:
    shares = spread(effort, template)

    def convolved(grid: Array, kernel: Array) -> Array:
        return fftconvolve(grid.astype("f"), kernel.astype("f"), "same")

    def filtered() -> Array:
        counts, sums = (convolved(grid, template[::-1, ::-1]) for grid in (pulses, pulses * means))
        return np.divide(sums, counts, out=0 * sums, where=np.minimum(counts, effort) > 0)

    def rounded() -> Array:
        lit, out = np.flatnonzero(shares > 0), np.zeros(shares.size, np.uint32)
        sums = np.cumsum(shares.take(lit), dtype=float)
        out[lit] = np.diff(np.floor(sums * (BUDGET / sums[-1]) + 0.5), prepend=0)
        return out

    yield "filter", lambda: filter_returns(pulses, means, effort, template)[0], filtered
    yield "spread", partial(spread, effort, template), partial(convolved, effort, template > 0)
    yield "rounding", lambda: round_to_pulses(shares, BUDGET, 0).sum(), lambda: rounded().sum()


def papers_model(effort: Array, means: Array, odds: Array) -> Pairs:
    fixed, ours, twin = (Belief(SHAPE, PRIORS, 1e-3) for _ in range(3))
    fixed.log_odds[...] = odds
    weights, precision = fixed.weights(0.4), fixed.precision

    def updated() -> Array:
        ours.update(means, effort)
        return ours.log_odds

    def bayes() -> Array:
        lit = np.flatnonzero(effort > 0)
        spent, seen, before = effort.take(lit), means.take(lit), twin.precision.take(lit)
        kept, surprise = before / (before + spent), seen - twin.mean.take(lit)
        twin.log_odds.ravel()[lit] += (np.log(kept) + spent * (seen**2 - kept * surprise**2)) / 2
        twin.mean.ravel()[lit] += (1 - kept) * surprise
        twin.precision.ravel()[lit] = before + spent
        return twin.log_odds

    def newton() -> Array:
        wide, floors, count = weights.ravel(), precision.ravel(), 0
        while count != len(wide):
            count, level = len(wide), (BUDGET + floors.sum(dtype=float)) / wide.sum(dtype=float)
            wet = np.float32(level) * wide > floors
            wide, floors = wide[wet], floors[wet]
        return np.maximum(np.float32(level) * weights - precision, 0)

    def measured() -> Array:
        imaging.background_sums(
            0, len(odds), odds, precision, 0.5, 0, 0, sums := np.empty((4, len(odds)))
        )
        return sums.sum(1)

    def background() -> list[float]:
        counted = (precision >= 0.5) & (odds <= 0)
        first = (spent := precision * counted) * odds
        return [counted.sum(), *(each.sum(dtype=float) for each in (spent, first, first * odds))]

    yield "belief", updated, bayes
    yield "weights", partial(fixed.weights, 0.4), lambda: (1 + np.exp(-odds)) ** np.float32(-0.4)
    yield "water level", partial(water_fill, weights, precision, BUDGET), newton
    yield "priors", measured, background


def returns_and_ground(pulses: Array, means: Array, odds: Array) -> Pairs:
    whole, ours, twin = (Echoes(pulses=pulses + 1, sums=1.0 + pulses) for _ in range(3))
    blocks = np.abs(odds[::SIDE, ::SIDE])

    def booked() -> Array:
        add_stage(ours, pulses, means)
        return ours.sums

    def added() -> Array:
        lit = np.flatnonzero(pulses > 0)
        twin.pulses.ravel()[lit] += (counts := pulses.take(lit))
        twin.sums.ravel()[lit] += counts * means.take(lit)
        return twin.sums

    def pooled() -> list[Any]:
        worth = 1 / (1 + TEXTURE + TEXTURE * (counts := whole.pulses.astype("f")))
        rows = (g.reshape(-1, SIDE, SHAPE[1]).sum(1) for g in (worth * counts, worth * whole.sums))
        return [sum(grid[:, first::SIDE] for first in range(SIDE)) for grid in rows]

    def weighed() -> Array:
        swerling.weigh(0, len(odds), odds, 1, 0, 0.1, out := means.copy())
        return out

    def staked() -> Array:
        return np.maximum(means, 0.1) * np.sqrt(np.exp(odds.clip(-60, 0)))

    yield "sums of returns", booked, added
    yield "pooling", partial(pool, whole, SIDE), pooled
    yield "stakes", weighed, staked
    yield (
        "area opening",
        lambda: filters.open_by_area(blocks, (9,))[0],
        partial(area_opening, blocks, 9),
    )


def pairs(template: Array) -> Pairs:
    """Each kernel's name, a call of it, and its twin."""
    rng = np.random.default_rng(0)
    template = np.pad(template / template.sum(), [(0, 1 - side % 2) for side in template.shape])
    centres = ndimage.maximum_filter(rng.random(SHAPE) < 6e-5, (13, 25))
    effort, odds = centres * rng.random(SHAPE, "f"), rng.normal(20 * centres - 15, 3).astype("f")
    pulses = round_to_pulses(spread(effort, template), BUDGET, 0)
    means = (pulses > 0) * rng.standard_exponential(SHAPE, "f")
    yield from filters_and_rounding(effort, pulses, means, template)
    yield from papers_model(effort, means, odds)
    yield from returns_and_ground(pulses, means, odds)


def main(template: Array) -> None:
    print(f"Kernels on {SHAPE[0]} x {SHAPE[1]} cells, one thread")
    keep_one_heap()  # Or the twins would pay for fresh pages.
    with patch.dict(os.environ, DWELLCTL_THREADS="1"):
        for name, *both in pairs(template):
            ours, twin = (min(timeit.repeat(work, number=1, repeat=31)) for work in both)
            print(f"  {name:18}{1e3 * ours:6.2f} ms, {twin / ours:.1f} times as fast as its twin")
