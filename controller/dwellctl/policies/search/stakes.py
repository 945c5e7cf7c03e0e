"""Each cell's chance of a target, and from those what is at stake in each beam."""

import numpy as np

from dwell_api.model import Floats
from dwell_api.rules import expand_blocks
from dwellctl.detectors.points.peaks import Cells
from dwellctl.geometry.footprint import Footprint
from dwellctl.grids import Echoes, Grid
from dwellctl.ground.clutter.background import Background, estimate_background
from dwellctl.ground.clutter.gamma import (
    jointly,
    likely_snrs,
    quantile,
    rough_sigmas,
    target_chance,
)
from dwellctl.ground.clutter.tiles import tile_sums

#: Only cells this many sigmas up are weighed one by one. Of the rest, it is enough to know that.
_CANDIDATE = 2.0
#: A target's main lobe and near sidelobes reach about this many cells along each axis.
_LOBES = np.arange(-6, 7)
#: A cell keeps this share of its stake beside a far stronger one, as it may be a neighbour.
_LEAST_SHARE = 0.05
#: The fluctuation that pulses are spent by. Beyond the upper bound, a longer dwell adds few looks.
_FLUCTUATIONS = (0.01, 4.0)
#: The background is learnt again when a beam is first lit, or the pulses have grown this much.
_RELEARN = 3


class Stakes:
    """Follows a run's returns.

    Args:
        footprint: The radar's beam.
        prior: Each cell's prior chance of a target, or the one that all share.
        pulses: Targets are sought that an even scan of so many a beam could just list.
    """

    def __init__(self, footprint: Footprint, prior: float | Grid, pulses: float) -> None:
        self._footprint, self._snrs = footprint, likely_snrs(pulses)
        usable = True if footprint.usable is None else footprint.usable
        self._prior = np.full(footprint.shape, prior, np.float32) * usable
        self._block_priors = tile_sums(self._prior, footprint.beam).astype(np.float64)
        self._echoes: Echoes | None = None
        self._background: Background | None = None
        self._counts: Floats = np.ones(footprint.block_shape)
        self._scatter = self._counts
        self._level = np.zeros((0, 0))
        self._learnt_from = (0, 0.0)

    def observe(self, echoes: Echoes, counts: Floats) -> None:
        """Take in the returns so far, with the pulses on each block."""
        self._echoes, self._counts = echoes, counts  # The loop calls again after any change.
        lit, pulses = np.count_nonzero(counts), counts.sum()
        if lit > self._learnt_from[0] or pulses >= _RELEARN * self._learnt_from[1]:
            self._background = background = estimate_background(echoes, self._footprint)
            if background is not None:
                self._learnt_from = int(lit), pulses
                self._scatter = self._footprint.to_blocks(background.scatter)
                known = np.where(background.reference > 0, background.level, np.inf)
                self._level = known.astype(np.float64) * background.unit

    def chances(self) -> Grid:
        """Each cell's chance of a target."""
        chances, echoes = self._prior.copy(), self._echoes
        if echoes and (background := estimate_background(echoes, self._footprint)):
            rows, columns = np.nonzero((echoes.pulses > 0) & (background.reference > 0))
            chances[rows, columns] = self._weigh(echoes, background, (rows, columns))[0]
        return chances

    def by_block(self) -> tuple[Floats, Floats]:
        """Each block's stake, and the highest chance of a target among its cells."""
        footprint, echoes, background = self._footprint, self._echoes, self._background
        sure = np.zeros(footprint.block_shape)
        if echoes is None or background is None:
            return self._block_priors, sure
        rows, columns = cells = self._candidates(echoes, background)
        chances, excess = self._weigh(echoes, background, cells)
        shares = self._shares(cells, chances, excess)
        # Where many targets are found, more are likely to be hidden. The prior counts as one scan.
        crowding = max((1 + float(chances @ shares) / self._block_priors.sum()) / 2, 1)
        chances *= crowding / (1 + (crowding - 1) * chances)
        stakes = chances * shares
        if (fluctuation := echoes.fluctuation()) is not None:
            stakes *= 1 + chances * (np.clip(fluctuation[cells], *_FLUCTUATIONS) - 1)
        blocks = rows // footprint.beam[0] * sure.shape[1] + columns // footprint.beam[1]
        np.maximum.at(sure.ravel(), blocks, chances.astype(np.float64))
        seen = np.bincount(blocks, stakes, sure.size).reshape(sure.shape)
        return seen + crowding * self._block_priors * self._chance_to_hide(), sure

    def _candidates(self, echoes: Echoes, background: Background) -> Cells:
        footprint, counts = self._footprint, np.maximum(self._counts, 1)
        bars = counts * quantile(self._looks(), _CANDIDATE)
        least = expand_blocks(bars, footprint.beam, footprint.shape)
        least *= self._level
        if background.offset:
            least -= background.offset * background.unit * echoes.pulses
        return np.divmod(np.flatnonzero(echoes.sums > least), footprint.shape[1])

    def _weigh(self, echoes: Echoes, background: Background, cells: Cells) -> tuple[Floats, Floats]:
        """The chance of a target in each of `cells`, and its power over the background."""
        pulses, level = echoes.pulses[cells], background.level[cells]
        means = background.means(echoes.sums[cells], pulses)
        looks = jointly(background.looks(pulses, cells), background.reference[cells])
        return target_chance(means / level, looks, self._prior[cells], self._snrs), means - level

    def _looks(self) -> Floats:
        return np.maximum(self._counts / self._scatter, 0.5)

    def _chance_to_hide(self) -> Floats:
        """For each block, the chance that a target in it would be no candidate."""
        looks = self._looks()
        ratios = quantile(looks, _CANDIDATE) / (1 + self._snrs[:, None, None])
        # The logistic curve stands in for the normal one, and never quite reaches 0.
        sigmas = np.maximum(rough_sigmas(ratios, looks), -12)
        return np.asarray((1 / (1 + np.exp(-1.7 * sigmas))).mean(0))

    def _shares(self, cells: Cells, chances: Floats, excess: Floats) -> Floats:
        """Each candidate's part of the power around it, so a target and its lobes count once."""
        rows, columns = cells
        reach, likely = _LOBES[-1], np.flatnonzero((chances > 0.1) & (excess > 0))
        power = np.zeros(np.add(self._footprint.shape, 2 * reach), np.float32)
        at = (rows[likely] + reach) * power.shape[1] + columns[likely] + reach
        own = power.ravel()[at] = (chances * excess)[likely]
        cross = np.concatenate([_LOBES, _LOBES[_LOBES != 0] * power.shape[1]])
        shares = np.ones_like(chances)
        shares[likely] = np.maximum(own / power.take(at[:, None] + cross).sum(1), _LEAST_SHARE)
        return shares
