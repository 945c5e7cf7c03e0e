"""Kernels for `uncertainty`: from each cell's moments to the model that like cells share.

A model is three numbers, which are (1, 1, 0) under Swerling II:
    spread: One pulse's variance within a stage, over the mean squared.
    novelty: What each further pulse adds to the independent looks, (1 - rho) / (1 + rho).
    wander: The variance of the cell's level from stage to stage, over the mean squared.
"""

import math
from typing import Any

import numpy as np
from numba import types

from dwellctl.kernels import moments as planes
from dwellctl.kernels.compile import (
    REAL,
    SINGLE,
    band_kernel,
    helper,
    inlined,
    reads,
    whole_kernel,
    writes,
)
from dwellctl.kernels.moments import stage_size, unpack

#: Cells are alike if their powers lie in one octave. They are sampled by octave and band of counts.
OCTAVES, BANDS = 64, 4
#: A group departs from Swerling II at odds of e to the first power. Once the whole grid has,
#: there is no model to protect, and an octave departs from the whole at the second.
_GROUP_SURPRISE, _LATER_SURPRISE = 7.5, 3.0
#: Of the sums that `_read` gives, this many are from within stages, and the rest from between.
_WITHIN_SUMS, _SUMS_READ = 6, 11
#: Ratios this near to 1 are not worth a departure. A step is noisier, and a little low at n = 1.
_WITHIN_SLACK, _BETWEEN_SLACK, _CORRELATION_SLACK = 1.15, 1.3, 0.02

_COUNTS, _SUMS = reads("uint32", 1), reads("float64", 1)
_MOMENTS, _CELLS = reads("uint16"), reads("int64", 1)
_PIECE = 1024
_ZERO, _ONE = np.float32(0), np.float32(1)


@inlined
def _octave(count: Any, total: Any, floor: Any, scale: Any) -> Any:
    """The exponent of a cell's scaled power. The first stage's brightest lies in octave 47."""
    level = (max(np.float32(total) / max(np.float32(count), _ONE), _ZERO) + floor) * scale
    return min(max((np.float32(level).view(np.int32) >> 23) - (127 - 48), 0), OCTAVES - 1)


@whole_kernel(types.void, _COUNTS, _SUMS, SINGLE, SINGLE, writes("int64", 1), writes("int64"))
def sample_strata(pulses: Any, sums: Any, floor: Any, scale: Any, counts: Any, kept: Any) -> None:
    """Count the cells of two pulses or more in each octave and band, and keep a sample of each.

    It is reservoir sampling, with a hash of the cell for its chance.
    """
    lit, strata, size = np.empty(_PIECE + 1, np.uint32), np.empty(_PIECE, np.uint32), kept.shape[1]
    for first in range(0, len(pulses), _PIECE):
        fired, totals, found = pulses[first : first + _PIECE], sums[first:], 0
        # Apart from the other loops, this one is vectorised.
        for index in range(len(fired)):
            count = fired[index]
            band = np.int32(count > 7) + np.int32(count > 31) + np.int32(count > 255)
            strata[index] = _octave(count, totals[index], floor, scale) * BANDS + band
        for index in range(len(fired)):
            lit[np.uint32(found)] = index
            found += fired[index] > 1
        for place in lit[:found]:
            cell, stratum = first + place, strata[place]
            seen, chance = counts[stratum], (np.int64(cell) * 0x9E3779B1) & 0xFFFFFFFF
            slot = seen if seen < size else (chance * (seen + 1)) >> 32
            if slot < size:
                kept[stratum, slot] = cell
            counts[stratum] = seen + 1


@inlined
def _read(moments: Any, cell: Any, size: float) -> Any:
    """A cell's statistics, as sums that add over cells."""
    freedom, within = unpack(moments[planes.FREEDOM, cell]), unpack(moments[planes.WITHIN, cell])
    steps, pairs = np.float64(unpack(moments[planes.STEPS, cell])), max(size, 2.0)
    # A short stage shows only this part of the correlation.
    shown = (pairs - 2) * (pairs - 1) / (pairs * (pairs + 1))
    return (
        np.float64(freedom),
        np.float64(within),
        freedom * pairs,
        np.float64(unpack(moments[planes.LAG, cell]) - within),
        within * shown,
        freedom * shown,
        steps,
        np.float64(unpack(moments[planes.BETWEEN, cell])),
        np.float64(unpack(moments[planes.RISES, cell])),
        np.float64(unpack(moments[planes.SPAN, cell])),
        min(steps, 1.0),
    )


@inlined
def _surprise(ratio: float, freedom: float) -> float:
    """Chernoff's bound on the log-odds against a variance that is `ratio` times the true one."""
    return freedom / 2 * (ratio - 1 - math.log(max(ratio, 1e-12)))


@inlined
def _luck(cells: float, rivals: float) -> float:
    """The logarithm of the number of ways to pick `cells` among `rivals`, at most."""
    return cells * (1 + math.log(max(rivals / cells, 1.0))) if rivals else 0.0


