"""Kernels for `engine.rounding`. Shares are fixed-point integers, so that totals are exact."""

from typing import Any

import numpy as np

from dwellctl.kernels.compile import INT, REAL, band_kernel, inlined, reads, whole_kernel, writes
from dwellctl.kernels.vector import next_lit

FRACTION_BITS = 32
ONE = 1 << FRACTION_BITS
#: The golden ratio's fraction. Its multiples fill an interval as evenly as any sequence can.
GOLDEN = 2654435769

_IN = reads("float32")


@inlined
def _fixed(weight: Any, scale: float) -> Any:
    return np.int64(weight * scale + 0.5)


@band_kernel(_IN, writes("float64", 1), sums=True)
def row_sums(start: int, stop: int, weights: Any, sums: Any) -> None:
    """Each row's sum, in double precision."""
    for row in range(start, stop):
        total = 0.0
        for column in range(weights.shape[1]):
            total += weights[row, column]
        sums[row] = total


@band_kernel(_IN, REAL, writes("int64"))
def share_sums(start: int, stop: int, weights: Any, scale: float, sums: Any) -> None:
    """Each row's sum of the whole parts of its shares, and of their fractions."""
    for row in range(start, stop):
        whole = fraction = 0
        last = np.uint64(0)
        while last < weights.shape[1]:
            first, last = next_lit(weights, row, last)
            for column in range(first, last):
                share = _fixed(weights[row, column], scale)
                whole += share >> FRACTION_BITS
                fraction += share & (ONE - 1)
        sums[0, row], sums[1, row] = whole, fraction


@inlined
def _phase(fraction: int, carries: bool, draw: int) -> Any:
    """A start for a running sum, drawn from those at which `fraction` carries, or does not."""
    low, span = (ONE - fraction, fraction) if carries else (0, ONE - fraction)
    return low + min(int(draw / ONE * span), span - 1)


@whole_kernel(writes("int64", 1), reads("int64", 1), INT, writes("int64", 1))
def row_phases(fractions: Any, extra: int, draws: Any) -> Any:
    """Where each row's running sum starts, such that all rows carry `extra` pulses between them.

    A running sum down the rows settles which of them round up. Rows of either sort then take
    their phases from a golden-ratio sequence, so that no two line their pulses up.
    """
    total = 0
    for fraction in fractions:
        total += fraction
    running = _phase(total & (ONE - 1), extra > total >> FRACTION_BITS, draws[0])
    phases, sequences = np.empty(len(fractions), np.int64), draws[1:]
    for row in range(len(fractions)):
        fraction = fractions[row] & (ONE - 1)
        running += fraction
        up = running >> FRACTION_BITS
        running &= ONE - 1
        sequences[up] = (sequences[up] + GOLDEN) & (ONE - 1)
        phases[row] = _phase(fraction, up == 1, sequences[up])
    return phases


@band_kernel(_IN, REAL, reads("int64", 1), writes("uint32"))
def emit(start: int, stop: int, weights: Any, scale: float, phases: Any, pulses: Any) -> None:
    """Give a cell a pulse each time that its row's running sum passes a whole number."""
    for row in range(start, stop):
        running, last = phases[row], np.uint64(0)
        while last < weights.shape[1]:
            first, last = next_lit(weights, row, last)
            for column in range(first, last):
                running = (running & (ONE - 1)) + _fixed(weights[row, column], scale)
                pulses[row, column] = running >> FRACTION_BITS
