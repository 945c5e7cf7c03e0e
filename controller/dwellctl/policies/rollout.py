"""OLFC with each stage's fraction chosen afresh, by simulating the rest of the run."""

from dataclasses import replace

import numpy as np

from dwell_api.model import Floats
from dwellctl.grids import Grid
from dwellctl.kernels.calibration import weighted_level
from dwellctl.model.belief import Belief
from dwellctl.policies.base import Decision
from dwellctl.policies.olfc import Olfc
from dwellctl.schedules.sampled_cells import SampledCells, mean_loss
from dwellctl.schedules.schedule import Schedule

#: How many cells stand for the grid in a simulation.
_SAMPLED_CELLS = 2048
#: A larger amplitude is as sure a target, and its square would overflow in the simulation.
_MOST_DEVIATIONS = 1e12
_TRIED_FRACTIONS = np.array([0.04, 0.1, 0.2, 0.32, 0.46, 0.62, 0.8])


class Rollout(Olfc):
    """Take the fraction that is best from the present state, if later stages follow `olfc`."""

    kernels = (*Olfc.kernels, weighted_level)

    def decide(self, stage: int, left: float) -> Decision:
        if self.belief is None or not self.observed or self.schedule.fractions[stage] == 1:
            return super().decide(stage, left)
        whole = self.spend(stage, left, 1.0).effort
        if not whole.any():
            return super().decide(stage, left)
        fraction = self._best_fraction(self.belief, stage, left, whole)
        return Decision(effort=whole * np.float32(fraction), total=fraction * left)

    def _best_fraction(self, belief: Belief, stage: int, left: float, whole: Grid) -> float:
        """Fit simulated costs, pinned at the exact cost of spending `whole`, all that is left."""
        objective, cells = self.objective, self.problem.cells
        rng = np.random.default_rng((self.problem.settings.seed, stage))
        rest = Schedule(self.schedule.fractions[stage:], self.schedule.exponents[stage:])
        weights = belief.weights(1.0, objective.nu)
        sampled_cells = _sample_cells(belief, weights, whole, len(rest.fractions), rng)

        def cost(fraction: float) -> float:
            schedule = replace(rest, fractions=(fraction, *rest.fractions[1:]))
            return sampled_cells.cost(objective, schedule, left / cells)

        precision = belief.precision + objective.effort_function(whole)
        exact = mean_loss(objective, weights, precision, belief.deviation) / cells
        sampled = cost(1.0)
        if not (exact > 0 and sampled > 0):
            return rest.fractions[0]
        # The ratio takes out the error that comes from which cells were sampled.
        costs = np.array([cost(fraction) for fraction in _TRIED_FRACTIONS.tolist()])
        fitted = least_of_pinned_quartic(_TRIED_FRACTIONS, costs * (exact / sampled), exact)
        # A quartic can miss a sharp minimum, so the schedule's own fraction stays in the running.
        return min((rest.fractions[0], fitted), key=cost)


def least_of_pinned_quartic(fractions: Floats, costs: Floats, cost_at_one: float) -> float:
    """The fraction that minimises the least-squares quartic through (1, `cost_at_one`)."""

    def basis(points: Floats) -> Floats:
        return np.power.outer(1 - points, np.arange(1, 5))

    coefficients = np.linalg.lstsq(basis(fractions), costs / cost_at_one - 1)[0]
    points = np.arange(0.02, 0.955, 0.01)
    return float(points[np.argmin(basis(points) @ coefficients)])


def _sample_cells(
    belief: Belief, weights: Grid, effort: Grid, stages: int, rng: np.random.Generator
) -> SampledCells:
    """Draw cells by loss, by effort and evenly, in equal parts, and weight them back."""
    possible, cells = belief.possible().ravel(), np.count_nonzero(belief.log_odds > -np.inf)
    appeal = possible / np.float32(np.count_nonzero(possible))
    for part in (weights / belief.precision, effort):
        appeal += part.ravel() / max(part.sum(), np.float32(1e-30))
    running = np.cumsum(appeal, dtype=np.float64)
    points = (np.arange(_SAMPLED_CELLS) + rng.uniform(0.01, 0.99)) / _SAMPLED_CELLS
    chosen = np.searchsorted(running, points * running[-1])
    log_odds = belief.log_odds.ravel()[chosen].astype(np.float64)
    mean = belief.mean.ravel()[chosen].clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
    return SampledCells.from_cells(
        shares=running[-1] / (_SAMPLED_CELLS * cells * appeal[chosen]),
        probability=np.exp(-np.logaddexp(0, -log_odds)),
        mean=mean.astype(np.float64) * belief.deviation,
        precision=belief.precision.ravel()[chosen],
        normals=rng.standard_normal((stages, _SAMPLED_CELLS), np.float32),
        noise=belief.deviation,
    )
