"""The score of an image against the true scene. Nothing that decides may import this."""

import math

import numpy as np

from dwell_api.model import Floats, Mask


def squared_error(image: Floats, truth: Floats, cells: Mask) -> float:
    """The sum of the image's squared errors over `cells`, which must all have data."""
    errors = np.subtract(image[cells], truth[cells], dtype=np.float64)
    return float(np.square(errors, out=errors).sum())


def uniform_error(truth: Floats, cells: Mask, pulses_per_cell: float) -> float:
    """What `squared_error` averages under uniform pulses and Swerling II: x^2 / P on each cell."""
    return float(np.square(truth[cells], dtype=np.float64).sum()) / pulses_per_cell


def gain_db(uniform: float, error: float) -> float | None:
    """How far `error` is below uniform's; None if either is 0, as it is on no cells."""
    return 10 * math.log10(uniform / error) if uniform > 0 and error > 0 else None
