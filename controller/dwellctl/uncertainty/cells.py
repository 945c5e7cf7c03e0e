"""A sample of the cells with their models, and whether they have had enough independent looks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dwell_api.model import Floats, Mask
from dwellctl.grids import Echoes
from dwellctl.uncertainty.samples import Stage
from dwellctl.uncertainty.scatter import Fit

#: With fewer independent looks than this, slower changes can hide behind those that were seen.
_ENOUGH_LOOKS = 10
#: A pulse's variance over its mean squared is 0.5 for Swerling IV, and less for a steady target.
_STEADY = 0.4
#: Octaves of one simulated correlation differ by under half of this.
_CORRELATION_GAP = 0.15


class Cells(NamedTuple):
    """Cells of two pulses or more and some power, brightest first. Powers include the noise floor.

    `weights` is how many cells each stands for. `spread`, `novelty` and `wander` are its model, as
    `kernels.scatter` defines it, and `size` is the mean count of the `stages` that lit it. The
    `bright` cells are the grid's brightest tenth. `slopes` has a column for each axis.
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
    slopes: Floats

    def matter(self, flawed: Mask, share: float = 0.2) -> bool:
        """Whether the `flawed` cells have `share` of the bright pulses, or of the squared image."""
        stakes = self.pulses * self.bright, (self.power / self.power[0]) ** 2
        return any(np.average(flawed, weights=self.weights * stake) > share for stake in stakes)

    def looks(self, pulses: Floats) -> Floats:
        """The independent looks that so many pulses make in each cell."""
        return 1 + self.novelty * (pulses - 1)


def fitted_cells(fit: Fit, echoes: Echoes, stages: Sequence[Stage], floor: float) -> Cells:
    """The cells of a fit. The last of `stages`, if small, is joined by those just before it."""
    pulses, sums = echoes.pulses.take(fit.cells).astype(float), echoes.sums.take(fit.cells)
    last_pulses, last = np.zeros((2, len(pulses)))
    for stage in reversed(stages):
        counts, means = stage.at(fit.cells)
        if last_pulses.any() and (last_pulses + counts).sum() > pulses.sum() / 2:
            break
        last_pulses, last = last_pulses + counts, last + counts * means
    last /= np.maximum(last_pulses, 1)
    power = sums / pulses + floor
    parts = fit.cells, fit.weights, pulses, power, last_pulses, last + floor, *fit.own.T
    order = np.argsort(-power, kind="stable")[: np.count_nonzero(power > 0)]
    weights = fit.weights[order]
    bright = np.cumsum(weights) - weights < weights.sum() / 10
    return Cells._make(
        [*(part[order] for part in parts), bright, _slopes(echoes, fit.cells[order])]
    )


def _slopes(echoes: Echoes, places: NDArray[np.int64]) -> Floats:
    """How the image rises across each cell, over its level there; 0 beside an unlit cell.

    A cell's own returns have no part in it, so its noise is independent of its slope.
    """
    shape = echoes.pulses.shape
    cells, slopes = np.array(np.unravel_index(places, shape)), np.zeros((len(places), len(shape)))
    for axis, step in enumerate(np.eye(len(shape), dtype=int)[:, :, None]):
        sides = [np.ravel_multi_index(cells + way * step, shape, "clip") for way in (-1, 1)]
        counts = echoes.pulses.take(sides)
        low, high = echoes.sums.take(sides) / np.maximum(counts, 1)
        known = (counts > 0).all(0) & np.not_equal(sides, places).all(0) & (low > 0) & (high > 0)
        np.divide(high - low, high + low, out=slopes[:, axis], where=known)
    return slopes


def on_looks(cells: Cells) -> str | None:
    """The first way in which the bright cells lack looks, with its remedy."""
    looks = cells.looks(cells.pulses) / np.maximum(cells.spread, 1)
    if cells.matter(looks < np.minimum(_ENOUGH_LOOKS, cells.pulses / 2)):
        return (
            "the bright cells have too few independent looks: successive pulses are alike, or the "
            "returns come in rare bursts, as from sea spikes or thresholded video. Use frequency "
            "agility, a lower pulse rate, or more pulses."
        )
    stages, correlation = cells.stages.max(), (1 - cells.novelty) / (1 + cells.novelty)
    if cells.matter((cells.spread < _STEADY) & (stages < 2) | (correlation > 0) & (stages < 5)):
        return (
            "within one stage, a steady target and one that fluctuates slowly look the same, and "
            "there are too few stages to tell. Use more stages."
        )
    # A slow change shows as correlation only in the cells that it happened to reach.
    level = np.average(cells.power, weights=cells.weights * cells.pulses * cells.bright)
    like = cells.bright & (cells.power > level / 10)
    if cells.matter(like & (correlation > np.quantile(correlation[like], 0.2) + _CORRELATION_GAP)):
        return (
            "successive pulses are far more alike in some bright cells than in others, as in sea "
            "clutter. Use frequency agility, or a lower pulse rate."
        )
    return None
