"""Looking again: a stage that other pulses contradict was another radar's, and lists nothing."""

import math
from dataclasses import replace

import numpy as np

from dwell_api.model import Mask, Returns
from dwellctl.grids import Echoes, Pulses
from dwellctl.ground.clutter.cells import Cells
from dwellctl.ground.clutter.gamma import CLEAR, DISTINCT, SURE
from dwellctl.ground.clutter.map import ClutterMap
from dwellctl.kernels.clutter import sift


def with_second_looks(echoes: Echoes) -> Echoes:
    """Empty `echoes`, with room for what `sift_stage` keeps."""
    kept, top = (replace(echoes, pulses=echoes.pulses + 0, sums=echoes.sums + 0) for _ in range(2))
    return replace(echoes, unjammed=replace(kept, brightest=top))


def sift_stage(echoes: Echoes, fired: Pulses, returns: Returns, axis: int) -> None:
    """Add a stage to `echoes.unjammed`, given the axis of range.

    Where a stage and those before it differ in a third of a line's bins, the brighter was jammed
    and is left out. Each cell's brightest stage is noted, if one pulse could have made it so.
    """
    if (kept := echoes.unjammed) and (top := kept.brightest):
        shape = math.prod(fired.shape[:axis]), fired.shape[axis], -1
        means = np.ascontiguousarray(returns.means, "f").reshape(shape)
        given = returns.deviations
        deviations = means[:0] if given is None else np.ascontiguousarray(given, "f").reshape(shape)
        stores = (grid.reshape(shape) for grid in (kept.pulses, kept.sums, top.pulses, top.sums))
        sift(fired.reshape(shape), means, deviations, DISTINCT, *stores)


def contradicted(echoes: Echoes, clutter: ClutterMap, cells: Cells) -> Mask:
    """Whether, but for their brightest stage, these cells are far weaker, and like their ground."""
    top = echoes.brightest or echoes
    first, bright = top.pulses[cells], top.sums[cells]
    others, rest = echoes.pulses[cells] - first, echoes.sums[cells] - bright
    ratios = clutter.means(bright, first) / clutter.means(rest, others)
    # The logarithm of a mean of n pulses has a variance of 1 / n.
    apart = np.log(ratios) ** 2 * first * others > SURE**2 * (first + others)
    apart &= ratios > DISTINCT
    return apart & (clutter.sigmas(rest, others, cells) < CLEAR) if apart.any() else apart
