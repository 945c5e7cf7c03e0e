"""A target's shape on the grid, which is learned from the targets themselves."""

from typing import Any

import numpy as np

from dwell_api.model import Floats
from dwellctl.kernels.tracking import PROFILE_STEPS

#: The half-power widths that an axis may have, in cells, and the one that is taken at first.
_WIDTHS, _USUAL = 0.5 * 2 ** (np.arange(17) / 4), 1.3
#: Sidelobes fall as this times (width / distance)^2. The first is an untapered aperture's.
_LOBES = 0.13 * np.array([1, 0.2, 0.03, 0.003, 1e-4])
#: A line of cells through a target is fitted this far each way, with these centres and SNRs.
_LINE, _CENTRES, _SNRS = np.arange(-10, 11), np.linspace(-0.75, 0.75, 7), 2.5 ** np.arange(16)
#: A line counts for at most so many looks, since no real beam is quite Gaussian.
_MOST_LOOKS = 2.0
#: The share of the evidence that outlasts a lesson, and the furthest reach of a shadow in cells.
_KEPT, _FURTHEST = 0.98, 256
#: A target may lie so many cells from where it is thought to.
_SLACK = 0.25


def response(distances: Any, width: Any, lobes: Any) -> Floats:
    """A target's power so many cells away. However narrow the beam, its nearest cell sees it."""
    widths = np.abs(distances) / width
    main = np.maximum(0.5 ** np.minimum(4 * widths**2, 60), 0.7 * (np.abs(distances) <= 0.5))
    return np.maximum(main, lobes / np.maximum(widths, 1.6) ** 2)


class Pattern:
    """The width and sidelobes along each axis, by their likelihood on lines through targets.

    Attributes:
        widths: At half power, in cells.
        spans: The same, but at least a cell or so: what two targets need between them.
        main: Each axis's losses by distance, and how many cells they reach.
        shade: The same for a shadow, which is wider and has all the sidelobes.
    """

    def __init__(self, shape: Any, wraps: Any) -> None:
        self._shape, self._wraps = shape, wraps
        self._scores = np.zeros((len(shape), len(_WIDTHS), len(_LOBES)))
        lines = response(
            _LINE - _CENTRES[:, None], _WIDTHS[:, None, None, None], _LOBES[:, None, None]
        )
        levels = 1 + lines[..., None, :] * _SNRS[:, None]
        table = np.concatenate([1 / levels, np.log(levels)], -1, dtype=np.float32)
        self._table = table.reshape(-1, 2 * len(_LINE))
        self._choose()

    def learn(self, places: Floats, ratios: Any, looks: Any) -> None:
        """Take a lesson from targets at these places, given each cell's power over its level."""
        self._scores *= _KEPT
        for axis, size in enumerate(self._shape):
            cells = np.rint(places).astype(int).T[..., None] + 0 * _LINE
            cells[axis] += _LINE
            inside = (cells[axis] >= 0) & (cells[axis] < size)
            inside = 2 * np.abs(_LINE) < size if self._wraps[axis] else inside
            at = np.ravel_multi_index(tuple(cells), self._shape, mode="wrap")
            worth = np.minimum(looks.flat[at], _MOST_LOOKS) * inside
            lines = ratios.flat[at] / (ratios.flat[at].max(1, keepdims=True) / _SNRS[-2]).clip(1)
            logs = -np.hstack([worth * lines, worth], dtype=np.float32) @ self._table.T
            logs = logs.reshape(len(places), *self._scores.shape[1:], -1).max(3)
            # A neighbour or a stray on one line must not outvote the other lines.
            self._scores[axis] -= np.log1p(logs.max((1, 2), keepdims=True) - logs).sum(0)
        self._choose()

    def _choose(self) -> None:
        # Sidelobes are taken to be high until they are seen not to be.
        priors = 2 * np.log(_WIDTHS / _USUAL)[:, None] ** 2 + 0.7 * np.arange(len(_LOBES))
        best = (self._scores - priors).reshape(len(self._shape), -1).argmax(1)
        self.widths, lobes = _WIDTHS[best // len(_LOBES)], _LOBES[best % len(_LOBES), None]
        self.spans = np.maximum(self.widths, _USUAL)
        distances = np.arange((_FURTHEST + 1) * PROFILE_STEPS) / PROFILE_STEPS
        most = np.minimum(np.where(self._wraps, (self._shape - 1) // 2, self._shape), _FURTHEST)
        main = response(distances, self.widths[:, None], lobes)
        shade = response((distances - _SLACK).clip(0), self.widths[:, None], lobes)
        self.main = -10 * np.log10(main), np.minimum(np.ceil(1.8 * self.widths).astype(int), most)
        self.shade = -10 * np.log10(shade), most
