"""When the measured scatter is too wild, or too little known, for the errors to be trusted."""

import math
from collections.abc import Sequence

import numpy as np

from dwell_api.model import Floats, Mask
from dwellctl.geometry.footprint import Footprint
from dwellctl.grids import Echoes
from dwellctl.uncertainty.samples import Sample, joined
from dwellctl.uncertainty.scatter import Fit

#: A flaw counts if it has this share of the brightest tenth's pulses, or of the squared image.
_SHARE = 0.2
#: Slow changes that show in this share of those, or of all cells or pulses, may hide in the rest.
_SLOW_SHARE = 0.05
#: With fewer independent looks than this, slower changes can hide behind those that were seen.
_ENOUGH_LOOKS = 10
#: The stages that measure a wandering level, and those that check a correlation.
_ENOUGH_STAGES, _STAGES_TO_CHECK = 12, 5
#: Pulses are alike if it takes this many to make one look.
_ALIKE = 1.5
#: Cells down to this many times dimmer than the bright ones' mean are compared with them.
_LIKE_POWER = 10
#: Octaves of one simulated correlation differ by under half of this.
_CORRELATION_GAP = 0.15
#: What a wandering level adds to a stage's variance, over what its pulses give.
_WANDERS, _WANDERS_WIDELY = 0.25, 2.0
#: How far steps lean one way in a drift, from 0 to 1. Few stages lean further by chance.
_ONE_WAY, _ONE_WAY_IN_FEW = 0.15, 0.35
#: A pulse's variance over its mean squared, which is 1 for Swerling II and 0.5 for Swerling IV.
_STILL, _STEADY, _ROUGH, _SPIKY = 0.1, 0.4, 1.5, 2.0

_UNTRUSTED = "The standard errors can't be trusted: "
_ONE_BURST = _UNTRUSTED + (
    "within one stage, a steady target and one that fluctuates slowly look the same. Use more "
    "stages."
)
_BURSTS = _UNTRUSTED + (
    "the returns come in rare bursts, as from sea spikes, interference or thresholded video, so a "
    "few pulses set each mean. Use more pulses, or remove the cause."
)
_DRIFT = _UNTRUSTED + (
    "the returns drift from stage to stage, so the image is only their mean over the time "
    "watched. Let the receiver's gain and the scene settle, or take a shorter run."
)
_DISAGREE = _UNTRUSTED + (
    "the stages disagree by more than their pulses explain, as when the returns drift or fluctuate "
    "slowly, and they are too few to measure that. Use frequency agility, or more stages, such as "
    "--stages 30."
)
_TOO_FEW_STAGES = _UNTRUSTED + (
    "successive pulses are correlated, and there are too few stages to show for how long. Use "
    "frequency agility, or more stages."
)
_UNEVEN = _UNTRUSTED + (
    "successive pulses are far more alike in some bright cells than in others, as in sea clutter, "
    "so slow changes may hide in the rest. Use frequency agility, or a lower pulse rate."
)


