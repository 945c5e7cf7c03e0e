"""Kernels for `tracking`. Grids are flat, powers are over the floor, and losses are in dB."""

import math
from typing import Any

import numpy as np

from dwellctl.kernels.compile import lazy_kernel

#: The SNRs that a track may have; a profile's entries to a cell; and a table's rows to a dB.
LEVELS, PROFILE_STEPS, TABLE_STEPS = 12, 16, 2
#: A place is weighed if its prior chance, times what its own cell suggests, passes e to this.
_WORTH_WEIGHING = -7.5
#: Cells count as far down a target's skirts as this, in dB under the floor.
_SKIRTS_DB = 10.0
#: A shadow is so many times what is expected, which makes one track of two on the same target.
_MARGIN = 2.0
#: A target's shape is known down to this many times under its peak. What is fainter counts as its
#: ground, up to a level that the highest SNR still stands over.
_DEPTH, _HIGHEST = 50.0, 1e4
#: The most cells that one target lights.
_ROOM = 2**16


@lazy_kernel(error_model="numpy")
def _lit(place: Any, grid: Any, pattern: Any, limit: float, cells: Any, losses: Any) -> Any:
    """List the cells that a target lights with at most `limit` of loss. Gives their span."""
    (shape, wraps), (profiles, reaches) = grid, pattern
    cells[0], losses[0], start, stop = 0, 0.0, 0, 1
    for axis in range(len(shape)):
        size, centre, end = shape[axis], math.floor(place[axis] + 0.5), stop
        reach, halves = 0, profiles[axis, PROFILE_STEPS // 2 :: PROFILE_STEPS]
        while reach < reaches[axis] and halves[reach] <= limit:
            reach += 1
        for at in range(centre - reach, centre + reach + 1):
            loss = profiles[axis, int(abs(at - place[axis]) * PROFILE_STEPS + 0.5)]
            if loss <= limit and (wraps[axis] or 0 <= at < size):
                inside = at if 0 <= at < size else at % size
                for k in range(start, stop):
                    if losses[k] + loss <= limit and end < _ROOM:
                        cells[end], losses[end] = cells[k] * size + inside, losses[k] + loss
                        end += 1
        start, stop = stop, end
    return start, stop


@lazy_kernel(error_model="numpy")
def _cast(place: Any, power: float, grid: Any, shade: Any, scan: Any, room: Any) -> None:
    """Add a target's shadow to the background, or with a negative `power` take it off.

    A shadow is known only roughly, so a cell deep in one is worth less than a look.
    """
    powers, levels, looks, shadows, seen = scan
    cells, losses = room
    limit = 10 * math.log10(_MARGIN * abs(power) + 1e-9) + _SKIRTS_DB
    start, stop = _lit(place, grid, shade, limit, cells, losses)
    for k in range(start, stop):
        at = cells[k]
        shadows[at] = max(shadows[at] + _MARGIN * power * 10 ** (-losses[k] / 10), 0.0)
        level = levels[at] + shadows[at]
        worth = looks[at] / (1 + looks[at] * (shadows[at] / level) ** 2)
        seen[0, at], seen[1, at] = worth * powers[at] / level, worth
        seen[2, at], seen[3, at] = 10 * math.log10(level), level


@lazy_kernel(error_model="numpy")
def _gate(box: Any, steps: Any, modes: Any, grid: Any, seen: Any, nodes: Any, priors: Any) -> int:
    """List the places of a lattice that are worth weighing, with their log prior in each mode."""
    (shape, wraps), (centres, inverses, scales) = grid, modes
    place, count, axes = box[0].copy(), 0, len(shape)
    while place[0] <= box[1, 0] and count < len(nodes):
        at, best = 0, -np.inf
        for axis in range(axes):
            cell = math.floor(place[axis] + 0.5)
            cell = cell % shape[axis] if wraps[axis] else min(max(cell, 0), shape[axis] - 1)
            at, nodes[count, axis] = at * shape[axis] + cell, place[axis]
        for mode in range(len(scales)):
            distance = 0.0
            for i in range(axes):
                for j in range(axes):
                    apart = (place[i] - centres[mode, i]) * (place[j] - centres[mode, j])
                    distance += apart * inverses[mode, i, j]
            priors[count, mode] = scales[mode] - distance / 2
            best = max(best, priors[count, mode])
        hint = max(seen[0, at] - seen[1, at], 0.0) ** 2 / (seen[0, at] + seen[1, at] + 1e-9)
        count += best + min(hint, -2 * _WORTH_WEIGHING) > _WORTH_WEIGHING
        for axis in range(axes - 1, -1, -1):
            place[axis] += steps[axis]
            if place[axis] <= box[1, axis] or axis == 0:
                break
            place[axis] = box[0, axis]
    return count


@lazy_kernel(error_model="numpy", fastmath={"contract"})
def weigh(
    grid: Any, scan: Any, beam: Any, gates: Any, tracks: Any, ahead: Any, results: Any
) -> None:
    """Weigh each track in turn against the background and the others' shadows, and cast its own.

    `tracking.evidence.Evidence` makes the arguments. The results are, for each track and mode, the
    likelihood ratio summed over the gate with its first and second moments; and for each track the
    same by SNR, and its power by least squares.
    """
    (pattern, shade, table, steps, flashes), (boxes, centres, inverses, scales) = beam, gates
    (snrs, odds, lifts, strengths), (expected, foreseen) = tracks, ahead
    evidence, firsts, seconds, snrs_after, measured = results
    powers, levels, _, shadows, seen = scan
    room = cells, losses = np.empty(_ROOM, np.int64), np.empty(_ROOM)
    nodes, priors = np.empty((_ROOM // 16, len(steps))), np.empty((_ROOM // 16, scales.shape[1]))
    likely, tops, logs = np.empty((len(nodes), LEVELS)), np.empty(len(nodes)), np.empty(LEVELS)
    for t in range(len(odds)):
        _cast(expected[t], foreseen[t], grid, shade, scan, room)
    for t in range(len(odds)):
        _cast(expected[t], -foreseen[t], grid, shade, scan, room)
        modes = centres[t], inverses[t], scales[t]
        count = _gate(boxes[t], steps, modes, grid, seen, nodes, priors)
        base = min(max(strengths[t] / _DEPTH, 1.0), _HIGHEST)
        base_db, lift_db = 10 * math.log10(base), 10 * math.log10(lifts[t])
        limit = 10 * math.log10(max(strengths[t], 1.0)) - base_db + _SKIRTS_DB
        for node in range(count):
            start, stop = _lit(nodes[node], grid, pattern, limit, cells, losses)
            logs[:] = 0.0
            for k in range(start, stop):
                at = cells[k]
                total, looks = seen[0, at] * min(seen[3, at] / base, 1 / lifts[t]), seen[1, at]
                loss = losses[k] + max(seen[2, at] + lift_db, base_db)
                row = min(int(loss * TABLE_STEPS + 0.5), len(table) - 1)
                for level in range(LEVELS):
                    logs[level] += total * table[row, 0, level] - looks * table[row, 1, level]
            tops[node] = logs.max()
            for level in range(LEVELS):
                under = logs[level] - tops[node]
                likely[node, level] = snrs[t, level] * math.exp(under) if under > -20 else 0.0
        # What is seen here may instead be a flash, at the best place within a width.
        flash, place, whole = math.log(flashes), np.zeros(len(steps)), 0.0
        bright = np.flatnonzero(tops[:count] + flash > -3)
        for node in range(count):
            rival = tops[node]
            for other in bright:
                near = tops[other] > rival
                for axis in range(len(steps) * near):
                    near &= abs(nodes[other, axis] - nodes[node, axis]) < 3.5 * steps[axis]
                rival = tops[other] if near else rival
            gain = tops[node] - np.logaddexp(0.0, rival + flash)
            both, chance = likely[node].sum(), 0.0
            for mode in range(scales.shape[1]):
                share = math.exp(priors[node, mode] + gain)
                chance += share
                evidence[t, mode] += share * both
                for i in range(len(steps)):
                    moment = share * both * (nodes[node, i] - centres[t, mode, i])
                    firsts[t, mode, i] += moment
                    for j in range(len(steps)):
                        seconds[t, mode, i, j] += moment * (nodes[node, j] - centres[t, mode, j])
            for level in range(LEVELS):
                snrs_after[t, level] += chance * likely[node, level]
            for axis in range(len(steps)):
                place[axis] += chance * both * nodes[node, axis]
            whole += chance * both
        if whole > 1e-30:
            place /= whole
            start, stop = _lit(place, grid, pattern, _SKIRTS_DB, cells, losses)
            excess, gains = 0.0, 1e-9
            for k in range(start, stop):
                at, gain = cells[k], 10 ** (-losses[k] / 10)
                weight = seen[1, at] * gain / (levels[at] + shadows[at] + strengths[t] * gain) ** 2
                excess += weight * (powers[at] - levels[at] - shadows[at] / _MARGIN)
                gains += weight * gain * (1 + strengths[t]) ** 2
            measured[t] = excess * (1 + strengths[t]) ** 2 / gains
            there = whole * odds[t] / (1 + whole * odds[t])
            _cast(place, there * max(measured[t], strengths[t]), grid, shade, scan, room)
