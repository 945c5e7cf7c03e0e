"""Kernels for `uncertainty`: the moments of each cell's pulses, within stages and between them.

Every moment is relative to the cell's own power, so none depends on the unit, and under Swerling II
none depends on that power. Each is kept as a 16-bit float. Grids are flattened.
"""

from typing import Any

import numpy as np
from numba import types

from dwellctl.kernels.compile import SINGLE, band_kernel, inlined, reads, writes
from dwellctl.kernels.vector import next_lit

#: The planes of the moments. A step compares a stage's mean with that of the stages before it.
#: STEPS counts them, BETWEEN sums their squares, RISES those of the upward ones, and SPAN what a
#: wander of 1 would add. SIZE is the count of the stage that a pulse belongs to, on average.
#: WITHIN sums the stages' variances, weighted by their degrees of FREEDOM, and LAG their
#: covariances plus WITHIN, so that it is never negative.
STEPS, BETWEEN, RISES, SPAN, SIZE, FREEDOM, WITHIN, LAG = range(8)
PLANES = 8

_GRID, _COUNTS, _SUMS = reads("float32", 1), reads("uint32", 1), reads("float64", 1)
_ZERO, _ONE, _TINY = np.float32(0), np.float32(1), np.float32(1e-37)
#: Six bits of exponent, from 2^-32, and ten of fraction.
_LEAST_CODE = (127 - 32) << 10


@inlined
def _pack(value: Any) -> Any:
    # Each step is narrowed again, or numba would widen it, and halve the cells to a register.
    code = np.int32(np.int32(np.int32(np.float32(value).view(np.int32) + 4096) >> 13) - _LEAST_CODE)
    return np.uint16(min(max(code, np.int32(0)), np.int32(65535)))


@inlined
def unpack(code: Any) -> Any:
    """A moment's value."""
    value = np.int32((np.int32(code) + _LEAST_CODE) << 13).view(np.float32)
    return value if code else _ZERO


@band_kernel(
    reads("uint32"), types.boolean, _COUNTS, *[_GRID] * 3, _COUNTS, _SUMS, SINGLE, writes("uint16")
)
def add_stage(
    start: int,
    stop: int,
    rows: Any,
    first: bool,
    fired: Any,
    means: Any,
    deviations: Any,
    correlations: Any,
    pulses: Any,
    sums: Any,
    floor: Any,
    moments: Any,
) -> None:
    """Add a stage, of which `rows` is `fired` before it was flattened.

    `pulses` and `sums` hold the stage already. Deviations and correlations may be empty.
    """
    steps, between, rises = moments[STEPS], moments[BETWEEN], moments[RISES]
    spans, sizes = moments[SPAN], moments[SIZE]
    freedoms, within, lags = moments[FREEDOM], moments[WITHIN], moments[LAG]
    known = len(correlations) > 0
    correlations = correlations if known else means
    for row in range(start, stop):
        last, offset = np.uint64(0), np.uint64(row * rows.shape[1])
        while last < rows.shape[1]:
            column, last = next_lit(rows, row, last)
            # A step is taken between square roots, where its tails are near normal.
            for cell in range(offset + (last if first else column), offset + last):
                new, mean = np.float32(fired[cell]), means[cell]
                old = np.float32(np.uint32(pulses[cell] - fired[cell]))
                former = np.float32(sums[cell] - np.float64(fired[cell]) * mean) / max(old, _ONE)
                share = new / max(new + old, _ONE)
                level = max(former + share * (mean - former), _ZERO) + floor
                roots = np.sqrt(max(mean, _ZERO) + floor) + np.sqrt(max(former, _ZERO) + floor)
                step = (mean - former) / max(roots * np.sqrt(level), _TINY)
                weight = share * old if level > 0 else _ZERO
                square = np.float32(4) * weight * step * step if weight > 0 else _ZERO
                size = unpack(sizes[cell]) if sizes[cell] else old
                steps[cell] = _pack(unpack(steps[cell]) + (_ONE if weight > 0 else _ZERO))
                between[cell] = _pack(unpack(between[cell]) + square)
                rises[cell] = _pack(unpack(rises[cell]) + (square if step > 0 else _ZERO))
                spans[cell] = _pack(unpack(spans[cell]) + weight * (_ONE + size / max(old, _ONE)))
                sizes[cell] = _pack(size + share * (new - size))
            # The bias that a short stage has under Swerling II is taken out of its scatter.
            for cell in range(offset + (column if len(deviations) else last), offset + last):
                count, level = np.float32(fired[cell]), max(means[cell], _ZERO) + floor
                freedom = count - _ONE if (count > 1) & (level > 0) else _ZERO
                ratio, inverse = deviations[cell] / max(level, _TINY), _ONE / max(count, _ONE)
                square = freedom * min(ratio * ratio, count) * (_ONE + inverse)
                lag = correlations[cell] + inverse
                lag = _ONE + lag if known & (count > 2) else _ONE
                freedoms[cell] = _pack(unpack(freedoms[cell]) + freedom)
                within[cell] = _pack(unpack(within[cell]) + square)
                lags[cell] = _pack(unpack(lags[cell]) + square * lag)


@inlined
def stage_size(moments: Any, cell: Any, count: Any) -> float:
    """SIZE, which the first stage leaves at 0 to stand for the count."""
    return np.float64(unpack(moments[SIZE, cell]) if moments[SIZE, cell] else count)


def stage_sizes(moments: Any, cells: Any, counts: Any) -> Any:
    """`stage_size` of many cells, in NumPy."""
    codes = moments[SIZE, cells].astype(np.int32)
    return np.where(codes, (codes + _LEAST_CODE << 13).view(np.float32), counts)
