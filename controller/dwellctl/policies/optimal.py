"""The policy that follows the per-cell dynamic program, under the hard budget."""

import math

import numpy as np

from dwell_api.errors import InputError
from dwellctl.grids import Grid
from dwellctl.kernels.optimal import Indices, follow_choices
from dwellctl.kernels.threads import in_bands
from dwellctl.model.belief import Belief
from dwellctl.model.dynamic_program import (
    FINE,
    LOWEST_SCORE,
    SCORE_STEP,
    DynamicProgram,
    solve_dynamic_program,
)
from dwellctl.model.open_loop import open_loop_effort, warm_up_open_loop
from dwellctl.policies.base import Decision, Problem
from dwellctl.policies.bayesian import BayesianPolicy, Observation

#: The program spends the budget only on average. A stage before the last is held between these
#: fractions of what is left, so that every stage observes something.
_LEAST_FRACTION, _MOST_FRACTION = 0.002, 0.9
#: Cells whose prior chances lie within this factor share a program.
_GROUP_WIDTH = 3.0
_CHANCES = (1e-7, 0.99)
_GOLDEN = (math.sqrt(5) - 1) / 2


class Optimal(BayesianPolicy):
    """Take each cell's best action at the price of effort, and water-fill the last stage."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        if not self.objective.effort_function.linear:
            raise InputError(
                "the policy optimal needs the linear effort function: use that, or the policy olfc"
            )
        self.group_of, self.groups = _group_cells(problem)
        self.solution = self._solve()
        self.observed = False
        warm_up_open_loop(self.objective)
        if self.solution is not None and len(self.solution.choices):
            one_cell = Belief((1, 1), self.model.priors(), 0.5)
            _follow(self.solution, 1, one_cell, np.zeros((1, 1), np.uint8))

    def decide(self, stage: int, left: float) -> Decision:
        belief = self.belief or self.prior_belief(self.model.priors())
        if self.solution is None or stage == self.problem.settings.stages - 1:
            return Decision(effort=open_loop_effort(self.objective, belief, left), total=left)
        if self.observed:
            effort = _follow(self.solution, stage, belief, self.group_of)
        else:
            effort = self._opening(self.solution) * belief.possible()
        total = float(effort.sum(dtype=np.float64))
        least, most = _LEAST_FRACTION * left, _MOST_FRACTION * left
        if total < least:
            effort += open_loop_effort(
                self.objective, belief, left, fraction=(least - total) / left
            )
        elif total > most:
            effort *= np.float32(most / total)
        return Decision(effort=effort, total=min(max(total, least), most))

    def observe(self, observation: Observation) -> None:
        nominal = self.belief is None
        super().observe(observation)
        self.observed = True
        if nominal and self.problem.settings.stages > 2:
            self.solution = self._solve()

    def _solve(self) -> DynamicProgram | None:
        """Where the priors come from the first stage, the radar waits for this: keep it rough."""
        stages, rough = self.planned_stages, self.problem.priors is None
        if stages == 1:
            return None
        return solve_dynamic_program(self.objective, self.model, stages, self.groups, rough=rough)

    def _opening(self, solution: DynamicProgram) -> Grid:
        """The first stage: the two best openings, interleaved evenly over the grid."""
        rows, columns = self.problem.shape
        along = (np.arange(columns) * _GOLDEN % 1).astype(np.float32)
        down = (np.arange(rows)[:, None] * math.sqrt(2) % 1).astype(np.float32)
        turn = along + down
        turn -= np.floor(turn)
        one, other = solution.openings.astype(np.float32)[:, self.group_of]
        return np.where(turn < solution.mix, other, one)


def _follow(solution: DynamicProgram, stage: int, belief: Belief, group_of: Indices) -> Grid:
    """The effort that `solution` gives each cell in a stage between the first and the last."""
    priors, efforts = belief.priors, solution.efforts
    first_state = priors.mean / belief.deviation, priors.noise_variance / priors.variance
    out = np.empty_like(belief.mean)
    in_bands(
        follow_choices,
        len(out),
        out.size,
        (belief.log_odds, belief.mean, belief.precision),
        group_of,
        tuple(float(np.float32(value)) for value in first_state),
        (efforts[1], 1 / math.log(efforts[2] / efforts[1]), LOWEST_SCORE, FINE / SCORE_STEP),
        efforts,
        solution.choices[stage - 1],
        out,
    )
    return out


def _group_cells(problem: Problem) -> tuple[Indices, tuple[tuple[float, float], ...]]:
    """Each cell's group by its prior, and each group's share of the cells and mean chance."""
    if problem.settings.prior_map is None:
        return np.zeros((1, 1), np.uint8), ()
    chances = np.nan_to_num(problem.settings.prior_map.reshape(problem.shape)).clip(*_CHANCES)
    bins = (-np.log(chances) / math.log(_GROUP_WIDTH)).astype(np.uint8)
    usable = ... if problem.usable is None else problem.usable
    counts = np.bincount(bins[usable].ravel(), minlength=bins.max() + 1)
    sums = np.bincount(bins[usable].ravel(), chances[usable].ravel())
    groups = tuple(
        (float(counts[bin] / counts.sum()), float(sums[bin] / counts[bin]))
        for bin in np.flatnonzero(counts)
    )
    return (np.cumsum(counts > 0) - 1).clip(0).astype(np.uint8)[bins], groups
