"""Notices a broken receiver or driver, from a sample of each stage's returns."""

import math
import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dwell_api.model import Description, Floats
from dwellctl.grids import Echoes, Grid, Pulses
from dwellctl.kernels.moments import repeats
from dwellctl.uncertainty.samples import Sample, joined

#: A stage is compared with this many before it, since a driver may alternate its buffers.
_BUFFERS = 2
_DECIBELS_A_NEPER = 10 / math.log(10)
#: One Swerling II pulse in decibels has this deviation and skewness, whatever its power.
_DECIBEL_DEVIATION, _DECIBEL_SKEW = _DECIBELS_A_NEPER * math.pi / math.sqrt(6), -1.14
#: The mean size of a step over its deviation, near enough for normal steps and for these.
_MEAN_SIZE = 0.78


@dataclass(frozen=True)
class Fault:
    """What is wrong with a sensor's returns: a name, what was seen, and what to do about it."""

    name: Literal["zeros", "stuck", "repeated", "sums", "decibels", "clipping", "reported"]
    found: str
    fix: str


class ReceiverWatch:
    """Keeps the samples while the radar waits, and judges them only when asked."""

    def __init__(self, description: Description, echoes: Echoes) -> None:
        self._description, self._echoes = description, echoes
        self.samples: list[Sample] = []
        self._repeats = 0

    def add_stage(self, sample: Sample, fired: Pulses, means: Grid) -> None:
        """Take in a flattened stage and its sample."""
        self._repeats += any(
            repeats(fired, means, old.cells, old.means) for old in self.samples[-_BUFFERS:]
        )
        self.samples.append(sample)

    def fault(self) -> Fault | None:
        """The first fault that the returns show. Any other would only follow from it."""
        if not self.samples:
            return None
        every = joined(self.samples)
        relit = every.relit()
        return (
            self._constant(every.means)
            or self._repeated(relit)
            or self._decibels(every.means, relit)
            or _sums(relit)
            or self._clipping(every)
        )

    def _constant(self, means: Floats) -> Fault | None:
        sums, level = self._echoes.sums, self._description.limits.saturation
        if not (means.any() or sums.any()):
            return _stuck(0, "every return")
        if means.size >= 3 and means[0] and np.all(means == means[0]):
            return _stuck(means[0], "every return")
        for sample in self.samples:
            value, size = sample.means[0], sample.means.size
            if np.all(sample.means == value) and not (level and value >= level):
                # Thresholded or coarse returns repeat a value by chance.
                usual = (np.count_nonzero(means == value) - size + 1) / (means.size - size + 1)
                if size >= 16 and usual < 0.1:
                    return _stuck(value, "every return of a stage")
        return None

    def _repeated(self, relit: Sample) -> Fault | None:
        same = np.isclose(relit.means, relit.former_means, rtol=1e-7, atol=0)
        always = same.size >= 4 and same.all() and np.unique(relit.means).size > 1
        if not (self._repeats or always):
            return None
        return Fault(
            "repeated",
            "the same frame was sent again: a stage's returns repeat an earlier stage's exactly",
            "make the driver wait for fresh data, and clear its buffer before each stage",
        )

    def _decibels(self, means: Floats, relit: Sample) -> Fault | None:
        if re.match(r"\s*(dB|decibel)", self._description.units, re.IGNORECASE):
            found = "its unit is decibels"
        elif means.size >= 20 and means.mean() < -8 * means.std() / math.sqrt(means.size) < 0:
            found = "the returns are negative on average, as decibels can be and power can't"
        elif _scatter_as_decibels(relit):
            found = "the returns look like decibels: a pulse scatters as much at any level"
        else:
            return None
        return Fault("decibels", found, "send linear power, 10 ** (dB / 10), and average that")

    def _clipping(self, every: Sample) -> Fault | None:
        top = every.means.max()
        at_top = every.means == top
        # The largest of many values stands alone, unless it is a ceiling or the values are coarse.
        next_down = every.means == np.max(every.means, where=~at_top, initial=-np.inf)
        crowded = at_top.sum() >= 8 * next_down.sum() and np.unique(every.means).size > 32
        if not crowded or self._description.limits.saturation is not None:
            return None
        if np.unique(every.cells[at_top]).size < 2 and np.ptp(every.counts[at_top]) == 0:
            return None
        return Fault(
            "clipping",
            f"many returns are exactly {top:g}, and none is higher, as when a receiver saturates",
            "lower the gain, or declare the saturation level so that clipped cells are marked",
        )