@inlined
def _student(freedom: float) -> float:
    """The factor on a variance from few samples that keeps 1.96 deviations at 95%."""
    return 1 + (2.4 + 7 / max(freedom, 1.0)) / max(freedom, 1.0)


@helper
def _refine_within(model: Any, sums: Any, surprise: float, bar: float) -> Any:
    """`model`, with the measured novelty and spread where they differ beyond doubt.

    The log-odds against chance must pass `surprise`; or for steadiness, `bar`.
    """
    spread, novelty, wander = model
    freedom, within, sized, lag, lag_weight, lag_freedom, steps, between = sums[:8]
    if freedom == 0:
        return model
    size = sized / freedom
    if lag_weight > 0:
        rho, seen = (1 - novelty) / (1 + novelty), max(lag / lag_weight, 0.0)
        # The skew of fluctuating power hides a further part, as measured on Gaussian I/Q.
        skew = 1 - min(within / freedom / 0.15, 1.0) * 2.1 / (size + 5.3)
        seen = min(seen / skew, max(1 - 0.5 / size, rho))
        doubt = math.sqrt(3 * surprise * (1.05 - rho * rho) / lag_freedom) / skew
        # A correlated train that happens to be dim looks rougher than it is.
        if seen > rho + _CORRELATION_SLACK * (1 - rho) + doubt or seen < 0.6 * rho - doubt:
            novelty = (1 - seen) / (1 + seen)
    looks = 1 + novelty * (size - 1)
    # The mean of a stage's sum of squares, over its mean squared, is this under Gamma pulses.
    expected = spread * size * (looks - 1) / (looks + spread)
    squares = within / freedom * size * (size - 1) / (size + 1)
    ratio, useful = squares / expected, freedom * looks / size
    # A sample variance of exponential pulses has a long upper tail, which this bound allows for.
    tail = min(spread, 1.0)
    most = math.sqrt(4 * surprise * (1 + tail) / useful)
    most += _WITHIN_SLACK + surprise * (2 + 1.5 * tail * surprise) / useful
    low = ratio * _WITHIN_SLACK * (2 - novelty)
    # Steps add to the evidence, unless they are too large to.
    both = min((low * useful + between / spread * _BETWEEN_SLACK) / (useful + steps), 1.0)
    steady = low < 1 and max(_surprise(low, useful), _surprise(both, useful + steps)) > bar
    if steady or ratio > most:
        white = squares * size / max(size * (size - 1) - squares, 0.05 * size)
        spread = squares * looks / max(size * (looks - 1) - squares, 1e-9)
        spread = max(min(spread, max(white, 1.0)) * _student(useful), 1e-12)
    return spread, novelty, wander


@helper
def _refine_between(model: Any, sums: Any, surprise: float, bar: float, rivals: float) -> Any:
    """The same for the wander; and for the spread, if few stages sent their scatter.

    A policy returns to cells that read high by chance, and they then step down. So downward steps
    must surprise even for the luckiest cells among `rivals`, which is 0 if nothing is picked.
    """
    spread, novelty, wander = model
    freedom, (steps, between, rises, span, cells) = sums[0], sums[6:]
    if steps == 0:
        return model
    size = max(span / steps, 1.0)
    explained, seen = spread * size / (1 + novelty * (size - 1)), between / steps
    expected = explained + wander * size
    slack = _BETWEEN_SLACK + (1 - novelty) ** 3
    low, high = seen / expected * slack, seen / expected / slack
    up = 2 * rises / steps / expected / slack
    if (
        (low < 1 and _surprise(low, steps) > bar)
        or (up > 1 and _surprise(up, steps / 2) > surprise)
        or (high > 1 and _surprise(high, steps) > surprise + _luck(cells, rivals))
    ):
        wander = max(seen - explained, 0.0) / size
        # Square roots shrink the steps of an exponential level by a seventh.
        wander *= (1 + min(wander, 1.0) / 6) * _student(steps)
        if seen < explained and freedom < steps:
            spread = max(min(spread * seen / explained * _student(steps), spread), 1e-12)
    return spread, novelty, wander


@helper
def _refine(model: Any, sums: Any, surprise: float, bar: float, rivals: float) -> Any:
    least = min(bar, surprise)
    within = _refine_within(model, sums, surprise, least)
    return _refine_between(within, sums, surprise, least, rivals)


@inlined
def _factor(model: Any, count: float, size: float, dim: bool) -> float:
    """The variance of a cell's mean, over that under Swerling II."""
    spread, novelty, wander = model
    # Whether a correlation outlasts the gap between two stages is unknown: lean towards that.
    apart, together = size / (1 + novelty * (size - 1)), count / (1 + novelty * (count - 1))
    factor = spread * math.sqrt(together * math.sqrt(together * apart)) + wander * size
    # Where many pulses make few looks, a dim cell has often read low, and its error with it.
    if dim and factor > max(spread, 1.0):
        factor += 2.2 * (factor - max(spread, 1.0)) * (factor / count) * math.sqrt(factor / count)
    return factor


