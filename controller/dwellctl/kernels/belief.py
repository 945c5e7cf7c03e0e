"""Kernels for `model.belief` and `model.waterfill`."""

from typing import Any

import numpy as np

from dwellctl.kernels.compile import REAL, SINGLE, band_kernel, reads, whole_kernel, writes
from dwellctl.kernels.elementary import exp32, f32, log32
from dwellctl.kernels.vector import next_lit

#: Weights stop at exp(-60), far from underflow, so that a hopeless scene still spreads its effort.
LEAST_LOG_WEIGHT = -60.0
#: Log-odds of this size stand for certainty, and no observation moves them.
CERTAIN = 1e30
#: An observation counts as at most this many noise deviations, so that a mean of them is finite.
MOST_DEVIATIONS = 1e37
#: Water-filling drops dry cells in runs of this many.
SEGMENT = 128
#: A water level above any that a budget can reach.
FLOOD = 1e200

_IN, _OUT = reads("float32"), writes("float32")


@band_kernel(_IN, _IN, SINGLE, SINGLE, _OUT, _OUT, _OUT)
def update(
    start: int,
    stop: int,
    values: Any,
    effort: Any,
    background: float,
    per_deviation: float,
    log_odds: Any,
    mean: Any,
    precision: Any,
) -> None:
    """The paper's state recursion, with amplitudes in noise deviations."""
    for row in range(start, stop):
        last = np.uint64(0)
        while last < effort.shape[1]:
            first, last = next_lit(effort, row, last)
            for column in range(first, last):
                spent = effort[row, column]
                seen = (values[row, column] - background) * per_deviation if spent > 0 else f32(0)
                seen = min(max(seen, f32(-MOST_DEVIATIONS)), f32(MOST_DEVIATIONS))
                before = precision[row, column]
                after = before + spent
                kept = before / after
                surprise = seen - mean[row, column]
                evidence = log32(kept) + spent * (seen * seen - kept * surprise * surprise)
                odds = log_odds[row, column]
                moved = min(max(odds + f32(0.5) * evidence, f32(-CERTAIN / 2)), f32(CERTAIN))
                # The square of such an observation may have overflowed, and it is surely no noise.
                moved = moved if abs(seen) < f32(CERTAIN**0.5) else f32(CERTAIN)
                log_odds[row, column] = moved if (spent > 0) & (abs(odds) < f32(CERTAIN)) else odds
                mean[row, column] += spent / after * surprise
                precision[row, column] = after


@band_kernel(_IN, SINGLE, _OUT)
def powered_probability(start: int, stop: int, log_odds: Any, exponent: float, out: Any) -> None:
    """p ** exponent, and 0 where there is certainly no target."""
    for row in range(start, stop):
        for column in range(out.shape[1]):
            odds = log_odds[row, column]
            lesser = exp32(max(-abs(odds), f32(LEAST_LOG_WEIGHT)))
            log_chance = min(max(odds, f32(-CERTAIN)), f32(0)) - log32(f32(1) + lesser)
            weight = exp32(max(exponent * log_chance, f32(LEAST_LOG_WEIGHT)))
            out[row, column] = weight if odds > f32(-CERTAIN) else f32(0)


@band_kernel(_IN, _IN, REAL, writes("boolean"), writes("float64"), sums=True)
def active_sums(
    start: int, stop: int, weights: Any, precision: Any, level: float, live: Any, sums: Any
) -> None:
    """Each row's sums of weight and of precision, over the cells that lie under `level`.

    Only the `live` segments are read, and one with no such cell is marked as no longer live.
    """
    for row in range(start, stop):
        sums[0, row] = sums[1, row] = 0
        for segment in range(live.shape[1]):
            if not live[row, segment]:
                continue
            weight_sum = precision_sum = 0.0
            last = min((segment + 1) * SEGMENT, weights.shape[1])
            for column in range(np.uint64(segment * SEGMENT), np.uint64(last)):
                weight, floor = np.float64(weights[row, column]), np.float64(precision[row, column])
                active = np.float64(level * weight > floor)  # A branch would not be vectorised.
                weight_sum += active * (weight if weight > 0 else 0.0)
                precision_sum += active * floor
            live[row, segment] = weight_sum > 0
            sums[0, row] += weight_sum
            sums[1, row] += precision_sum


@whole_kernel(REAL, _IN, _IN, REAL)
def small_water_level(weights: Any, precision: Any, budget: float) -> float:
    """`model.waterfill.water_level` for a grid so small that Python's share would show."""
    rows, columns = weights.shape
    live, sums = np.ones((rows, (columns + SEGMENT - 1) // SEGMENT), np.bool_), np.empty((2, rows))
    level = FLOOD
    while True:
        active_sums(0, rows, weights, precision, level, live, sums)
        weight_sum = precision_sum = 0.0
        for row in range(rows):
            weight_sum += sums[0, row]
            precision_sum += sums[1, row]
        lower = (budget + precision_sum) / weight_sum
        if not lower < level:
            return level
        level = lower


@band_kernel(_IN, _IN, REAL, REAL, _OUT)
def fill(
    start: int, stop: int, weights: Any, precision: Any, level: float, scale: float, out: Any
) -> None:
    """scale * max(level * weights - precision, 0)."""
    for row in range(start, stop):
        for column in range(out.shape[1]):
            depth = level * weights[row, column] - precision[row, column]
            out[row, column] = scale * depth if depth > 0 else 0.0
