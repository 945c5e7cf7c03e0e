"""A sample of the cells, with all that a run knows of each, by which its errors are judged."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dwell_api.model import Floats, Mask
from dwellctl.grids import Echoes, Grid, Pulses
from dwellctl.uncertainty.scatter import Fit


class Cells(NamedTuple):
    """Cells of two pulses or more and some power, brightest first. Powers include the noise floor.

    `weights` is how many cells each stands for. `spread`, `novelty` and `wander` are its model, as
    `kernels.scatter` defines it, and `size` is the mean count of the `stages` that lit it. The
    `bright` cells are the grid's brightest tenth.
    """

    places: NDArray[np.int64]
    weights: Floats
    pulses: Floats
    power: Floats
    last_pulses: Floats
    last_power: Floats
    spread: Floats
    novelty: Floats
    wander: Floats
    size: Floats
    stages: Floats
    bright: Mask

    def matter(self, flawed: Mask, share: float = 0.2) -> bool:
        """Whether the `flawed` cells have `share` of the bright pulses, or of the squared image."""
        stakes = self.pulses * self.bright, (self.power / self.power[0]) ** 2
        return any(np.average(flawed, weights=self.weights * stake) > share for stake in stakes)

    def looks(self, pulses: Floats) -> Floats:
        """The independent looks that so many pulses make in each cell."""
        return 1 + self.novelty * (pulses - 1)


def fitted_cells(fit: Fit, echoes: Echoes, fired: Pulses, means: Grid, floor: float) -> Cells:
    """The cells of a fit. `fired` and `means` are the last stage's."""
    pulses, sums, last_pulses, last = (
        each.take(fit.cells).astype(float) for each in (echoes.pulses, echoes.sums, fired, means)
    )
    power = sums / pulses + floor
    parts = fit.cells, fit.weights, pulses, power, last_pulses, last + floor, *fit.own.T
    order = np.argsort(-power, kind="stable")[: np.count_nonzero(power > 0)]
    weights = fit.weights[order]
    bright = np.cumsum(weights) - weights < weights.sum() / 10
    return Cells._make([*(part[order] for part in parts), bright])
