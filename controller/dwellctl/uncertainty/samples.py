"""A sample of each stage's lit cells, for the checks that need more than each cell's moments."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dwell_api.model import Floats, Mask
from dwellctl.grids import Grid, Pulses


class Stage(NamedTuple):
    """A stage's pulses and means, flattened. If few cells were `lit`, it holds only theirs."""

    fired: Pulses
    means: Grid
    lit: NDArray[np.int64] | None = None

    def at(self, cells: NDArray[np.int64]) -> tuple[Floats, Floats]:
        """The pulses and means of some cells."""
        if self.lit is None:
            return self.fired[cells].astype(float), self.means[cells]
        places = self.lit.searchsorted(cells).clip(max=len(self.lit) - 1)
        return np.where(self.lit[places] == cells, self.fired[places], 0.0), self.means[places]


class Sample(NamedTuple):
    """Some lit cells in one stage, and what the stages before it had made of them.

    `former_sizes` is the count of the stage that one of their pulses fell in, on average.
    """

    cells: NDArray[np.int64]
    counts: Floats
    means: Floats
    deviations: Floats
    former_counts: Floats
    former_sums: Floats
    former_sizes: Floats

    @property
    def former_means(self) -> Floats:
        """The means before this stage."""
        return self.former_sums / self.former_counts

    @property
    def levels(self) -> Floats:
        """The means after this stage, or 0 if they are negative."""
        sums = np.maximum(self.former_sums + self.counts * self.means, 0)
        return sums / (self.former_counts + self.counts)

    @property
    def steps(self) -> Floats:
        """The changes of mean, scaled to have the deviation of one independent pulse."""
        return (self.means - self.former_means) / np.sqrt(1 / self.counts + 1 / self.former_counts)

    def where(self, chosen: Mask) -> "Sample":
        """Some of the cells."""
        return Sample._make(part[chosen] for part in self)

    def relit(self) -> "Sample":
        """The cells that an earlier stage lit too. Only they have former means and steps."""
        return self.where(self.former_counts > 0)


def joined(samples: Sequence[Sample]) -> Sample:
    """Several stages' samples as one."""
    return Sample._make(map(np.concatenate, zip(*samples, strict=True)))


def noise_floor(sample: Sample) -> tuple[float, bool]:
    """One pulse's additive noise in signed returns, and whether their scatter has shown it.

    It is what the dimmer cells scatter by beyond their own power. Until there is any scatter, the
    negative means give it, since they are mostly noise.
    """
    negative = (sample.means * np.sqrt(sample.counts))[sample.means < 0]
    least = _root_mean_square(negative)
    told, relit = sample.where(sample.deviations > 0), sample.relit()
    for some, scatter in ((told, told.deviations), (relit, relit.steps)):
        if scatter.size >= min(16, sample.cells.size):
            dim = some.levels <= np.median(some.levels)
            beyond = _root_mean_square(scatter[dim]) - _root_mean_square(some.levels[dim])
            return max(beyond, least), True
    return least, False


def _root_mean_square(values: Floats) -> float:
    return math.sqrt(np.square(values, dtype=np.float64).sum() / max(values.size, 1))
