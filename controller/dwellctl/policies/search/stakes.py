"""Each cell's chance of a target, and from those what is at stake in each beam."""

from statistics import NormalDist

import numpy as np

from dwell_api.model import Floats
from dwell_api.rules import expand_blocks
from dwellctl.geometry.footprint import Footprint
from dwellctl.grids import Echoes, Grid
from dwellctl.ground.clutter.cells import Cells, moved
from dwellctl.ground.clutter.gamma import DISTINCT, likely_snrs, quantile
from dwellctl.ground.clutter.map import ClutterMap, map_clutter
from dwellctl.ground.clutter.strays import contradicted

#: Only cells this many sigmas up are weighed one by one. Of the rest, it is enough to know that.
#: The bar rises on a beam of so many cells that noise would give more than this many.
_CANDIDATE, _MOST_CANDIDATES = 2.0, 32
#: A target's main lobe and near sidelobes reach about this many cells along each axis.
_LOBES = np.delete(np.arange(-6, 7), 6)
#: A cell with this chance of a target draws enough pulses to be checked for lobes and strays.
_LIKELY = 0.1
#: A cell keeps this share of its stake beside a far stronger one, as it may be a neighbour.
_LEAST_SHARE = 0.05
#: The fluctuation that pulses are spent by. Beyond the upper bound, a longer dwell adds few looks.
_FLUCTUATIONS = (0.01, 4.0)
#: The clutter is mapped again when a beam is first lit, or the pulses have grown this much.
_RELEARN = 3
#: A beam with this share of its cells in clutter may only have been jammed for a pulse, and is
#: taken for unsearched until it has had so many visits.
_BLINDED, _VISITS = 0.9, 4
#: Under Doppler a beam gets few looks, and only a cell that already stands out can be listed with
#: them. So its doubt counts this many times more, which lists twice as many of the weakest movers.
_DOPPLER_CARE = 15
#: The counts of pulses for which the chance that a target hides is tabled.
_LOOKS = np.unique(np.geomspace(1, 2**32, 400).round())


