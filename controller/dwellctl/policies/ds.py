"""Distilled sensing (Haupt, Castro and Nowak), with the stage shares that Wei and Hero use."""

import numpy as np

from dwellctl.policies.base import Decision, Problem
from dwellctl.policies.bayesian import BayesianPolicy, Observation


class DistilledSensing(BayesianPolicy):
    """Spread each stage evenly over the survivors, and drop those not seen above the background.

    The belief serves the estimate alone. A stage that would drop every cell drops none.
    """

    minimises = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.shares = self.stage_shares(problem.settings.stages)
        self.survivors = np.ones(problem.shape, bool)
        if problem.usable is not None:
            self.survivors &= problem.usable

    @staticmethod
    def stage_shares(stages: int) -> list[float]:
        """Each stage's effort, up to a factor: falling by 3/4, with the last equal to the first."""
        return [0.75**stage for stage in range(stages - 1)] + [1.0]

    def decide(self, stage: int, left: float) -> Decision:
        total = left * self.shares[stage] / sum(self.shares[stage:])
        each = np.float32(total / np.count_nonzero(self.survivors))
        return Decision(effort=self.survivors * each, total=total)

    def observe(self, observation: Observation) -> None:
        super().observe(observation)
        priors = observation.priors
        beyond = np.less if priors.mean < 0 else np.greater
        kept = beyond(observation.values, priors.background) | (observation.effort == 0)
        kept &= self.survivors
        if kept.any():
            self.survivors = kept
