"""The oracle, which is told where the targets are. Only a study can run it."""

import numpy as np

from dwell_api.model import Floats, Mask
from dwellctl.policies.base import Decision, Policy, Problem
from dwellctl.policies.bayesian import BayesianPolicy
from dwellctl.policies.uniform import even_effort

ORACLE = "oracle"


class Oracle(Policy):
    """Spend equal stages in proportion to `weights`; evenly if all are 0.

    The best weights are the support for a Gaussian sensor, and the true return on the targets for
    a radar.
    """

    def __init__(self, problem: Problem, weights: Floats | Mask) -> None:
        super().__init__(problem)
        self.weights = weights.reshape(problem.shape)

    def decide(self, stage: int, left: float) -> Decision:
        total = left / (self.problem.settings.stages - stage)
        whole = self.weights.sum(dtype=np.float64)
        if whole == 0:
            return even_effort(self.problem, total)
        return Decision(effort=(self.weights * (total / whole)).astype(np.float32), total=total)


class GaussianOracle(Oracle, BayesianPolicy):
    """The oracle of a Gaussian sensor, whose estimate needs the paper's belief."""

    minimises = False
