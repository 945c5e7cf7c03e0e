"""From each frame's raw cells to tracks, and from the tracks to the next pulses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter

from dwell_api.model import Floats, Mask
from dwellctl.geometry.geometry import Geometry
from dwellctl.grids import Grid
from dwellctl.ground.clutter.gamma import quantile
from dwellctl.tracking.frame import Track


class Tracker:
    """Holds the targets of one watch."""

    def __init__(
        self, geometry: Geometry, max_speed_mps: float | None, usable: Mask | None = None
    ) -> None:
        self._geometry, self._next_id = geometry, 1
        self._tracks: list[dict[str, Any]] = []

    def update(
        self, looks: NDArray[Any], means: Grid, deviations: Grid | None, time_s: float
    ) -> list[Track]:
        """Weigh a frame, and give the confirmed tracks by id."""
        for axis, side in enumerate(self._geometry.beam):
            looks = looks.take(np.arange(means.shape[axis]) // side, axis)
        peaks, ratios = [], means
        if looks.any():
            ratios = means / np.median(means[looks > 0]) * (looks > 0)
            tops = (ratios > quantile(looks.clip(1), 5)) & (ratios == maximum_filter(ratios, 5))
            peaks = list(np.argwhere(tops))
        for track in self._tracks:
            away = [np.abs(peak - track["cell"]).max() for peak in peaks]
            track["misses"] += 1
            if away and min(away) <= 3:
                track.update(cell=peaks.pop(int(np.argmin(away))), misses=0, hits=track["hits"] + 1)
                track["snr"] = ratios[*track["cell"]]
            if track["hits"] >= 3 and not track["id"]:
                track["id"], self._next_id = self._next_id, self._next_id + 1
        self._tracks = [track for track in self._tracks if track["misses"] < 6]
        self._tracks += [{"id": 0, "cell": peak, "hits": 1, "misses": 0} for peak in peaks]
        row, column = self._geometry.plan_axes
        return [
            Track(
                id=track["id"],
                row=float(track["cell"][row]),
                column=float(track["cell"][column]),
                snr_db=float(10 * np.log10(track["snr"])),
                probability=0.99,
                **self._geometry.places(track["cell"]),
            )
            for track in sorted(self._tracks, key=lambda track: track["id"])
            if track["id"]
        ]

    def weights(self) -> Floats:
        """What each beam's pulses should be in proportion to, in the frame after next."""
        return np.ones(self._geometry.block_shape)

    def take_ids(self, last: Sequence[Track], next_id: int) -> None:
        """Give each track the id of its match in `last`, or else a fresh one from `next_id`."""
        free, self._next_id, axes = list(last), next_id, list(self._geometry.plan_axes)
        for track in (track for track in self._tracks if track["id"]):
            away = [np.abs(track["cell"][axes] - (old.row, old.column)).max() for old in free]
            if away and min(away) <= 3:
                track["id"] = free.pop(int(np.argmin(away))).id
            else:
                track["id"], self._next_id = self._next_id, self._next_id + 1

    def warnings(self) -> list[str]:
        """What the user should act on."""
        return []
