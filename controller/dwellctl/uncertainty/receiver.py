"""Notices a broken receiver or driver, from a sample of each stage's returns."""

import math
import re
from typing import NamedTuple

import numpy as np

from dwell_api.model import Description, Floats
from dwellctl.geometry.footprint import Footprint
from dwellctl.grids import Echoes, Grid, Pulses
from dwellctl.uncertainty.samples import Sample, joined

#: A stage is compared with this many before it, since a driver may alternate its buffers.
_BUFFERS = 2
_DECIBELS_A_NEPER = 10 / math.log(10)
#: One Swerling II pulse in decibels has this deviation and skewness, whatever its power.
_DECIBEL_DEVIATION, _DECIBEL_SKEW = _DECIBELS_A_NEPER * math.pi / math.sqrt(6), -1.14
#: The mean size of a step over its deviation, near enough for normal steps and for these.
_MEAN_SIZE = 0.78


class Fault(NamedTuple):
    """What is wrong with a sensor's returns: what was seen, and what to do about it.

    It is not `sure` if a mock with no noise, or a few dark cells, can look the same.
    """

    found: str
    fix: str
    sure: bool = True


class ReceiverWatch:
    """Keeps the samples, and judges them only when asked."""

    def __init__(self, description: Description, footprint: Footprint, echoes: Echoes) -> None:
        self._description, self._footprint, self._echoes = description, footprint, echoes
        self.samples: list[Sample] = []
        self._repeats, self._reported = 0, ""

    def add_stage(self, sample: Sample, fired: Pulses, means: Grid, reported: str) -> None:
        """Take in a flattened stage, its sample, and any fault that the sensor saw itself."""
        self._reported = self._reported or reported
        self._repeats += any(_repeats(fired, means, old) for old in self.samples[-_BUFFERS:])
        self.samples.append(sample)

    def fault(self) -> Fault | None:
        """The first fault that the returns show. Any other would only follow from it."""
        if not self.samples:
            return None
        every = joined(self.samples)
        relit = every.relit()
        return (
            reported_fault(self._reported)
            or self._constant(every.means)
            or dead_beams(self._echoes, self._footprint)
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
        found = "the same frame was sent again: a stage's returns repeat an earlier stage's exactly"
        fix = "make the driver wait for fresh data, and clear its buffer before each stage"
        return Fault(found, fix, sure=False)

    def _decibels(self, means: Floats, relit: Sample) -> Fault | None:
        if re.match(r"\s*(dB|decibel)", self._description.units, re.IGNORECASE):
            found = "its unit is decibels"
        elif means.size >= 20 and means.mean() < -8 * means.std() / math.sqrt(means.size) < 0:
            found = "the returns are negative on average, as decibels can be and power can't"
        elif _scatter_as_decibels(relit):
            found = "the returns look like decibels: a pulse scatters as much at any level"
        else:
            return None
        return Fault(found, "send linear power, 10 ** (dB / 10), and average that")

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
        found = f"many returns are exactly {top:g} and none is higher, as when a receiver saturates"
        fix = "lower the gain, or declare the saturation level so that clipped cells are marked"
        return Fault(found, fix, sure=False)


def reported_fault(text: str) -> Fault | None:
    """The fault in `Returns.fault`."""
    found, _, fix = text.partition(": ")
    return Fault(found, fix or "mend the receiver") if text else None


def dead_beams(echoes: Echoes, footprint: Footprint) -> Fault | None:
    """A beam of 16 cells or more is not all zeros by chance, if few cells of the rest are."""
    if footprint.cells_a_pulse < 16:
        return None
    lit, live = echoes.pulses > 0, echoes.sums != 0
    dead = np.flatnonzero(footprint.to_blocks(lit) & ~footprint.to_blocks(live))
    others = np.count_nonzero(lit) - dead.size * footprint.cells_a_pulse
    if not (dead.size and np.count_nonzero(live) > max(0.6 * others, 0)):
        return None
    which = ", ".join(map(str, dead[:6])) + f" and {dead.size - 6} more" * (dead.size > 6)
    fix = "check the receiver and its driver there, or declare a blanked sector as forbidden"
    return Fault(f"only zeros came back from beam{'s' * (dead.size > 1)} {which}", fix)


def _repeats(fired: Pulses, means: Grid, old: Sample) -> bool:
    """Whether a stage has the `old` means wherever it has any, on more cells than chance gives."""
    now = means[old.cells]
    if np.any((now != old.means) & ((now != 0) | (fired[old.cells] > 0))):
        return False
    return bool(np.count_nonzero(now) >= 12 and np.ptp(now[now != 0]) > 0)


def _stuck(value: float, which: str) -> Fault:
    if value == 0:
        fix = "check that the transmitter and receiver are on, and that the driver fills its buffer"
        return Fault(f"{which} is zero", fix, sure=False)
    fix = "check the receiver's gain and its converter, which may be saturated"
    return Fault(f"{which} is stuck at {value:g}", fix, sure=False)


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
    return Fault(found, "divide each cell's sum by its pulses")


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
    # Steady power scatters the more, the brighter it is.
    levels, sizes_of_steps = relit.levels - relit.levels.mean(), np.abs(relit.steps)
    if levels @ sizes_of_steps > 2 * np.linalg.norm(levels) * sizes_of_steps.std():
        return False
    rounding = np.all(relit.means % 1 == 0) / 12 * (1 + sizes / old)
    of_mean = _DECIBELS_A_NEPER**2 * (polygamma(1, new) + polygamma(1, sizes) * sizes / old)
    sized = any(
        abs(math.log(np.mean(np.abs(steps) / np.sqrt(scale**2 * variance + rounding)) / _MEAN_SIZE))
        < 0.15 + 2.5 / math.sqrt(new.size)
        for variance in (of_mean, _DECIBEL_DEVIATION**2 * spread)
        for scale in (1, 2, 3)  # 20 log10 of a power is a common slip, and 30 fills a byte.
    )
    # Steady power may scatter as much by chance. It has a long tail upwards, and decibels down.
    skews = _DECIBEL_SKEW * (1 / new**2 - 1 / old**2) / spread**1.5
    if not sized or not skews.any():
        return sized
    scores = relit.steps / typical
    share = skews @ (scores**3 - 3 * scores) / (skews @ skews)
    return bool(share > min(1 / 3, 1 - 2 * math.sqrt(6 / (skews @ skews))))
