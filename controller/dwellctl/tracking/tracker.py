"""From each frame's raw cells to tracks, and from the tracks to the next pulses."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.special import expit

from dwell_api.model import Floats, Mask
from dwellctl.geometry.geometry import Geometry
from dwellctl.grids import Grid
from dwellctl.ground.clutter.cells import offsets
from dwellctl.kernels.tracking import LEVELS
from dwellctl.tracking.background import Background, Scan
from dwellctl.tracking.evidence import SNR_STEPS, Evidence
from dwellctl.tracking.frame import Track
from dwellctl.tracking.motion import FASTEST, MODES, Motion
from dwellctl.tracking.pattern import Pattern

#: The chance in each frame that a target ends; that it fades; and that a faded one comes back.
_END, _FADE, _RETURN = 0.01, 0.01, 0.25
#: The chance that its SNR moves to each next level, and to any.
_SNR_DRIFT, _SNR_JUMP = 0.02, 0.005
#: The new targets that a frame expects, and the fewest flashes, which look like one for a frame.
#: False tracks go as the first. Both are spread over the grid, or at least so many cells.
_BIRTHS, _FLASHES, _LEAST_CELLS = 0.4, 1.0, 2**15
#: The log odds at which a track is confirmed, and under which it is forgotten.
_CONFIRM, _FORGET = 5.0, -8.8
#: Each frame tries every peak of so many sigmas and so many weaker ones, up to a number in all.
_BRIGHT, _TRIES, _MOST_TRIES = 4.5, 30, 1000
#: So many tracks teach the pattern at once, in every so many frames or while one is younger.
_TEACHERS, _LESSON_FRAMES = 4, 11
#: A beam's stake in the search for new targets, and the chance past which a track's rises no more.
#: They are near the best of three pairs that were tried on targets of 0 to 6 dB.
_SEARCH, _HELD = 0.001, 0.1


class Tracker:
    """Holds the targets of one watch, each as a Bernoulli filter that is fed raw cells.

    Args:
        geometry: The grid, of two to four axes.
        max_speed_mps: How fast a target may be; None if that is not known.
        usable: The cells that have data; None if all.
    """

    def __init__(
        self, geometry: Geometry, max_speed_mps: float | None, usable: Mask | None = None
    ) -> None:
        self._geometry, self._usable = geometry, usable
        self._motion, self._background = Motion(geometry, max_speed_mps), Background(geometry)
        self._axes, size, modes = self._motion.axes, self._motion.size, len(MODES)
        self._grid = np.array(geometry.shape)[self._axes], np.array(geometry.wraps)[self._axes]
        self._pattern = Pattern(*self._grid)
        self._tracks = np.zeros(
            0,
            [
                ("id", int),  # 0 until it is confirmed.
                ("age", int),  # The frames that have weighed it.
                ("odds", float),  # The log odds that it is there. The rest assumes that it is.
                ("faded", float),  # The chance that it gives no echo just now.
                ("snrs", float, LEVELS),  # The chance of each SNR.
                ("strength", float),  # Its mean power of late, over the floor.
                ("sides", float, 2 * len(self._axes)),  # The log of its ground over the map.
                ("origin", float, len(self._axes)),  # Where it was first seen.
                ("modes", float, modes),  # The chance of each way of moving, and for each:
                ("states", float, (modes, size)),
                ("spreads", float, (modes, size, size)),
            ],
        )
        self._time_s: float | None = None
        self._frames, self._next_id, self._flash_rate = 0, 1, 0.0
        self._room = max(math.prod(geometry.shape), _LEAST_CELLS)
        self._levels = np.ones(self._grid[0], "f")
        self._evidence(Scan(*[self._levels] * 4)).weigh(self._tracks, _FLASHES)  # Compiles.

    def update(self, looks: NDArray[Any], means: Grid, time_s: float) -> list[Track]:
        """Weigh a frame, and give the confirmed tracks that are likelier than not, by id.

        Args:
            looks: The independent looks on each beam. With none on any, the tracks coast.
            means: Each cell's mean power a look.
            time_s: When the frame ended.
        """
        first, spans = self._time_s is None, np.ones(means.ndim)
        if self._time_s is not None:
            self._predict(self._motion.tick(max(time_s - self._time_s, 1e-6)))
        self._time_s, spans[self._axes] = time_s, self._pattern.spans
        for axis, side in enumerate(self._geometry.beam):
            looks = looks.take(np.arange(means.shape[axis]) // side, axis)
        looks = (looks if self._usable is None else looks * self._usable).astype("f")
        scan = self._background.judge(looks, means, spans) if looks.any() else None
        if scan and not first:
            self._weigh(scan)
        return self._report(self._tracks[(self._tracks["id"] > 0) & (self._tracks["odds"] > 0)])

    def weights(self) -> Floats:
        """What each beam's pulses should be in proportion to, in the frame after next.

        A beam's loss is its stake over its pulses, so the least total has pulses follow the
        stakes' roots. A track's stake is its chance times the looks that it needs, which fall as
        the square of its SNR.
        """
        geometry, tracks = self._geometry, self._tracks
        cells = self._motion.step(_means(tracks), 2 * self._motion.frame_s)
        chances = expit(tracks["odds"])
        stakes = np.minimum(chances, _HELD) * (tracks["snrs"] @ np.minimum(1.5 / SNR_STEPS**2, 1))
        variances = _variances(tracks)
        for k, axis in enumerate(self._axes):
            side, size = geometry.beam[axis], geometry.shape[axis]
            middles = (np.arange(geometry.block_shape[axis]) + 0.5) * side - 0.5
            away = np.abs(offsets(middles, cells[:, k, None], size, geometry.wraps[axis]))
            blur = self._pattern.widths[k] ** 2 / (16 * math.log(2)) + variances[:, k, None]
            shares = np.exp(-((away - (side - 1) / 2).clip(0) ** 2) / (2 * blur))
            shares = shares / shares.sum(1, keepdims=True).clip(1) if side < size else shares**0
            stakes = stakes[..., None] * np.expand_dims(shares, tuple(range(1, k + 1)))
        return np.sqrt(_SEARCH + stakes.sum(0)).reshape(geometry.block_shape)

    def take_ids(self, last: Sequence[Track], next_id: int) -> None:
        """Give each track the id of its match in `last`, or else a fresh one from `next_id`."""
        held, geometry = np.flatnonzero(self._tracks["id"]), self._geometry
        ours, spans = self._report(self._tracks[held], by_id=False), np.ones(len(geometry.shape))
        spans[self._axes], apart = self._pattern.spans, np.zeros((len(ours), len(last)))
        for name, axis in zip(("row", "column"), geometry.plan_axes, strict=True):
            new, old = (np.array([getattr(t, name) for t in each]) for each in (ours, last))
            away = offsets(old, new[:, None], geometry.shape[axis], geometry.wraps[axis])
            apart += (away / spans[axis]) ** 2
        self._tracks["id"][held], self._next_id = 0, next_id
        for new, old in zip(*linear_sum_assignment(apart.clip(max=4)), strict=True):
            self._tracks["id"][held[new]] = last[old].id if apart[new, old] < 4 else 0
        self._name(held[self._tracks["id"][held] == 0])

    def warnings(self) -> list[str]:
        """What the user should act on."""
        if (fastest := self._motion.fastest()) > FASTEST and self._frames > 1:
            return [
                f"At the greatest speed a target crosses {fastest:.0f} range bins in a frame, and "
                f"tracks start only up to about {2 * FASTEST:.0f}: give fewer pulses a frame, or a "
                "lower --max-speed."
            ]
        return []

    def _predict(self, seconds: float) -> None:
        tracks, frames = self._tracks, seconds / self._motion.frame_s
        chances = expit(tracks["odds"]) * (1 - _END) ** max(frames, 1)
        tracks["odds"] = np.log(chances.clip(1e-30) / (1 - chances))
        self._tracks = tracks = tracks[tracks["odds"] > _FORGET]
        tracks["faded"] += _FADE * (1 - tracks["faded"]) - _RETURN * tracks["faded"]
        beside = np.pad(tracks["snrs"], ((0, 0), (1, 1)), "edge")
        tracks["snrs"] += _SNR_DRIFT * np.diff(beside, 2) + _SNR_JUMP * (
            1 / LEVELS - tracks["snrs"]
        )
        self._motion.predict(tracks, seconds)
        (shape, wraps), cells = self._grid, _means(tracks)[:, : len(self._axes)]
        inside = (wraps | (cells > -1) & (cells < shape)).all(1)
        # After a long gap, what is found may as well be another target.
        known = _variances(tracks)[:, self._axes.index(self._geometry.range_axis)] < FASTEST**2
        self._tracks = tracks[inside & known]

    def _evidence(self, scan: Scan) -> Evidence:
        likeness = self._background.likeness[self._axes]
        return Evidence(scan, self._grid, self._pattern, likeness, self._frames)

    def _weigh(self, scan: Scan) -> None:
        evidence, tracks = self._evidence(scan), self._tracks
        self._frames, self._levels = self._frames + 1, scan.levels.reshape(self._grid[0])
        tracks = tracks[np.lexsort((-tracks["strength"], tracks["id"] == 0))]
        evidence.weigh(tracks, _FLASHES / self._room + self._flash_rate)
        tracks = np.concatenate([tracks, self._births(evidence, scan.powers.size)])
        tracks = tracks[np.argsort(-tracks["odds"], kind="stable")]
        # A track that is not confirmed gives way to a likelier one in the same place.
        cells, kept = _means(tracks)[:, : len(self._axes)], tracks["odds"] > _FORGET
        later = self._crowded(cells, 1)
        kept[later] &= tracks["id"][later] > 0
        self._tracks = tracks = tracks[kept]
        self._name(np.flatnonzero((tracks["id"] == 0) & (tracks["odds"] > _CONFIRM)))
        likely = (tracks["odds"] > -1) & (tracks["faded"] < 0.1) & (tracks["age"] > 1)
        self._background.shaded = evidence.shadows.reshape(scan.levels.shape) > scan.levels / 4
        self._background.passed.fill(False)
        if likely.any():
            self._learn_from(tracks[likely], cells[kept][likely], scan)

    def _learn_from(self, tracks: Any, cells: Floats, scan: Scan) -> None:
        """Keep movers out of the clutter map, and let strong tracks in turn teach their shape."""
        moved = (np.abs(cells - tracks["origin"]) > self._pattern.spans).any(1)
        shaded = np.flatnonzero(self._background.shaded)
        places = np.stack(np.unravel_index(shaded, self._grid[0]), 1)
        nearest = self._tree(cells).query(self._spaced(places))[1]
        self._background.passed.flat[shaded] = moved[nearest]
        strengths = tracks["strength"] * (1 + 9 * moved)  # A still thing may be no point.
        strong = 10 * strengths > strengths.max()
        if self._frames % _LESSON_FRAMES == 0 or (tracks["age"][strong] < _LESSON_FRAMES).any():
            chosen = np.roll(cells[strong], self._frames, 0)[:_TEACHERS]
            self._pattern.learn(chosen, scan.ratios, scan.looks)

    def _births(self, evidence: Evidence, size: int) -> Any:
        """New tracks, on the highest peaks that are left."""
        cells, sigmas, powers = evidence.leads()
        peaks = np.setdiff1d(np.arange(len(cells)), self._crowded(cells, 1.2))
        bright = int(np.count_nonzero(sigmas[peaks] > _BRIGHT))
        self._flash_rate += (bright / size - self._flash_rate) / min(self._frames, 16)
        # In the wide gates of fast targets, weak peaks cost much and seldom come to anything.
        weak = _TRIES / max(min(self._motion.fastest(), FASTEST) / 2, 1) ** 2
        peaks = peaks[: min(bright + math.ceil(weak), _MOST_TRIES)]
        cells = cells[peaks]
        born, spans = np.zeros(len(cells), self._tracks.dtype), self._pattern.spans
        variances = (spans / 3) ** 2
        born["states"], born["spreads"] = self._motion.start(cells, variances)
        born["odds"] = math.log(_BIRTHS / self._room * np.sqrt(2 * np.pi * variances).prod())
        born["modes"], born["snrs"], born["origin"] = MODES, 1 / LEVELS, cells
        born["strength"] = powers[peaks].clip(evidence.least)
        evidence.weigh(born, _FLASHES / self._room + self._flash_rate)
        return born

    def _crowded(self, cells: Floats, widths: float) -> Any:
        """The indices of the cells that lie within so many widths of an earlier one."""
        return self._tree(cells).query_pairs(widths, output_type="ndarray")[:, 1]

    def _spaced(self, cells: Any) -> Floats:
        """Cells in target widths, from 0. An axis that does not wrap gets room around it."""
        return (cells + 1) % self._periods() % self._periods() / self._pattern.spans

    def _periods(self) -> Floats:
        return self._grid[0] + 1000.0 * ~self._grid[1]

    def _tree(self, cells: Floats) -> KDTree:
        return KDTree(self._spaced(cells), boxsize=self._periods() / self._pattern.spans + 1e-9)

    def _name(self, indices: Any) -> None:
        self._tracks["id"][indices] = self._next_id + np.arange(len(indices))
        self._next_id += len(indices)

    def _report(self, tracks: Any, by_id: bool = True) -> list[Track]:
        tracks = tracks[np.argsort(tracks["id"])] if by_id else tracks
        states, chances = _means(tracks), expit(tracks["odds"])
        cells = np.rint(states[:, : len(self._axes)]).astype(int).T
        modes: Any = tuple("wrap" if wraps else "clip" for wraps in self._grid[1])
        levels = self._levels.flat[np.ravel_multi_index(tuple(cells), self._levels.shape, modes)]
        snrs = 10 * np.log10(tracks["strength"] / levels)
        each = tracks["id"].tolist(), snrs.tolist(), chances.tolist(), states, _variances(tracks)
        return [
            Track(id=name, snr_db=snr, probability=chance, **self._motion.describe(*state))
            for name, snr, chance, *state in zip(*each, strict=True)
        ]


def _means(tracks: Any) -> Floats:
    """Each track's state, over all its modes."""
    return (tracks["modes"][..., None] * tracks["states"]).sum(1)


def _variances(tracks: Any) -> Floats:
    apart = tracks["states"] - _means(tracks)[:, None]
    return (tracks["modes"][..., None] * (np.diagonal(tracks["spreads"], 0, 2, 3) + apart**2)).sum(
        1
    )
