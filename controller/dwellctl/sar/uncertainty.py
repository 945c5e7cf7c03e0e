"""How far a cell of the image may be from the truth."""

import numpy as np

from dwellctl.policies.base import Echoes, Grid

_STRIP_CELLS = 2**18
_DEVIATIONS_95 = 1.96


def standard_error(echoes: Echoes, signed: bool = False) -> Grid:
    """Return each cell's standard error, in the image's unit; NaN where no pulse fell.

    A Swerling II return deviates by its own mean, so the mean of n deviates by x / sqrt(n).
    """
    error = np.empty(echoes.sums.shape, np.float32)
    flat, sums, pulses = error.reshape(-1), echoes.sums.reshape(-1), echoes.pulses.reshape(-1)
    for start in range(0, flat.size, _STRIP_CELLS):
        strip = slice(start, start + _STRIP_CELLS)
        count = np.where(pulses[strip] > 0, pulses[strip], np.nan)
        flat[strip] = np.abs(sums[strip]) / (count * np.sqrt(count))
    return error


def interval(image: Grid, error: Grid) -> tuple[Grid, Grid]:
    """Return the ends of each cell's 95% interval, for returns that are never negative.

    The error scales with the truth, so the interval is even about the estimate in decibels.
    """
    relative = np.divide(error, image, out=error.copy(), where=image > 0)
    factor = np.exp(_DEVIATIONS_95 * relative)
    return image / factor, image * factor
