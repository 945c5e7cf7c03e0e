"""How far a cell of the image may be from the truth."""

import math
from collections.abc import Iterator

import numpy as np

from dwell_api.model import Floats, Mask
from dwellctl.grids import Echoes, Grid

_STRIP_CELLS = 2**18
_DEVIATIONS_95 = 1.96
#: If none of n pulses crossed a threshold, the chance of that is under this over n, at 95%.
_RULE_OF_THREE = 3.0


def standard_error(echoes: Echoes, factors: Grid, floor: float = 0.0) -> Grid:
    """Turn `factors`, in place, into each cell's standard error; NaN where nothing is known.

    The mean x of n pulses deviates by (x + floor) sqrt(factor / n). A cell whose returns were all
    zero may hide some as large as the least that any cell did return.
    """
    error, sums = factors.reshape(-1), echoes.sums
    least = 0.0 if floor else float(np.min(sums, where=sums > 0, initial=np.inf))
    unseen = _RULE_OF_THREE / _DEVIATIONS_95 * least if least < math.inf else math.nan
    for strip, means, pulses in _strips(echoes):
        levels = np.maximum(means, 0) + floor
        error[strip] = np.where(
            levels > 0, levels * np.sqrt(error[strip] / pulses), unseen / pulses
        )
    return factors


def interval(image: Floats, error: Floats) -> tuple[Floats, Floats]:
    """Return the ends of each cell's 95% interval, for returns that are never negative.

    The error scales with the truth, so the interval is even about the estimate in decibels.
    """
    factor = np.exp(_DEVIATIONS_95 * np.divide(error, image, out=0 * error, where=image > 0))
    return image / factor, np.where(image > 0, image * factor, _DEVIATIONS_95 * error)


def clipped_cells(echoes: Echoes, factors: Grid, saturation: float) -> Mask:
    """The cells whose mean lies within two pulse deviations of `saturation`.

    Clipping lowers such a Swerling II cell by 5% or more. With few pulses the margin is less, as
    the mean says more of each: a single pulse is clipped only if it reads the level itself.
    """
    clipped = np.empty(factors.shape, bool)
    for strip, means, pulses in _strips(echoes):
        spread = np.sqrt(np.minimum(factors.reshape(-1)[strip], 1)) * (1 - pulses**-0.5)
        clipped.reshape(-1)[strip] = means * (1 + 2 * spread) >= 0.999 * saturation
    return clipped


def _strips(echoes: Echoes) -> Iterator[tuple[slice, Floats, Floats]]:
    """Yield runs of the flattened grid, with their means and pulses; NaN where no pulse fell."""
    sums, pulses = echoes.sums.reshape(-1), echoes.pulses.reshape(-1)
    for start in range(0, sums.size, _STRIP_CELLS):
        strip = slice(start, start + _STRIP_CELLS)
        counts = np.where(pulses[strip] > 0, pulses[strip], np.nan)
        yield strip, sums[strip] / counts, counts
