"""Kernels for `ground.clutter`."""

import math
from typing import Any

import numpy as np
from numba import types

from dwellctl.kernels.compile import REAL, inlined, reads, whole_kernel, writes


@inlined
def _root(parents: Any, cell: Any) -> Any:
    while parents[cell] != cell:
        parents[cell] = parents[parents[cell]]
        cell = parents[cell]
    return cell


@whole_kernel(
    types.void, reads("int64"), *[reads("float64", 1)] * 2, REAL, REAL, *[writes("int64", 1)] * 2
)
def flood(
    beside: Any, logs: Any, variances: Any, depth: float, sigmas: float, basins: Any, regions: Any
) -> None:
    """Give each cell the top of its basin, and the top of the region of all that it touches.

    Cells come the highest first, and `beside` holds their neighbours' indices, or the count of
    cells for none. Basins merge where they meet, unless the lower's top stands `depth` over the
    pass in `logs`, and by so many `sigmas`.
    """
    for cell in range(len(logs)):
        basins[cell] = regions[cell] = uphill = highest = cell
        for other in beside[cell]:
            if other < cell:
                uphill, highest = min(uphill, other), min(highest, _root(basins, other))
        for other in beside[cell]:
            if other < cell:
                top = _root(basins, other)
                scatter = math.sqrt(variances[top] + variances[cell])
                if logs[top] - logs[cell] < max(depth, sigmas * scatter):
                    basins[top] = highest
                first, second = _root(regions, cell), _root(regions, other)
                regions[max(first, second)] = min(first, second)
        basins[cell] = uphill
    for cell in range(len(logs)):
        basins[cell], regions[cell] = basins[basins[cell]], regions[regions[cell]]


@whole_kernel(
    types.void,
    *(reads("uint32", 3), reads("float32", 3), reads("float32", 3), REAL),
    *[writes("uint32", 3), writes("float64", 3)] * 2,
)
def sift(
    fired: Any,
    means: Any,
    deviations: Any,
    distinct: float,
    pulses: Any,
    sums: Any,
    top_pulses: Any,
    top_sums: Any,
) -> None:
    """See `strays.sift_stage`. Range is the middle axis, and the top is the brightest stage."""
    bins, lines = fired.shape[1:]
    step = max(bins // 64, 1)  # So many bins of a line tell as much as all.
    jammed, close = max(bins / step / 3, 8), (distinct - 1) ** 2 / distinct
    lit, votes = np.empty(lines, np.uint32), np.empty(lines)
    for outer in range(len(fired)):
        found = 0
        for line in range(lines):
            lit[line] = votes[line] = 0
        for row in range(bins):
            for line in range(lines):
                lit[line] |= fired[outer, row, line]
        for line in range(lines):  # From flags to a list.
            lit[found], found = line, found + (lit[line] > 0)
        for row in range(0, bins, step):
            for line in lit[:found]:
                at = outer, row, line
                count, had = np.float64(fired[at]), np.float64(pulses[at])
                now, before = means[at] * had, sums[at]
                # Distinct, and two sigmas apart: (r - 1)^2 / r is near the square of log r.
                bar = now * before * max(close * count * had, 4 * (count + had))
                differ = (now > 0) & (before > 0) & ((now - before) ** 2 * count * had > bar)
                votes[line] += differ * (2.0 * (now > before) - 1)
        for row in range(bins):
            for line in lit[:found]:
                at = outer, row, line
                if not fired[at] or votes[line] > jammed:
                    continue
                if votes[line] < -jammed:
                    pulses[at] = sums[at] = top_pulses[at] = top_sums[at] = 0
                count, mean = np.float64(fired[at]), np.float64(means[at])
                pulses[at] += fired[at]
                sums[at] += count * mean
                brightest = mean * max(np.float64(top_pulses[at]), 1.0) > top_sums[at]
                if deviations.size:  # One stray among n pulses gives the root of n times the mean.
                    brightest &= 2 * np.float64(deviations[at]) ** 2 >= (count - 1) * mean**2
                top_pulses[at] = fired[at] if brightest else top_pulses[at]
                top_sums[at] = count * mean if brightest else top_sums[at]
