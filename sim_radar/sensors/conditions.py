"""What an ordinary radar does to a scene: uneven gain, a noise floor, fixed speckle and drift."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dwell_api.model import Floats

#: However long a run lasts, its gain drifts by at most this many decibels.
_MOST_DRIFT_DB = 60


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """The defaults leave a scene as it is.

    Attributes:
        falloff_db: How far the gain falls from the first column to the last.
        noise_floor_db: The power of noise that stays in the returns, over the scene's median.
        fixed_speckle: Whether one draw of speckle stays the same from pulse to pulse.
        drift_cells: How far the scene moves along its rows in each stage.
        drift_db: How far the gain rises in each stage.
    """

    falloff_db: float = 0.0
    noise_floor_db: float | None = None
    fixed_speckle: bool = False
    drift_cells: float = 0.0
    drift_db: float = 0.0

    def seen(self, scene: Floats, seed: int) -> Floats:
        """Each cell's mean return in the first stage, which is the truth for a score."""
        seen = scene
        if self.falloff_db:
            seen = seen * 10 ** (self.falloff_db / 10 * np.linspace(0.5, -0.5, scene.shape[-1]))
        if self.fixed_speckle:
            seen = seen * np.random.default_rng(seed).standard_exponential(scene.shape)
        if self.noise_floor_db is not None:
            seen = seen + np.nanmedian(scene) * 10 ** (self.noise_floor_db / 10)
        return seen.astype(scene.dtype, copy=False)

    def drifted(self, grid: Floats, cells: NDArray[np.intp], stage: int) -> Floats:
        """What `grid` has become at these flat indices by `stage`, which counts from 1."""
        values: Floats = grid.take(cells) if grid.flags.c_contiguous else grid.flat[cells]
        if self.drift_cells:
            last = grid.shape[-1] - 1
            columns = cells % (last + 1)
            places = np.clip(columns - self.drift_cells * (stage - 1), 0, last)
            before, after = (
                grid.flat[cells - columns + side(places).astype(np.intp)]
                for side in (np.floor, np.ceil)
            )
            moved = before + (after - before) * (places % 1)
            values = np.where(np.isnan(moved), values, moved)
        gain_db = min(max(self.drift_db * (stage - 1), -_MOST_DRIFT_DB), _MOST_DRIFT_DB)
        return values * 10 ** (gain_db / 10) if gain_db else values
