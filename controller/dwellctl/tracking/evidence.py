"""What a frame's raw cells say of each track, and where they suggest new ones."""

import math
from typing import Any

import numpy as np
from scipy.ndimage import correlate1d, maximum_filter

from dwell_api.model import Floats
from dwellctl.tracking.background import Scan
from dwellctl.tracking.kern import LEVELS, TABLE_STEPS, weigh
from dwellctl.tracking.pattern import Pattern, response

#: The SNRs that a track may have, over the least. They lie closest where tracks are won or lost.
SNR_STEPS = 10 ** (np.array([0, 2.5, 5, 8, 11, 15, 19, 24, 30, 37, 45, 54]) / 10)
#: The least SNR stands so many sigmas over the noise in one even frame.
_LEAST_SIGMAS = 1.15
#: A gate reaches as far as a mode's density is e to the minus this, of a certain mode's peak.
_GATE = 11.0
#: Places are weighed so many to a target's width, on a lattice that shifts by these in each frame.
_NODES, _SHIFTS = 3, np.sqrt([2, 3, 5, 7])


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
        ratios = np.outer(0.1 ** (np.arange(90 * TABLE_STEPS) / TABLE_STEPS / 10), SNR_STEPS)
        ratios *= self.least
        self._table = np.stack([ratios / (1 + ratios), np.log1p(ratios)], 1)
        self.shadows = np.zeros(len(powers))
        self._seen = np.stack([looks * powers / levels, looks, 10 * np.log10(levels.clip(1))])
        self._scan = powers, levels, looks, self.shadows, self._seen

    def weigh(self, tracks: Any, flashes: Floats) -> None:
        """Update tracks by Bayes' rule, in their order.

        `flashes` is the density about each, to a cell, of what looks like a target for one frame.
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
        rivals = flashes * self._pattern.spans.prod() / LEVELS
        weigh(
            self._grid,
            self._scan,
            (self._pattern.main, self._pattern.shade, self._table, steps),
            (np.stack([low, high], 1), centres, inverses, scales),
            (tracks["snrs"].copy(), chances / (1 - chances), rivals, tracks["strength"].copy()),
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
        rate = (1 - tracks["faded"]) / np.minimum(tracks["age"], 8)
        tracks["strength"] += rate * (measured - tracks["strength"])
        tracks["strength"] = tracks["strength"].clip(self.least / 2)

    def peaks(self) -> tuple[Floats, Floats, Floats]:
        """The peaks that no track explains, the highest first: their cells, sigmas and powers."""
        shape, wraps = self._grid
        sums, looks = self._seen[:2].reshape(2, *shape)
        for axis, taps in enumerate(self._taps):
            mode = "wrap" if wraps[axis] else "constant"
            sums, looks = (correlate1d(grid, taps, axis, mode=mode) for grid in (sums, looks))
        looks = looks.clip(1e-3)
        roots = np.sqrt(
            looks * np.float32(math.prod(taps.sum() for taps in self._taps) / self._area)
        )
        sigmas = 3 * roots * (np.cbrt(sums / looks) - 1) + 1 / (3 * roots)  # Wilson and Hilferty.
        sides = 2 * np.rint(self._pattern.spans / 1.5).astype(int) + 1
        tops = maximum_filter(sigmas, sides, mode=["wrap" if w else "nearest" for w in wraps])
        at = np.flatnonzero((sigmas == tops) & (sigmas > 2) & (looks > 0.1))
        at = at[np.argsort(-sigmas.flat[at])]
        cells = np.stack(np.unravel_index(at, shape), 1).astype(float)
        return cells, sigmas.flat[at], self._scan[0][at] - self._scan[1][at]