def on_drift(
    samples: Sequence[Sample], footprint: Footprint, *, floor: float, adaptive: bool
) -> str | None:
    """A warning if all cells, or the brightest, rise or fall together in a stage or overall.

    However pulses are distributed, a later one is on average as bright as an earlier one. But
    cells that a policy picked for reading high fall back, which is no drift.
    """
    for sample in (*samples, joined(samples)) if samples else ():
        relit = sample.relit()
        relit = relit.where(relit.levels + floor > 0)
        steps = relit.steps / (relit.levels + floor)
        rows, columns = np.divmod(relit.cells, footprint.shape[1])
        blocks = rows // footprint.beam[0] * footprint.shape[1] + columns // footprint.beam[1]
        brightest = np.argsort(-relit.levels, kind="stable")[: steps.size // 10]
        for some in (slice(None), brightest):
            if _shifted(steps[some], blocks[some], either_way=not adaptive):
                return _DRIFT
    return None


def _shifted(steps: Floats, blocks: Floats, *, either_way: bool) -> bool:
    """A block counts once, since a target's sidelobes rise and fall with it."""
    _, block, counts = np.unique(blocks, return_inverse=True, return_counts=True)
    if counts.size < 30:
        return False
    means = np.bincount(block, steps) / counts
    shift = abs(means.mean()) if either_way else means.mean()
    return bool(shift > max(0.25 * steps.std(), 5 * means.std() / math.sqrt(means.size - 20)))


def on_models(fit: Fit, echoes: Echoes) -> str | None:
    """The first cause for doubt in the bright cells' models, with its remedy."""
    pulses = echoes.pulses.take(fit.cells).astype(float)
    power = np.maximum(echoes.sums.take(fit.cells), 0) / pulses
    if not (fit.departs and power.any()):
        return None
    cells = _Cells(fit, pulses, power)
    return _on_wander(cells) or _on_correlation(cells) or _on_spread(cells)


class _Cells:
    """A fit's sampled cells, with their models and how much each matters to the image."""

    def __init__(self, fit: Fit, pulses: Floats, power: Floats) -> None:
        self.spread, self.novelty, self.wander, self.size, self.steps, self.rises = fit.own.T
        self.weights, self.pulses, self.power = fit.weights, pulses, power
        order = np.argsort(-power, kind="stable")
        brighter = np.empty(len(order))
        brighter[order] = np.cumsum(self.weights[order]) - self.weights[order]
        self.bright = brighter < self.weights.sum() / 10
        self.stakes = self.weights * pulses * self.bright, self.weights * (power / power.max()) ** 2

    def matter(self, flawed: Mask, share: float = _SHARE, *more: Floats) -> bool:
        """Whether the `flawed` cells hold over `share` of any stake, or of any of `more`."""
        return any(stake[flawed].sum() > share * stake.sum() for stake in (*self.stakes, *more))

    def looks(self, novelty: Floats | float) -> Floats:
        """The independent looks that each cell's pulses would make."""
        return 1 + novelty * (self.pulses - 1)


def _on_wander(cells: _Cells) -> str | None:
    """Levels that change between stages can be measured, given many stages and no trend."""
    excess = cells.wander * (1 + cells.novelty * (cells.size - 1)) / cells.spread
    wanders, counts = excess > _WANDERS, cells.weights
    lone_target = np.any(cells.bright & (excess > _WANDERS_WIDELY) & (cells.steps > 0))
    if not (lone_target or cells.matter(wanders, _SLOW_SHARE, counts, counts * cells.pulses)):
        return None
    weights = wanders * sum(stake / stake.sum() for stake in (*cells.stakes, counts))
    few = np.average(cells.pulses / cells.size, weights=weights) < _ENOUGH_STAGES
    # Independent stages step up as often as down. A drift goes one way.
    by_chance = 3 / (np.maximum(cells.steps, 1) + 2)
    one_way = np.average((2 * cells.rises - 1) ** 2 - by_chance, weights=weights)
    if one_way > (_ONE_WAY_IN_FEW if few else _ONE_WAY):
        return _DRIFT
    if not few:
        return None
    return _BURSTS if cells.matter(cells.spread > _ROUGH) else _DISAGREE


def _on_correlation(cells: _Cells) -> str | None:
    looks = cells.looks(cells.novelty)
    if cells.matter(short := (looks < _ENOUGH_LOOKS) & (cells.pulses > _ALIKE * looks)):
        return _UNTRUSTED + (
            "successive pulses are so alike that a bright cell has only about "
            f"{np.median(looks[short]):.1f} independent looks. Use frequency agility, a lower "
            "pulse rate, or more pulses and stages."
        )
    if cells.steps.max() + 1 < _STAGES_TO_CHECK and cells.matter(cells.novelty < 1):
        return _TOO_FEW_STAGES
    return _UNEVEN if _is_uneven(cells) else None


def _is_uneven(cells: _Cells) -> bool:
    """Whether the brightest cells differ in their correlation.

    A slow change shows as correlation only in a long dwell, or in the cells that it happened to
    reach during the run. The others then look better known than they are.
    """
    level = np.average(cells.power, weights=cells.stakes[0])
    like = cells.bright & (cells.power > level / _LIKE_POWER)
    correlation = (1 - cells.novelty) / (1 + cells.novelty)
    least = np.quantile(correlation[like], _SHARE)
    return cells.matter(like & (correlation > least + _CORRELATION_GAP))


def _on_spread(cells: _Cells) -> str | None:
    if not cells.steps.any() and cells.matter(cells.spread < _STEADY):
        return _ONE_BURST
    few = cells.looks(cells.novelty) < _ENOUGH_LOOKS * cells.spread
    return _BURSTS if cells.matter((cells.spread > _SPIKY) & few) else None


def is_still(fit: Fit, echoes: Echoes) -> bool:
    """Whether nearly every cell is steady, which neither noise nor fresh speckle is."""
    spread, _, wander = fit.own.T[:3]
    return bool(fit.weights[spread + wander < _STILL].sum() > 0.9 * np.count_nonzero(echoes.pulses))
