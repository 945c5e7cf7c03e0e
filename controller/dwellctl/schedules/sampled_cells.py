"""The cost of a schedule, by Monte Carlo over two weighted groups of cells.

Half of the samples hold a target and half are empty, whatever the sparsity. Each sample's weight
follows from its likelihood ratio (the balance heuristic), so the empty half also stands for the
rare targets that look empty, and the other half for the rare false alarms.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dwell_api.model import Floats
from dwellctl.kernels.calibration import weighted_level
from dwellctl.model.objective import Model, Objective
from dwellctl.schedules.schedule import Schedule

_LOG_RATIO_LIMIT = 50


@dataclass(frozen=True, kw_only=True, eq=False)
class SampledCells:
    """Sample cells and their future noise. Arrays are float32, (samples,) unless noted.

    Attributes:
        targets, empties: The share of all cells that a sample stands for, if it turns out to be
            surely a target or surely empty.
        mean: The belief's mean given a target, in noise deviations.
        precision: The belief's precision, in units of effort.
        amplitude: The true amplitude, in noise deviations; 0 in the empty half.
        draws: (stages, samples): standard normal noise, common to every schedule.
        noise: The deviation of an observation at unit effort (sigma).
    """

    targets: Floats
    empties: Floats
    mean: Floats
    precision: Floats
    amplitude: Floats
    draws: Floats
    noise: float

    @classmethod
    def from_cells(
        cls,
        *,
        shares: Floats,
        probability: Floats,
        mean: Floats,
        precision: Floats,
        normals: Floats,
        noise: float,
    ) -> Self:
        """Two samples for each of some cells, which stand for `shares` of all.

        `mean` is in the sensor's units. `normals` is (stages, cells), standard normal.
        """

        def twice(values: Floats) -> Floats:
            return np.tile(values.astype(np.float32), 2)

        amplitude = mean / noise + normals[0] / np.sqrt(precision)
        return cls(
            targets=twice(shares * probability),
            empties=twice(shares * (1 - probability)),
            mean=twice(mean / noise),
            precision=twice(precision),
            amplitude=np.concatenate((amplitude, np.zeros_like(amplitude)), dtype=np.float32),
            draws=twice(normals[1:]),
            noise=noise,
        )

    @classmethod
    def from_model(cls, model: Model, normals: Floats) -> Self:
        """Samples from the prior."""
        ones = np.ones(normals.shape[1])
        return cls.from_cells(
            shares=ones / ones.size,
            probability=model.sparsity * ones,
            mean=model.mean * ones,
            precision=model.precision * ones,
            normals=normals,
            noise=model.noise,
        )

    def cost(self, objective: Objective, schedule: Schedule, budget: float) -> float:
        """The mean loss a cell after OLFC has spent `budget` a cell by `schedule`."""
        stages = len(schedule.fractions)
        bought, evidence = np.zeros_like(self.mean), np.zeros_like(self.mean)
        targets, empties = self.targets / 2, self.empties / 2
        for stage in range(stages):
            fraction, exponent = schedule.fractions[stage], schedule.exponents[stage]
            counts = targets + empties
            weights = objective.weight(targets / (counts + 1e-35))
            effort = self._open_loop(
                objective, weights, exponent, bought, counts, budget, stages - stage
            )
            precision = objective.effort_function(fraction * effort)
            bought += precision
            if fraction == 1:
                break
            budget *= 1 - fraction
            evidence += precision * self.amplitude + np.sqrt(precision) * self.draws[stage]
            ratio = self._likelihood_ratio(bought, evidence)
            balance = 1 / (1 + ratio)
            targets, empties = self.targets * (ratio * balance), self.empties * balance
        return mean_loss(objective, counts * weights, self.precision + bought, self.noise)

    def _likelihood_ratio(self, bought: Floats, evidence: Floats) -> Floats:
        """Target against empty, given a total precision and the sum of precision x observation."""
        total, pull = self.precision + bought, self.precision * self.mean
        fit = (evidence * (evidence + 2 * pull) - bought * pull * self.mean) / total
        limit = 2 * _LOG_RATIO_LIMIT
        return np.sqrt(self.precision / total) * np.exp(0.5 * fit.clip(-limit, limit))

    def _open_loop(
        self,
        objective: Objective,
        weights: Floats,
        exponent: float,
        bought: Floats,
        counts: Floats,
        budget: float,
        stages_left: int,
    ) -> Floats:
        precision = self.precision + bought
        if objective.closed_form:
            weights = np.exp(exponent * np.log(weights + 1e-35))
            level = weighted_level(weights, precision, counts, budget)
            effort = np.maximum(level * weights - precision, 0)
            spent = float((effort * counts).sum())
            return effort * (budget / spent) if spent > 0 else np.full_like(effort, budget)
        from dwellctl.model.convex import solve_open_loop

        return solve_open_loop(
            objective,
            weights ** (exponent / objective.loss.exponent),
            precision,
            budget,
            noise=self.noise,
            stages_left=stages_left,
            counts=counts,
        ).astype(np.float32)


def mean_loss(objective: Objective, weights: Floats, precision: Floats, noise: float) -> float:
    """The sum of each cell's weight times its expected loss at `precision`."""
    deviation = noise / np.sqrt(precision.ravel(), dtype=np.float64)
    if objective.closed_form:
        return float((objective.loss.expected(deviation) * weights.ravel()).sum())
    nodes = np.geomspace(0.999 * deviation.min(), 1.001 * deviation.max(), 512)
    log_loss = np.log(objective.loss.expected(nodes) + 1e-300)
    losses = np.exp(np.interp(np.log(deviation), np.log(nodes), log_loss))
    return float((losses * weights.ravel()).sum())
