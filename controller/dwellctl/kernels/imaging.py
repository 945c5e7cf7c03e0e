"""Kernels for `imaging.priors` and `imaging.image`."""

from typing import Any

import numpy as np

from dwellctl.kernels.compile import REAL, SINGLE, band_kernel, reads, writes
from dwellctl.kernels.vector import next_lit

_IN = reads("float32")


@band_kernel(_IN, _IN, SINGLE, SINGLE, REAL, writes("float64"), sums=True)
def background_sums(
    start: int,
    stop: int,
    values: Any,
    effort: Any,
    least_effort: float,
    threshold: float,
    centre: float,
    sums: Any,
) -> None:
    """Each row's count and effort-weighted moments about `centre`, of cells up to `threshold`."""
    for row in range(start, stop):
        count = weight = first = second = 0.0
        for column in range(values.shape[1]):
            counted = (effort[row, column] >= least_effort) & (values[row, column] <= threshold)
            spent = np.float64(effort[row, column]) if counted else 0.0
            offset = values[row, column] - centre
            count += 1.0 if counted else 0.0
            weight += spent
            first += spent * offset
            second += spent * offset * offset
        sums[0, row], sums[1, row], sums[2, row], sums[3, row] = count, weight, first, second


@band_kernel(reads("uint32"), _IN, writes("uint32"), writes("float64"))
def accumulate(start: int, stop: int, fired: Any, means: Any, pulses: Any, sums: Any) -> None:
    """Add a stage's pulses, and the sum of their returns, to the run's."""
    for row in range(start, stop):
        last = np.uint64(0)
        while last < fired.shape[1]:
            first, last = next_lit(fired, row, last)
            for column in range(first, last):
                pulses[row, column] += fired[row, column]
                sums[row, column] += np.float64(fired[row, column]) * means[row, column]


@band_kernel(reads("boolean"), _IN, writes("float32"))
def fill(start: int, stop: int, known: Any, coarse: Any, image: Any) -> None:
    """Set each unknown cell to the mean of its known neighbours and of `coarse`, interpolated."""
    rows, columns = image.shape
    for row in range(start, stop):
        near, far = row // 2, min(max(row // 2 + 2 * (row % 2) - 1, 0), coarse.shape[0] - 1)
        for column in range(columns):
            if known[row, column]:
                continue
            own = column // 2
            other = min(max(own + 2 * (column % 2) - 1, 0), coarse.shape[1] - 1)
            total = 0.5625 * coarse[near, own] + 0.0625 * coarse[far, other]
            total += 0.1875 * coarse[near, other] + 0.1875 * coarse[far, own]
            count = 1
            for next_row in range(max(row - 1, 0), min(row + 2, rows)):
                for next_column in range(max(column - 1, 0), min(column + 2, columns)):
                    if known[next_row, next_column]:
                        total += image[next_row, next_column]
                        count += 1
            image[row, column] = total / count
