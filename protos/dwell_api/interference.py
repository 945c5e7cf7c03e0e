"""Finds what another transmitter has put into a train of pulses: jammed pulses and stray samples.

Powers are pulses x cells.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dwell_api.model import Mask
from dwell_api.scatter import Doubles, power_of

#: So many pulses can be judged by one another.
_TRAIN = 3
#: A pulse's level is read from at most this many cells, evenly spread.
_LEVEL_CELLS = 128
#: The lower quartile of noise, over its mean.
_QUARTILE = -math.log(0.75)
#: A target's own sidelobes lie at least this far under it.
_SIDELOBES = 100.0
#: A stray sample must also stand over this many cells on each side, or land would give some.
_NEIGHBOURS = np.arange(-2, 3)
#: Noise passes this many times its median once in a billion samples.
_STRAY = 30.0


class Blanker:
    """Cuts interference from one run's trains.

    A train is judged by itself, so that a target may come or move between two dwells. One or two
    pulses can't be, so the beam's recent means fill up their train, and stand in for what is cut.
    Those means are then forgotten, so that a lasting change passes the next time.
    """

    def __init__(self) -> None:
        self._recent: dict[int, tuple[Doubles, int]] = {}

    def cut(
        self, beam: int, powers: Doubles, peaks: Doubles, noise: float
    ) -> tuple[Doubles, Doubles, int]:
        """The pulses that are not jammed; those to average; and the strays cut from them.

        `peaks` is each pulse's largest power, and `noise` what `noise_level` gives.
        """
        means, known = self._recent.pop(beam, (powers[:0], 0))
        rows, count = powers, len(powers)
        if count < _TRAIN and known:
            rows = np.concatenate([powers, *[means] * min(_TRAIN - count, known)])
            peaks, noise = rows.max(axis=1), min(noise, noise_level(means))
        if (jammed := _jammed_pulses(rows, peaks, noise)) is not None:
            jammed[count:] = False
            rows, powers = rows[~jammed], powers[~jammed[:count]]
            if not len(powers):
                return powers, means, 0
        clean, strays = rows, 0
        if count >= _TRAIN or known >= _TRAIN:
            clean, strays = _cut_strays(rows, len(powers), max(peaks.tolist()), noise)
        if count >= _TRAIN or not strays:
            self._recent[beam] = clean.sum(axis=0, keepdims=True) / len(clean), known + count
        return powers, clean[: len(powers)], strays


def jammed_intervals(trains: NDArray[Any]) -> Mask:
    """Which of intervals x pulses x cells of I/Q have a pulse that jumps by 6 dB at most ranges."""
    some = trains[..., :: -(-trains.shape[-1] // 16)]
    levels = np.log(power_of(some[:, 1:] - some[:, :-1]) + 1e-300).mean(axis=2)
    return levels.max(axis=1) > levels.mean(axis=1) + math.log(4)


def mend_strays(trains: NDArray[Any]) -> tuple[NDArray[Any], Mask]:
    """Coherent I/Q with each stray sample replaced by the mean of its neighbours, and which were.

    To drop or zero it would spread the still clutter over every velocity.
    """
    padded = np.concatenate([trains[1:2], trains, trains[-2:-1]])
    between = (padded[:-2] + padded[2:]) / 2
    misses = power_of(trains - between)
    strays = misses > _STRAY * np.median(misses, axis=0)
    strays[1:] &= misses[1:] >= misses[:-1]
    strays[:-1] &= misses[:-1] >= misses[1:]
    return np.where(strays, between, trains), strays


def noise_level(powers: Doubles) -> float:
    """The mean power of the dim cells. Zeros, as in blanked or thresholded video, don't count."""
    some = _spread_out(powers)[:: -(-len(powers) // 4)]
    if not (some := some[some > 0]).size:
        return math.inf
    some.partition(some.size // 4)
    return float(some[some.size // 4]) / _QUARTILE


def _jammed_pulses(powers: Doubles, peaks: Doubles, noise: float) -> Mask | None:
    """The pulses that are raised at every range, by 6 dB or more; None if there is none.

    The level is a geometric mean, which no target sets.
    """
    some = _spread_out(powers)
    levels = np.log(some + _QUARTILE * noise).sum(axis=1) / some.shape[1]
    least, listed = max(1.0, 10 / math.sqrt(some.shape[1])), levels.tolist()
    if not max(listed) - min(listed) > least:
        return None
    live = np.flatnonzero(peaks > 0)
    quiet = live[np.argsort(levels[live])[(len(live) - 1) // 3]]
    lifts = levels - levels[quiet]
    sidelobes = (peaks > _SIDELOBES * np.exp(levels)) & (peaks > peaks[quiet] * np.exp(lifts - 1))
    jammed = (lifts > least) & ~sidelobes
    return jammed if jammed.any() else None


def _cut_strays(powers: Doubles, fresh: int, peak: float, noise: float) -> tuple[Doubles, int]:
    """The powers with each stray sample replaced by its cell's mean without it, and how many were.

    The first `fresh` rows get an ordered-statistic test against the others. A lone Swerling II
    target's sample fails it once in 14,000 at three pulses, and once in a million at sixteen.
    """
    count = len(powers)
    if count < _TRAIN or not peak > (ratio := 16 + 600 / (count - 1) ** 2) * noise:
        return powers, 0
    rank, tops = math.ceil(0.75 * (count - 1)) - 1, powers.max(axis=0)
    cells = np.flatnonzero(tops > ratio * noise)
    cells = cells[tops[cells] > ratio * np.sort(powers[:, cells], axis=0)[rank]]
    if not cells.size:
        return powers, 0
    near = powers.take(cells[:, None] + _NEIGHBOURS, axis=1, mode="clip")
    usual, trains = np.sort(near, axis=0)[rank].max(axis=1), powers[:, cells]
    # A sea spike or a glint rises and falls over several pulses.
    padded = np.pad(trains, ((1, 1), (0, 0)), "reflect")
    usual = np.maximum(np.maximum(usual, noise), (padded[:-2] + padded[2:]) / 2)
    strays = trains > ratio * usual
    strays[fresh:], cut = False, powers.copy()
    cut[:, cells] = np.where(strays, trains.mean(axis=0, where=~strays), trains)
    return cut, int(strays.sum())


def _spread_out(powers: Doubles) -> Doubles:
    return powers[:, :: -(-powers.shape[1] // _LEVEL_CELLS)]
