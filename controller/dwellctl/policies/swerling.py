"""Open-loop feedback control under the Swerling II cost."""

import numpy as np
from scipy import ndimage, special

from dwellctl.policies.base import Decision, Echoes, Grid, Policy, Problem


class OlfcSwerling(Policy):
    """Gives each cell pulses in proportion to its brightness and its chance of a target."""

    takes_dwell = False
    per_cell = True
    filters = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._chance = np.full(problem.shape, problem.sparsity, np.float32)
        self._weight = np.ones(problem.shape, np.float32)

    def observe_echoes(self, echoes: Echoes) -> None:
        size = [max(side // 2, 1) for side in self.problem.template.shape]
        seen = echoes.pulses > 0
        means = np.maximum(echoes.sums, 0) / np.maximum(echoes.pulses, 1)
        if not means.any():
            return
        looks = ndimage.uniform_filter(seen.astype(float), size)
        local = ndimage.uniform_filter(means / means.max(), size) / np.maximum(looks, 1e-3)
        score = (local - np.median(local)) / max(local.std(), 1e-9)
        self._chance = special.expit(3 * (score - 3)).astype(np.float32)
        self._weight = (np.sqrt(self._chance) * np.maximum(local, 1e-6)).astype(np.float32)

    def decide(self, stage: int, left: float) -> Decision:
        total = left / (self.problem.settings.stages - stage)
        usable = self.problem.usable
        weight = self._weight if usable is None else self._weight * usable
        return Decision(effort=weight * np.float32(total / weight.sum(dtype=float)), total=total)

    def probability(self) -> Grid:
        return self._chance
