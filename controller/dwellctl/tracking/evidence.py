"""What a frame's raw cells say of each track, and where they suggest new ones."""

import math
from typing import Any

import numpy as np

from dwell_api.model import Floats
from dwellctl.ground.clutter.gamma import DISTINCT, quantile
from dwellctl.kernels.tracking import LEVELS, TABLE_STEPS, weigh
from dwellctl.tracking.background import Scan
from dwellctl.tracking.pattern import Pattern, response

#: The SNRs that a track may have, over the least. They lie closest where tracks are won or lost.
SNR_STEPS = 10 ** (np.array([0, 2.5, 5, 8, 11, 15, 19, 24, 30, 37, 45, 54]) / 10)
#: A track's ground is read so many widths from it, where it leaves at most this share of its power.
_BESIDE, _SIDELOBES = np.arange(2, 8), 1 / 32
#: That ground counts if it is so many sigmas over the map. Running means span so many frames.
_RAISED, _RECENT = 2.0, 8
#: The least SNR stands so many sigmas over the noise in one even frame.
_LEAST_SIGMAS = 1.15
#: A cell under so many sigmas could start no track that outlasts its frame.
_LEAD, _MOST_LEADS = 3.0, 20_000
#: A gate reaches as far as a mode's density is e to the minus this, of a certain mode's peak.
_GATE = 11.0
#: Places are weighed so many to a target's width, on a lattice that shifts by these in each frame.
_NODES, _SHIFTS = 3, np.sqrt([2, 3, 5, 7])
_DB = 10 / math.log(10)
_LOSSES = 0.1 ** (np.arange(90 * TABLE_STEPS) / TABLE_STEPS / 10)