class Stakes:
    """Follows a run's returns.

    Args:
        footprint: The radar's beam.
        prior: Each cell's prior chance of a target, or the one that all share.
        pulses: Targets are sought that an even scan of so many a beam could just list.
        care: How many times more a doubt counts, once twice the expected targets are found.
    """

    def __init__(
        self, footprint: Footprint, prior: float | Grid, pulses: float, care: float
    ) -> None:
        self._care = care
        self._least_care = 1 if footprint.geometry.doppler_axis is None else _DOPPLER_CARE
        self._footprint, self._snrs = footprint, likely_snrs(pulses)
        share = min(_MOST_CANDIDATES / footprint.cells_a_pulse, 0.5)
        self._bar = max(_CANDIDATE, -NormalDist().inv_cdf(share))
        self._hiding = _chances_to_hide(_LOOKS, self._snrs, self._bar)
        usable = True if footprint.usable is None else footprint.usable
        self._prior = np.full(footprint.shape, prior, np.float32) * usable
        self._block_priors = self._block_sums(self._prior)
        self._echoes: Echoes | None = None
        self._clutter: ClutterMap | None = None
        self._counts: Floats = np.ones(footprint.block_shape)
        self._blinded = np.zeros(footprint.block_shape, bool)
        self._fired: Floats = np.zeros(footprint.block_shape)
        self._visits, self._level = np.zeros(footprint.block_shape), np.zeros((0, 0))
        self._learnt_from = (0, 0.0)

    def observe(self, echoes: Echoes, counts: Floats) -> None:
        """Take in the returns so far, with the pulses on each block."""
        footprint, visited = self._footprint, counts > self._fired
        # The loop calls again after any change.
        self._echoes = echoes.unjammed or echoes
        self._counts = footprint.to_blocks(self._echoes.pulses).astype(float)
        looked_again, self._visits = (self._blinded & visited).any(), self._visits + visited
        self._fired, lit, pulses = counts, np.count_nonzero(counts), counts.sum()
        if looked_again or lit > self._learnt_from[0] or pulses >= _RELEARN * self._learnt_from[1]:
            self._clutter = clutter = map_clutter(self._echoes, footprint.geometry)
            if clutter is not None:
                self._learnt_from = int(lit), pulses
                self._level = np.where(clutter.reference > 0, clutter.level, np.inf)
                covered = self._block_sums(self._prior * (clutter.level > DISTINCT * clutter.floor))
                self._blinded = (covered > _BLINDED * self._block_priors) & (self._visits < _VISITS)

    def chances(self) -> Grid:
        """Each cell's chance of a target."""
        chances, echoes = self._prior.copy(), self._echoes
        if echoes and (clutter := map_clutter(echoes, self._footprint.geometry)):
            known = (echoes.pulses > 0) & (clutter.reference > 0)
            if self._bar > _CANDIDATE:  # Too many to weigh them all.
                chances *= self._footprint.to_cells(np.interp(self._counts, _LOOKS, self._hiding))
                bars = self._footprint.to_cells(quantile(self._counts.clip(1), self._bar))
                known &= clutter.means(echoes.sums, echoes.pulses) > bars * clutter.level
            cells = np.nonzero(known)
            chances[cells] = self._weigh(echoes, clutter, cells)
        return chances

    def by_block(self) -> tuple[Floats, Floats]:
        """Each block's stake, and the highest chance of a target among its cells."""
        footprint, echoes, clutter = self._footprint, self._echoes, self._clutter
        sure = np.zeros(footprint.block_shape)
        if echoes is None or clutter is None:
            return self._block_priors, sure
        cells = self._candidates(echoes, clutter)
        chances, pulses = self._weigh(echoes, clutter, cells), echoes.pulses[cells]
        likely, shares = np.flatnonzero(chances > _LIKELY), np.ones_like(chances)
        at = tuple(side[likely] for side in cells)
        excess = clutter.means(echoes.sums[at], pulses[likely]) - clutter.level[at]
        shares[likely] = self._shares(at, chances[likely] * excess.clip(1e-30))
        # Where many targets are found, more are likely to be hidden. The prior counts as one scan.
        crowding = max((1 + float(chances @ shares) / self._block_priors.sum()) / 2, 1)
        chances *= crowding / (1 + (crowding - 1) * chances)
        # Those found must not starve the search for the rest, which then counts for more.
        care = float(np.interp(crowding, (1.25, 2), (1, self._care)))
        unseen, care = care**2, max(care, self._least_care)
        # More pulses settle only that part of a cell's doubt which is speckle, and not roughness.
        speckle = 1 / (1 + pulses * clutter.roughness[cells])
        stakes = chances * shares * np.maximum(speckle, chances) * (care + (1 - care) * chances)
        if (fluctuation := echoes.fluctuation()) is not None:
            stakes *= 1 + chances * (np.clip(fluctuation[cells], *_FLUCTUATIONS) - 1)
        places = tuple(side // width for side, width in zip(cells, footprint.beam, strict=True))
        blocks = np.ravel_multi_index(places, sure.shape)
        np.maximum.at(sure.ravel(), blocks, chances.astype(float))
        seen = np.bincount(blocks, stakes, sure.size).reshape(sure.shape)
        hidden = np.where(self._blinded, 1, np.interp(self._counts, _LOOKS, self._hiding))
        return seen + crowding * unseen * self._block_priors * hidden, sure

    def _block_sums(self, grid: Grid) -> Floats:
        sums = grid
        for axis, width in enumerate(self._footprint.beam):
            if width >= sums.shape[axis]:
                sums = sums.sum(axis, float, keepdims=True)
            elif width > 1:
                sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], width), axis, float)
        return sums.astype(float)

    def _candidates(self, echoes: Echoes, clutter: ClutterMap) -> Cells:
        footprint, counts = self._footprint, np.maximum(self._counts, 1)
        bars = counts * quantile(counts, self._bar)
        least = expand_blocks(bars * clutter.unit, footprint.beam, footprint.shape) * self._level
        if clutter.offset:
            least -= clutter.offset * clutter.unit * echoes.pulses
        return np.unravel_index(np.flatnonzero(echoes.sums > least), footprint.shape)

    def _weigh(self, echoes: Echoes, clutter: ClutterMap, cells: Cells) -> Floats:
        """The chance of a target in each of `cells`."""
        prior = self._prior[cells]
        chances = clutter.chances(
            echoes.sums[cells], echoes.pulses[cells], cells, prior, self._snrs
        )
        likely = np.flatnonzero(chances > _LIKELY)
        strays = likely[contradicted(echoes, clutter, tuple(side[likely] for side in cells))]
        chances[strays] = prior[strays]
        return chances

    def _shares(self, cells: Cells, powers: Floats) -> Floats:
        """Each cell's part of the power around it, so that a target and its lobes count once."""
        geometry, total = self._footprint.geometry, powers.copy()
        grid, at = np.zeros(geometry.shape, np.float32), tuple(side[:, None] for side in cells)
        grid[cells] = powers
        for axis, (size, wraps) in enumerate(zip(geometry.shape, geometry.wraps, strict=True)):
            beside = moved(at[axis], _LOBES, size, wraps)
            inside = (beside - at[axis] == _LOBES) | wraps
            total += (grid[*at[:axis], beside, *at[axis + 1 :]] * inside).sum(1)
        return np.asarray(np.maximum(powers / total, _LEAST_SHARE))


def _chances_to_hide(looks: Floats, snrs: Floats, bar: float) -> Floats:
    """For beams of so many `looks`, the chance that a target in one would be no candidate."""
    looks = looks[:, None]
    ratios, spread = quantile(looks, bar) / (1 + snrs), 1 / (3 * np.sqrt(looks))
    sigmas = np.maximum((np.cbrt(ratios) - 1) / spread + spread, -12)  # The inverse of `quantile`
    # The logistic curve stands in for the normal one, and never quite reaches 0.
    return np.asarray((1 / (1 + np.exp(-1.7 * sigmas))).mean(1))
