"""Whether the cells that matter have had enough independent looks to measure their errors."""

import numpy as np

from dwellctl.uncertainty.cells import Cells

#: With fewer independent looks than this, slower changes can hide behind those that were seen.
_ENOUGH_LOOKS = 10
#: A pulse's variance over its mean squared is 0.5 for Swerling IV, and less for a steady target.
_STEADY = 0.4
#: Octaves of one simulated correlation differ by under half of this.
_CORRELATION_GAP = 0.15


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