class Evidence:
    """One frame, in which each track that is weighed leaves its shadow for the next.

    A cell's mean of n looks is gamma distributed. With a target that adds a times its level, its
    log likelihood ratio is n (x a / (1 + a) - log(1 + a)), where x is its power over its level.

    Attributes:
        shadows: The power that tracks may account for, over the floor.
        least: The least SNR that a track may have.
    """

    def __init__(
        self, scan: Scan, grid: Any, pattern: Pattern, likeness: Floats, frame: int
    ) -> None:
        self._grid, self._pattern, self._steps = grid, pattern, pattern.spans / _NODES
        self._origin = frame * _SHIFTS[: len(self._steps)] % 1 * self._steps
        reaches = zip(pattern.widths, pattern.main[1], strict=True)
        self._taps = [response(np.arange(-n, n + 1), width, 0) for width, n in reaches]
        # Neighbours that share their noise, as after a window, count for less.
        self._area, shared = math.prod(taps @ taps for taps in self._taps), 1.0
        for taps, alike in zip(self._taps, likeness.clip(0, 0.99), strict=True):
            lags = np.subtract.outer(np.arange(len(taps)), np.arange(len(taps)))
            shared *= taps @ alike ** (lags**2) @ taps / (taps @ taps)
        powers, levels = scan.powers.ravel(), scan.levels.ravel()
        looks = scan.looks.ravel() / np.float32(shared)
        self.least = _LEAST_SIGMAS / math.sqrt(max(looks.mean(), 1 / shared) * self._area)
        ratios = np.outer(self.least * _LOSSES, SNR_STEPS)
        self._table = np.stack([ratios / (1 + ratios), np.log1p(ratios)], 1)
        self.shadows = np.zeros(len(powers))
        self._seen = np.stack([looks * powers / levels, looks, _DB * np.log(levels), levels])
        self._scan = powers, levels, looks, self.shadows, self._seen

    def weigh(self, tracks: Any, flashes: float) -> None:
        """Update tracks by Bayes' rule, in their order.

        `flashes` is the density, to a cell, of what looks like a target for one frame.
        """
        (shape, wraps), steps, count = self._grid, self._steps, len(self._steps)
        centres, spreads = tracks["states"][..., :count].copy(), tracks["spreads"]
        gates = spreads[..., :count, :count] + np.diag(steps**2 / 5)  # The lattice's own error.
        inverses, variances = np.linalg.inv(gates), np.diagonal(gates, 0, 2, 3)
        modes, faded = tracks["modes"].clip(1e-12), tracks["faded"]
        scales = np.log(modes * steps.prod()) - np.linalg.slogdet(2 * np.pi * gates)[1] / 2
        expected = (modes[..., None] * centres).sum(1)
        halves = np.sqrt(2 * (_GATE + np.log(modes)).clip(0)[..., None] * variances)
        most = np.minimum(np.where(wraps, shape / 2, np.inf), 1e5 ** (1 / count) * steps / 2)
        low = np.maximum((centres - halves).min(1), expected - most)
        high = np.minimum((centres + halves).max(1), expected + most)
        low, high = np.where(wraps, [low, high], np.clip([low, high], -1, shape))
        low += (self._origin - low) % steps
        chances = (1 - faded) / (1 + np.exp(-tracks["odds"]))
        blur = 1 + 8 * math.log(2) * (modes[..., None] * variances).sum(1) / self._pattern.spans**2
        foreseen = (tracks["id"] > 0) * chances * tracks["strength"] / np.sqrt(blur.prod(1))
        sizes = modes.shape, centres.shape, gates.shape, (len(tracks), LEVELS), len(tracks)
        evidence, firsts, seconds, snrs, measured = results = tuple(map(np.zeros, sizes))
        lifts = self._lifts(tracks, expected) if tracks["age"].any() else np.ones(len(tracks))
        rivals = flashes * self._pattern.spans.prod() / LEVELS
        weigh(
            self._grid,
            self._scan,
            (self._pattern.main, self._pattern.shade, self._table, steps, rivals),
            (np.stack([low, high], 1), centres, inverses, scales),
            (tracks["snrs"].copy(), chances / (1 - chances), lifts, tracks["strength"].copy()),
            (expected, foreseen),
            results,
        )
        # The target is either where the cells say, or has faded and is where it was expected.
        shown, hidden = 1 - faded[:, None], faded[:, None] * modes + 1e-100
        weights = shown * evidence + hidden
        shifts = (shown / weights)[..., None] * firsts
        after = shown[..., None, None] * seconds + hidden[..., None, None] * gates
        after = after / weights[..., None, None] - shifts[..., None] * shifts[..., None, :]
        gains, whole = spreads[..., :count] @ inverses, weights.sum(1)
        tracks["states"] += (gains @ shifts[..., None])[..., 0]
        tracks["spreads"] += gains @ (after - gates) @ gains.swapaxes(2, 3)
        tracks["snrs"] = (shown * snrs + hidden.sum(1)[:, None] * tracks["snrs"]) / whole[:, None]
        tracks["modes"], tracks["faded"] = weights / whole[:, None], hidden.sum(1) / whole
        tracks["odds"] += np.log(whole)
        tracks["age"] += 1
        rate = (1 - tracks["faded"]) / np.minimum(tracks["age"], _RECENT)
        tracks["strength"] += rate * (measured - tracks["strength"])
        tracks["strength"] = tracks["strength"].clip(self.least / 2)

    def leads(self) -> tuple[Floats, Floats, Floats]:
        """The bright cells that no track explains, the highest first; their sigmas and powers."""
        both = self._seen[:2].reshape(2, *self._grid[0])
        for axis, taps in enumerate(self._taps):
            filtered, middle = both.copy(), len(taps) // 2
            for step in range(1, int(np.count_nonzero(taps[middle:] > 0.1))):
                beside = self._moved(both, axis, step) + self._moved(both, axis, -step)
                filtered += float(taps[middle + step]) * beside
            both = filtered
        sums, looks = both.reshape(2, -1)
        spread = float(self._area / math.prod(map(sum, self._taps)))
        at = np.flatnonzero(sums - looks > _LEAD * np.sqrt(looks * spread))
        roots = 3 * np.sqrt(looks[at] / spread)  # The sigmas are Wilson and Hilferty's.
        sigmas = roots * (np.cbrt(sums[at] / looks[at]) - 1) + 1 / roots.clip(1)
        order = np.argsort(-sigmas)[: min(np.count_nonzero(sigmas > _LEAD), _MOST_LEADS)]
        at, cells = at[order], np.unravel_index(at[order], self._grid[0])
        return (
            np.stack(cells, 1).astype(float),
            sigmas[order],
            self._scan[0][at] - self._scan[1][at],
        )

    def _moved(self, grids: Any, axis: int, step: int) -> Any:
        """Grids moved along an axis: round it if it wraps, and else with zeros coming in."""
        moved = np.roll(grids, step, last := axis - len(self._steps))
        if not self._grid[1][axis]:
            moved.swapaxes(0, last)[slice(step) if step > 0 else slice(step, None)] = 0
        return moved

    def _lifts(self, tracks: Any, cells: Floats) -> Floats:
        """How far each track's ground lies over the map, as in rain that has just come.

        It is the greatest of its sides, each a median of cells and a mean over recent frames.
        """
        (shape, wraps), (powers, levels, looks) = self._grid, self._scan[:3]
        ways = np.vstack([np.diag(self._pattern.spans), -np.diag(self._pattern.spans)])
        near = np.rint(cells[:, None, None] + ways[:, None] * _BESIDE[:, None]).astype(int)
        wraps = wraps & (shape > 2 * _BESIDE[-1] * self._pattern.spans)
        at = np.ravel_multi_index(tuple(np.moveaxis(near, -1, 0)), shape, "wrap")
        known = (wraps | (near >= 0) & (near < shape)).all(-1) & (looks[at] > 0.1)
        worth, own = looks[at].clip(1), _SIDELOBES * tracks["strength"][:, None, None]
        ratios = powers[at] / (levels[at] + own * (own > levels[at])) / quantile(worth, 0)
        frames = np.minimum(tracks["age"], _RECENT)[:, None]
        sides = np.log(np.sort(np.where(known, ratios, 1))[..., 2:4].clip(1 / DISTINCT)).mean(2)
        tracks["sides"] += (sides - tracks["sides"]) / frames
        errors = np.sqrt(np.pi / 2 / (worth.sum(2) * frames))
        return np.exp((tracks["sides"] * (tracks["sides"] > _RAISED * errors)).max(1))
