"""The score of an image against a known truth. The controller never uses it to decide."""

import math
from dataclasses import dataclass

import numpy as np

from dwell_api.model import Floats, Mask


@dataclass(frozen=True)
class Score:
    """Errors against those expected of uniform pulses, in dB. Above 0 is better.

    A figure is NaN where there is nothing to compare: no such cell, or none with a return.
    """

    gain_db: float
    background_db: float


def squared_errors(
    image: Floats, truth: Floats, cells: Mask, pulses_per_cell: float
) -> tuple[Floats, Floats]:
    """For each of `cells` that has data, the squared error that uniform pulses expect, and ours.

    Under Swerling II the first is x^2 / P. Both are 1-D, float64.
    """
    cells = cells & np.isfinite(truth) & np.isfinite(image)
    values = truth[cells].astype(np.float64)
    return values**2 / pulses_per_cell, (image[cells] - values) ** 2


def ratio_db(baseline: float, error: float) -> float:
    """The gain of `error` over `baseline`; NaN unless both are above 0."""
    return 10 * math.log10(baseline / error) if baseline > 0 and error > 0 else math.nan


def score_image(image: Floats, truth: Floats, targets: Mask, pulses_per_cell: float) -> Score:
    """The gain on `targets`, and the change on the other cells."""

    def gain_db(cells: Mask) -> float:
        uniform, ours = squared_errors(image, truth, cells, pulses_per_cell)
        return ratio_db(float(uniform.sum()), float(ours.sum()))

    return Score(gain_db(targets), gain_db(~targets))
