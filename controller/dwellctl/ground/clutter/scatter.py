"""How much more the background scatters than independent Swerling II pulses would.

Correlated pulses and rough clutter both leave a cell fewer looks than it has pulses.
"""

from statistics import NormalDist

import numpy as np

from dwell_api.model import Floats, Mask
from dwell_api.rules import expand_blocks
from dwellctl.grids import Grid
from dwellctl.ground.clutter.tiles import tile_sums

#: Range bins by lines: enough cells to show a third more variance than is due.
_TILE = (16, 32)
#: The share of normal deviates beyond one sigma.
_BEYOND = 0.3173
#: A cell this many sigmas up is taken for a target, and not counted.
_TARGET = 4.0
_SIGNIFICANT = 4.0
#: The share beyond one sigma, for each factor on the variance.
_FACTORS = np.geomspace(1, 256, 33)
_SHARES = np.array([2 * NormalDist().cdf(-(factor**-0.5)) for factor in _FACTORS])


def between_pulses(fluctuation: Grid, lit: Mask) -> Grid:
    """The factor on each cell's variance, from the pulses of the cells around it; at least 1."""
    logs = np.log(np.maximum(fluctuation, 0.5), where=lit, out=np.zeros_like(fluctuation))
    factors = np.exp(tile_sums(logs, _TILE) / np.maximum(tile_sums(lit, _TILE), 1))
    return expand_blocks(np.where(factors > 1.1, factors, 1), _TILE, lit.shape)


def between_cells(sigmas: Grid, lit: Mask) -> Grid | None:
    """The further factor that the cells' own departures show; None if they show none.

    It is sought in each tile, in each line, since a long dwell shows correlation the most, and in
    the whole scan.
    """
    counted = lit & (sigmas < _TARGET)
    counts = counted & (np.abs(sigmas) > 1), counted
    by_tile = _factor(*(tile_sums(each, _TILE) for each in counts))
    lines = [each.sum(0) for each in counts]
    by_line = np.maximum(_factor(*lines), _factor(*(each.sum() for each in lines)))
    if by_tile.max() == by_line.max() == 1:
        return None
    # A tile at the rim of rough clutter holds too little of it to show it.
    rim = np.pad(by_tile, 1, mode="edge")
    by_tile = np.max([by_tile, rim[:-2, 1:-1], rim[2:, 1:-1], rim[1:-1, :-2], rim[1:-1, 2:]], 0)
    return np.maximum(expand_blocks(by_tile, _TILE, lit.shape), by_line, dtype=np.float32)


def _factor(beyond: Floats, counted: Floats) -> Floats:
    surplus = beyond - _BEYOND * counted
    shown = surplus > _SIGNIFICANT * np.sqrt(_BEYOND * (1 - _BEYOND) * counted)
    return np.where(shown, np.interp(beyond / np.maximum(counted, 1), _SHARES, _FACTORS), 1)
