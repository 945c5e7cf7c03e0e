"""How each cell's pulses scatter, measured within stages and between them."""

import math
import mmap
import sys
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dwell_api.model import Floats
from dwellctl.grids import Echoes, Grid, Pulses
from dwellctl.kernels import moments
from dwellctl.kernels import scatter as kernels
from dwellctl.kernels.threads import in_bands
from dwellctl.uncertainty.samples import Sample, Stage, noise_floor

#: The cells sampled from each octave of power and band of counts, to glance, to fit and to judge.
_GLANCED, _SAMPLED, JUDGED = 32, 128, 512
#: Under this share of lit cells, they are listed.
_SPARSE = 0.2
#: The lit cells sampled in each of the first stages, and in each after them.
_FIRST_STAGES, _SAMPLED_FIRST, _SAMPLED_LATER = 10, 512, 128
#: The moments' pages are touched before the radar waits. An image of more than this many cells,
#: whose sensor seldom sends its scatter, pays only for the planes that it is sure to use.
_TOUCHED_CELLS = 2**20
#: Sound returns make some cell stand apart about once in this many fits.
_RARITY = 300
#: A cell's rivals in looking steady are only those as bright, so a target shows it in few pulses.
_STEADY_RARITY = 150
_UNKNOWN = np.empty(0, np.float32)


class Fit(NamedTuple):
    """The models, as `kernels.scatter` has them, of a sample of the cells of two pulses or more.

    Attributes:
        departs: Whether anything differs from Swerling II.
        models: Each octave's model.
        mixed: The octaves in which some sampled cell has a model of its own.
        bars: For each octave, the log-odds against chance at which a cell counts as steadier.
        median: The octave of the median cell.
        cells: The sampled cells' flat indices.
        weights: How many cells each of them stands for.
        own: Each one's model; then the mean count of the stages that lit it, and their number.
    """

    departs: bool
    models: Floats
    mixed: NDArray[np.bool_]
    bars: Floats
    median: int
    cells: NDArray[np.int64]
    weights: Floats
    own: Floats


