"""Whether the gain or the scene moved: the last stage, set against the earlier ones."""

import numpy as np

from dwell_api.model import Counts, Floats
from dwellctl.geometry.geometry import Geometry
from dwellctl.uncertainty.cells import Cells

#: How often a still scene may fail each part of the test.
_CHANCE = 1e-4
#: A change under this share of a cell's power is no drift, however well it is measured.
_LEAST_CHANGE = 0.03
#: Nor is a shift of under this share of a cell.
_LEAST_SHIFT = 0.1
#: A policy goes back to cells that read high by chance. They count once they have this many pulses.
_SETTLED = 4
#: A variance may be this much over the fitted one, since the fit ignores smaller departures.
_SLACK = 1.15
#: Cells of a tile this long may share their speckle, so they count as one.
_TILE = 4
#: So many stages measure a level that wanders, and the errors then allow for it.
_ENOUGH_STAGES = 12

_MOVED = (
    "the scene seems to have moved: the stages disagree, cell by cell, by more than their pulses "
    "explain. Take a shorter run. If nothing moved, suspect interference or a stale buffer; or "
    "slow fluctuation, which needs frequency agility or more stages, such as --stages 30."
)
_GAIN = (
    "the gain drifted: the last stage reads {} than the earlier ones, all over the scene. Let the "
    "receiver and the transmitter settle, or take a shorter run."
)


def on_drift(cells: Cells, geometry: Geometry, *, adaptive: bool, signed: bool) -> str | None:
    """What moved, and the remedy. The gain moves all cells one way, and a scene each its own."""
    # The fit has every stage's steps, so it tells of a target that the last stage passed over.
    wanders = cells.wander * cells.looks(cells.size) > cells.spread / 4
    otherwise = _MOVED if cells.matter(wanders & (cells.stages < _ENOUGH_STAGES), 0.05) else None
    # A few coarse or signed samples can hide a cell's noise, which is at least the usual cell's.
    usual = np.median((cells.spread * cells.power**2)[min(cells.bright.sum(), len(wanders) - 1) :])
    least = np.minimum(usual / cells.power**2, np.inf if signed else 1)
    cells = cells._replace(spread=_SLACK * np.maximum(cells.spread, least))
    earlier = cells.pulses - cells.last_pulses
    relit = (cells.last_pulses > 0) & (earlier >= (_SETTLED if adaptive else 1))
    if not relit.any():
        return otherwise
    cells, earlier = Cells._make(part[relit] for part in cells), earlier[relit]
    last = cells.last_power / cells.power
    before = 1 + (1 - last) * cells.last_pulses / earlier
    weights = 1 / (1 / cells.last_pulses + 1 / earlier)
    # One target's sidelobes can lift a whole beam, so the beam that pulls hardest has no say.
    beam = np.array(geometry.beam)
    if (beams := _blocks(cells, geometry, beam)).any():
        weights *= beams != np.abs(np.bincount(beams, weights * (last - before))).argmax()
    tile = np.minimum(beam, _TILE) if geometry.searches else np.maximum(beam, _TILE)
    weights, tiles = weights / weights.sum(), _blocks(cells, geometry, tile)
    rise, sure = _mean_step(steps := last - before, weights, tiles)
    # The rise differs a little between cells, as each has its own mix of the earlier stages.
    wander = cells.wander * (cells.stages >= _ENOUGH_STAGES) + _LEAST_CHANGE**2 + (rise / 3) ** 2
    new = cells.spread / cells.looks(cells.last_pulses) + wander
    old = cells.spread / cells.looks(earlier) + wander / cells.stages
    scores = _scores(last := last * np.exp(-rise), new, before, old)
    if signed:  # Additive noise has no long tail upwards, and no end downwards.
        scores = np.minimum(scores, np.abs(last - before) / np.sqrt(new + old))
    if _surprise(scores[(np.minimum(last, before) > 1e-5) & (weights > 0)]) > -np.log(_CHANCE):
        return _MOVED
    # A shift brightens one flank of everything and dims the other, long before any cell shows it.
    for slope in cells.slopes.T:
        shift, beyond_chance = _mean_step((last - before) * slope, weights, tiles)
        if beyond_chance and abs(shift) > _LEAST_SHIFT * (weights @ slope**2):
            return _MOVED
    fall = adaptive * _luck(steps, 1 / earlier, weights)
    if sure and not -max(_LEAST_CHANGE, fall) < rise < _LEAST_CHANGE:
        return _GAIN.format("higher" if rise > 0 else "lower")
    return otherwise


def _luck(steps: Floats, shares: Floats, weights: Floats) -> float:
    """How far cells may fall because they were picked for reading high, given one pulse's `shares`.

    Where pulses follow the power read so far, it is one share. A policy that picks single cells
    makes it several, which shows as a steeper fall in those with fewer pulses: a gain moves all
    alike. The fit is rough, so a fall is put down to luck if luck explains half of it.
    """
    offsets = shares - (usual := float(weights @ shares))
    slope = weights @ (offsets * steps) / (weights @ offsets**2 + 1e-12)
    return usual * max(-2 * float(slope), 1)


def _blocks(cells: Cells, geometry: Geometry, sides: Counts) -> Counts:
    """The number of the block that each cell lies in, from 0."""
    places = np.transpose(np.unravel_index(cells.places, geometry.shape)) // sides
    return np.unique(np.ravel_multi_index(places.T, geometry.shape), return_inverse=True)[1]


def _mean_step(steps: Floats, weights: Floats, tiles: Counts) -> tuple[float, bool]:
    """The weighted mean, and whether it is beyond chance by Student's test over the tiles."""
    from scipy.special import stdtrit

    sums, shares = np.bincount(tiles, weights * steps), np.bincount(tiles, weights)
    mean, freedom = float(sums.sum()), max(1 / float(shares @ shares) - 1, 1)
    error = np.linalg.norm(sums - mean * shares) * np.sqrt(1 + 1 / freedom)
    return mean, bool(freedom > 1 and abs(mean) > -stdtrit(freedom, _CHANCE / 2) * error)


def _scores(last: Floats, new: Floats, before: Floats, old: Floats) -> Floats:
    """Paulson's normal score for two Gamma means, whose relative variances are `new` and `old`."""
    last, before, new, old = np.cbrt(last), np.cbrt(before), new.clip(0, 3) / 9, old.clip(0, 3) / 9
    return np.abs(last * (1 - old) - before * (1 - new)) / np.sqrt(last**2 * old + before**2 * new)


def _surprise(scores: Floats) -> float:
    """Berk and Jones's log-odds against normal scores, whether a few are too large or many are."""
    from scipy.special import ndtr, rel_entr

    chances = np.sort(2 * ndtr(-scores)).clip(1e-300, 0.5)
    shares = np.linspace(0, 1, scores.size + 1)[1:]
    odds = rel_entr(shares, chances) + rel_entr(1 - shares, 1 - chances)
    return float(scores.size * odds.max(where=chances < np.minimum(shares, 0.2), initial=0))