@inlined
def _as_sums(row: Any) -> Any:
    return row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7], row[8], row[9], row[10]


#: Each octave's model, whether it is mixed, and its bar for steadiness, as `Fit` has them.
_OCTAVES = types.Tuple((writes("float64"), writes("boolean", 1), _SUMS))
_SAMPLE = types.Tuple((_MOMENTS, _COUNTS, _CELLS, _CELLS))
_GRID = types.Tuple((_MOMENTS, _COUNTS, _SUMS, SINGLE, SINGLE))


@whole_kernel(types.boolean, _SAMPLE, REAL, REAL, _OCTAVES, writes("float64"))
def fit(sample: Any, surprise: float, rivals: float, fitted: Any, own: Any) -> bool:
    """Fit each octave's model to a sample of `cells`, and return whether any is not Swerling II.

    All cells refine Swerling II, an octave refines that, and a cell refines its octave's. The
    octaves in which some cell does are `mixed`, and `own` gets what `Fit.own` describes.
    """
    (moments, pulses, cells, octaves), (models, mixed, bars) = sample, fitted
    sums, pools = np.zeros((len(cells), _SUMS_READ)), np.zeros((OCTAVES + 2, _SUMS_READ))
    swerling, total, rest = (1.0, 1.0, 0.0), pools[OCTAVES], pools[OCTAVES + 1]
    for index, cell in enumerate(cells):
        own[index, 3] = stage_size(moments, cell, pulses[cell])
        read = _read(moments, cell, own[index, 3])
        own[index, 4] = read[6] + 1
        for part, value in enumerate(read):
            sums[index, part] = value
            pools[octaves[index], part] += value
            total[part] += value
    # That some cells are steady says nothing of those with another power.
    every, odds = _as_sums(total), _GROUP_SURPRISE
    spread, novelty, _ = _refine_within(swerling, every, odds, odds)
    wander = _refine_between((max(spread, 1.0), novelty, 0.0), every, odds, odds, rivals)[2]
    whole = max(spread, 1.0), novelty, wander
    departs, first = False, 0
    needed = _GROUP_SURPRISE if whole == swerling else _LATER_SURPRISE
    for octave in range(OCTAVES):
        last = first
        while last < len(cells) and octaves[last] == octave:
            last += 1
        pool, bar = pools[octave], bars[octave]
        model = _refine(whole, _as_sums(pool), needed, bar, rivals)
        # The cells that stand apart leave the pool, which is then fitted again.
        for again in (False, True):
            rest[:] = 0
            for index in range(first, last):
                refined = _refine(model, _as_sums(sums[index]), surprise, bar, rivals / len(cells))
                own[index, 0], own[index, 1], own[index, 2] = refined
                mixed[octave] |= refined != model
                within = refined[:2] == model[:2]
                between = refined[2] == model[2] and (within or model[2] > refined[0])
                for part in range(_SUMS_READ):
                    rest[part] += sums[index, part] * (within if part < _WITHIN_SUMS else between)
            if again or not mixed[octave] or rest[0] == rest[_WITHIN_SUMS] == 0:
                break
            for part in range(_WITHIN_SUMS if rest[0] == 0 else 0):
                rest[part] = pool[part]
            model = _refine(whole, _as_sums(rest), needed, bar, rivals)
        models[octave, 0], models[octave, 1], models[octave, 2] = model
        departs |= mixed[octave] or model != swerling
        first = last
    return departs


@band_kernel(_GRID, _OCTAVES, types.int64, types.UniTuple(REAL, 2), writes("float32", 1))
def factors(start: int, stop: int, grid: Any, fitted: Any, dim: int, odds: Any, out: Any) -> None:
    """Each cell's variance over that under Swerling II; 1 where nothing came back."""
    (moments, pulses, sums, floor, scale), (models, mixed, bars) = grid, fitted
    surprise, rivals = odds
    octaves = np.empty(_PIECE, np.uint32)
    for first in range(start, stop, _PIECE):
        counts, totals = pulses[first : min(first + _PIECE, stop)], sums[first:]
        for index in range(len(counts)):
            octaves[index] = _octave(counts[index], totals[index], floor, scale)
        for index in range(len(counts)):
            cell, count, octave = np.uint32(first + index), counts[index], octaves[index]
            model = models[octave, 0], models[octave, 1], models[octave, 2]
            factor = model[0]
            if (mixed[octave] and count > 1) or model[1] < 1 or model[2] > 0:
                size = stage_size(moments, cell, count)
                if mixed[octave] and count > 1:
                    read = _read(moments, cell, size)
                    model = _refine(model, read, surprise, bars[octave], rivals)
                factor = _factor(model, max(count, 1), max(size, 1.0), octave <= dim)
            out[cell] = min(factor, 3 * count) if (count > 0) & (totals[index] + floor != 0) else 1
