"""The baseline: the same effort on every cell."""

import numpy as np

from dwellctl.policies.base import Decision, Grid, Observation, Policy, Problem
from dwellctl.policies.belief import Belief


def even_effort(problem: Problem, total: float) -> Decision:
    """Spread `total` evenly over the usable cells."""
    effort = np.full(problem.shape, total / problem.cells, np.float32)
    if problem.usable is not None:
        effort *= problem.usable
    return Decision(effort=effort, total=total)


class Uniform(Policy):
    """Equal stages, each spread evenly. It keeps a belief only to report on the targets."""

    evens_out = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.belief: Belief | None = None

    def decide(self, stage: int, left: float) -> Decision:
        return even_effort(self.problem, left / (self.problem.settings.stages - stage))

    def observe(self, observation: Observation) -> None:
        if self.belief is None:
            problem = self.problem
            self.belief = Belief(
                problem.shape, observation.priors, problem.sparsity, problem.usable
            )
        self.belief.update(observation.values, observation.effort)

    def probability(self) -> Grid | None:
        return None if self.belief is None else self.belief.probability()

    def estimate(self) -> Grid | None:
        return None if self.belief is None else self.belief.estimate()