class Scatter:
    """Each cell's moments, in 16 bytes, and the variance of its mean that follows from them.

    Attributes:
        floor: The additive noise of one pulse, which is added to a signed return's power.
    """

    def __init__(self, echoes: Echoes, *, signed: bool, adaptive: bool, searches: bool) -> None:
        self._shape = echoes.pulses.shape
        self._pulses, self._sums = echoes.pulses.reshape(-1), echoes.sums.reshape(-1)
        self._moments = _untouched(self._pulses.size)
        every_plane = searches or self._pulses.size <= _TOUCHED_CELLS
        self._moments[: moments.PLANES if every_plane else moments.FREEDOM * adaptive] = 0
        self._rivals = self._pulses.size if adaptive else 0
        self.floor, self._floor_known = 0.0, not signed
        self._scale, self._stages, self._departed = 0.0, 0, False
        self._fits: dict[int, Fit] = {}

    def add_stage(
        self, fired: Pulses, means: Grid, deviations: Grid | None, correlations: Grid | None
    ) -> tuple[Stage, Sample] | None:
        """Take in the flattened stage that the echoes took last, and sample its lit cells."""
        is_lit = fired > 0
        if not (count := int(np.count_nonzero(is_lit))):
            return None
        size = _SAMPLED_FIRST if self._stages < _FIRST_STAGES else _SAMPLED_LATER
        if count < max(_SPARSE * fired.size, _SAMPLED_FIRST):
            lit = np.flatnonzero(is_lit)
            kept, picks = Stage(fired.take(lit), means.take(lit), lit), lit[_evenly(size, count)]
        else:
            kept, picks = Stage(fired, means), _evenly(size * fired.size // count, fired.size)
            picks = picks[is_lit[picks]]
        grids = fired, means, deviations, self._pulses, self._sums
        rows = np.array([picks * 0 if each is None else each[picks] for each in grids], float)
        rows[3:] -= rows[0], rows[0] * rows[1]
        sample = Sample._make([picks, *rows, moments.stage_sizes(self._moments, picks, rows[3])])
        if not self._floor_known:
            self.floor, self._floor_known = noise_floor(sample)
        if not self._scale and (peak := float(means.max()) + self.floor) > 1e-37:
            self._scale = 0.7 / peak  # Octaves count from here, so the unit changes nothing.
        scatter = (_UNKNOWN if each is None else each for each in (deviations, correlations))
        stage = fired, means, *scatter, self._pulses, self._sums, self.floor, self._moments
        lines = fired.reshape(self._shape[0], -1)
        in_bands(moments.add_stage, len(lines), fired.size, lines, not self._stages, *stage)
        self._stages, self._fits = self._stages + 1, {}
        return kept, sample

    def departs(self) -> bool:
        """Whether the returns differ from Swerling II. Until they have, it takes a quick glance."""
        self._departed = self._departed or self.fit(_GLANCED).departs
        return self._departed and self.fit().departs

    def fit(self, sampled: int = _SAMPLED) -> Fit:
        """The models that the stages so far give."""
        if sampled in self._fits:
            return self._fits[sampled]
        counts = np.zeros(kernels.OCTAVES * kernels.BANDS, np.int64)
        kept = np.empty((len(counts), sampled), np.int64)
        kernels.sample_strata(self._pulses, self._sums, self.floor, self._scale, counts, kept)
        as_bright = counts[::-1].cumsum()[:: -kernels.BANDS]
        bars, strata = np.log(_STEADY_RARITY * (as_bright + 1.0)), counts.nonzero()[0]
        counts = counts[strata]
        taken = np.minimum(counts, sampled)
        cells = kept[strata][np.arange(sampled) < taken[:, None]]
        octaves, below = strata // kernels.BANDS, counts.cumsum()
        models, mixed = np.empty((kernels.OCTAVES, 3)), np.zeros(kernels.OCTAVES, bool)
        own = np.empty((len(cells), 5))
        sample = self._moments, self._pulses, cells, octaves.repeat(taken)
        surprise = math.log(_RARITY * (len(cells) + 1))
        departs = kernels.fit(sample, surprise, self._rivals, (models, mixed, bars), own)
        median = int(octaves[below.searchsorted(below[-1] / 2)]) if len(cells) else 0
        weights = (counts / taken).repeat(taken)
        self._fits[sampled] = Fit(departs, models, mixed, bars, median, cells, weights, own)
        return self._fits[sampled]

    def factors(self, *, every_cell: bool = False) -> Grid:
        """The variance of each cell's mean, over that under Swerling II.

        A cell is tested against its octave only if a sampled one stood apart, or `every_cell`.
        """
        fit, out = self.fit(), np.empty(self._pulses.size, np.float32)
        tested = out.size if every_cell and not fit.departs else len(fit.cells) + 1
        grid = self._moments, self._pulses, self._sums, self.floor, self._scale
        fitted = fit.models, fit.mixed | every_cell, fit.bars
        odds = math.log(_RARITY * tested), self._rivals / tested
        in_bands(kernels.factors, out.size, out.size, grid, fitted, fit.median, odds, out)
        return out.reshape(self._shape)


def _untouched(cells: int) -> NDArray[np.uint16]:
    """Zeroed planes that take no memory until they are written, which the heap can't promise."""
    try:
        pages = mmap.mmap(-1, 2 * moments.PLANES * cells, access=mmap.ACCESS_COPY)
    except OSError as error:
        raise MemoryError from error
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):
            pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, np.uint16).reshape(moments.PLANES, cells)


def _evenly(wanted: int, length: int) -> NDArray[np.int64]:
    """Indices spread over `length`, with a jitter so that they don't line up with the columns."""
    slots = np.arange(min(wanted, length) + 1)
    edges = slots * length // slots[-1]
    return edges[:-1] + (slots[1:] * 40503 % 65536 * (edges[1:] - edges[:-1]) >> 16)
