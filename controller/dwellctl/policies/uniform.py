"""The baseline: the same effort on every cell."""

from dataclasses import replace

import numpy as np

from dwellctl.policies.base import Decision, Problem
from dwellctl.policies.bayesian import BayesianPolicy


def even_effort(problem: Problem, total: float) -> Decision:
    """Spread `total` evenly over the usable cells."""
    effort = np.full(problem.shape, total / problem.cells, np.float32)
    if problem.usable is not None:
        effort *= problem.usable
    return Decision(effort=effort, total=total)


class Uniform(BayesianPolicy):
    """Equal stages, each spread evenly. The belief serves the estimate alone."""

    minimises = False

    def decide(self, stage: int, left: float) -> Decision:
        total = left / (self.problem.settings.stages - stage)
        return replace(even_effort(self.problem, total), levels=True)