def _stuck(value: float, which: str) -> Fault:
    if value == 0:
        fix = "check that the transmitter and receiver are on, and that the driver fills its buffer"
        return Fault("zeros", f"{which} is zero", fix)
    fix = "check the receiver's gain and its converter, which may be saturated"
    return Fault("stuck", f"{which} is stuck at {value:g}", fix)


def _sums(relit: Sample) -> Fault | None:
    """Sums grow in step with the pulse count, and means don't."""
    from scipy.special import digamma

    relit = relit.where((relit.means > 0) & (relit.former_sums > 0))
    new, old = relit.counts, relit.former_counts
    # The logarithm of a mean of few pulses is low, by a known amount.
    growth = np.log(relit.means / relit.former_means)
    growth += np.log(new / old) - digamma(new) + digamma(old)
    more, weights = np.log(new / relit.former_sizes), 1 / (1 / new + 1 / old + 0.5)
    changed = np.abs(more) > 0.005
    if np.count_nonzero(changed) >= 6:
        pull, more, growth = (weights * more)[changed], more[changed], growth[changed]
        slope = float(pull @ growth / (pull @ more))
        doubt = float(np.linalg.norm(pull * (growth - slope * more)) / (pull @ more))
        summed = max(0.55, 6 * doubt) < slope < 1.5
    else:
        # With equal counts, only the scatter can tell: it is n times too small for the steps.
        told = (relit.deviations > 0) & (new > 2)
        spreads = (relit.deviations * new / relit.means)[told]
        steps = (np.abs(growth) / np.sqrt(1 / new + 1 / old))[told]
        summed = spreads.size >= 30 and all(
            abs(math.log(ratio + 1e-9)) < 0.35
            for ratio in (np.median(spreads), np.median(steps) / 0.7)
        )
    if not summed:
        return None
    found = "the returns grow with the number of pulses, so they look like sums and not means"
    return Fault("sums", found, "divide each cell's sum by its pulses")


def _scatter_as_decibels(relit: Sample) -> bool:
    """Whether the steps between stages have the size and the skew of Swerling II in decibels."""
    from scipy.special import polygamma

    # The first stages hold mostly background, which a steady target may crowd out later.
    relit = relit.where(np.arange(relit.cells.size) < 4096)
    new, old, sizes = relit.counts, relit.former_counts, relit.former_sizes
    if new.size < 40:
        return False
    steps, spread = relit.means - relit.former_means, 1 / new + 1 / old
    typical = np.mean(np.abs(relit.steps)) / _MEAN_SIZE
    if not np.median(relit.means) > 1.8 * typical > 0:
        return False
    rounding = np.all(relit.means % 1 == 0) / 12 * (1 + sizes / old)
    of_mean = _DECIBELS_A_NEPER**2 * (polygamma(1, new) + polygamma(1, sizes) * sizes / old)
    sized = any(
        abs(math.log(np.mean(np.abs(steps) / np.sqrt(scale**2 * variance + rounding)) / _MEAN_SIZE))
        < 0.15 + 2.5 / math.sqrt(new.size)
        for variance in (of_mean, _DECIBEL_DEVIATION**2 * spread)
        for scale in (1, 2)  # 20 log10 of a power is a common slip.
    )
    # Steady power may scatter as much by chance. It has a long tail upwards, and decibels down.
    skews = _DECIBEL_SKEW * (1 / new**2 - 1 / old**2) / spread**1.5
    if not sized or not skews.any():
        return sized
    scores = relit.steps / typical
    share = skews @ (scores**3 - 3 * scores) / (skews @ skews)
    return bool(share > min(1 / 3, 1 - 2 * math.sqrt(6 / (skews @ skews))))
