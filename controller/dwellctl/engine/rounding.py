"""Real shares to whole pulses: the exact total, within one pulse of each share, evenly in 2-D."""

import math
import struct
from hashlib import blake2s
from typing import SupportsFloat

import numpy as np
from numpy.typing import NDArray

from dwell_api.errors import DwellError
from dwell_api.model import Counts, Floats
from dwellctl.grids import Pulses
from dwellctl.kernels import rounding as kernels
from dwellctl.kernels.threads import in_bands


def scramble(*numbers: int) -> tuple[int, ...]:
    """Three 32-bit draws that depend on `numbers` alone. Far cheaper than seeding a generator."""
    digest = blake2s(",".join(map(str, numbers)).encode(), digest_size=12).digest()
    return struct.unpack("<3I", digest)


def round_to_pulses(weights: Floats, total: int, seed: int) -> Pulses:
    """Share `total` pulses in proportion to a grid of `weights`; evenly, if none is positive.

    Each cell gets its share rounded down or up, and its share on average over seeds.
    """
    grid = np.ascontiguousarray(weights, np.float32).reshape(-1, weights.shape[-1])
    rows, size, sums = len(grid), grid.size, np.empty(len(grid))
    in_bands(kernels.row_sums, rows, size // 4, grid, sums)
    if (weight := _finite(sums.sum())) == 0:
        grid, weight = np.ones_like(grid), size
    scale = total / weight * kernels.ONE
    parts = np.empty((2, rows), np.int64)
    in_bands(kernels.share_sums, rows, size // 4, grid, scale, parts)
    draws = np.array(scramble(seed), np.int64)
    phases = kernels.row_phases(parts[1], total - int(parts[0].sum()), draws)
    pulses = np.zeros(grid.shape, np.uint32)
    in_bands(kernels.emit, rows, size, grid, scale, phases, pulses)
    return pulses.reshape(weights.shape)


def round_under(weights: Floats, total: int, ceiling: Counts, seed: int) -> Pulses:
    """Share `total` pulses by `weights`, with at most `ceiling` on each cell.

    What a full cell can't take goes to the others by weight. Once every weighted cell is full,
    the rest goes evenly to the cells that have room. If there is no room for `total`, all are full.
    """
    if total >= ceiling.sum(dtype=np.int64):
        return ceiling.astype(np.uint32)
    _finite(weights.max())
    wanted = (weights > 0) & (ceiling > 0)
    room = ceiling[wanted].astype(np.float64)
    if room.sum() <= total:
        full = np.where(wanted, ceiling, 0).astype(np.uint32)
        rest = total - int(room.sum())
        return full + round_under((~wanted).astype(np.float32), rest, ceiling - full, seed)
    shares = _capped_shares(weights[wanted].astype(np.float64), room, total)
    whole, fractions = np.zeros(weights.shape, np.uint32), np.zeros(weights.shape, np.float32)
    whole[wanted] = np.floor(shares)
    fractions[wanted] = shares % 1
    return _with_fractions(whole, fractions, total, ceiling, seed)


def level_up(have: Counts, total: int, ceiling: Counts, seed: int) -> Pulses:
    """Give `total` pulses to the cells that `have` the fewest, at most `ceiling` each."""
    count = have.astype(np.int64)

    def up_to(level: int) -> NDArray[np.int64]:
        return np.clip(level - count, 0, ceiling)

    if total >= ceiling.sum(dtype=np.int64):
        return ceiling.astype(np.uint32)
    low, step = int(count.min()), 1
    while up_to(low + step).sum() <= total:
        low, step = low + step, 2 * step
    while step > 1:
        step //= 2
        if up_to(low + step).sum() <= total:
            low += step
    pulses = up_to(low)
    next_in_line = up_to(low + 1) - pulses
    return pulses.astype(np.uint32) + round_to_pulses(
        next_in_line.astype(np.float32), total - int(pulses.sum()), seed
    )


def _finite(weight: SupportsFloat) -> float:
    """Any other would round to billions of pulses."""
    if not math.isfinite(weight):
        raise DwellError("the plan is not finite, so it is not sent: check the returns' range")
    return float(weight)


def _capped_shares(weights: Floats, room: Floats, total: int) -> Floats:
    """min(level * weights, room), summing to `total`. Each Newton step only fills more cells."""
    full = np.zeros(len(weights), bool)
    while True:
        level = (total - room[full].sum()) / weights[~full].sum()
        fuller = full | (level * weights >= room)
        if fuller.all() or np.array_equal(fuller, full):
            return np.where(fuller, room, level * weights)
        full = fuller


def _with_fractions(
    whole: Pulses, fractions: Floats, total: int, ceiling: Counts, seed: int
) -> Pulses:
    pulses = whole + round_to_pulses(fractions, total - int(whole.sum(dtype=np.int64)), seed)
    # A fraction within rounding error of 1 can carry twice. Move such a pulse to where it fits.
    kept = np.minimum(pulses, ceiling).astype(np.uint32)
    over = total - int(kept.sum(dtype=np.int64))
    return kept + level_up(np.zeros_like(kept), over, ceiling - kept, seed) if over else kept
