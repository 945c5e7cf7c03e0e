"""Open-loop feedback control under the Swerling II cost.

A cell's squared error is f x^2 / pulses, where f is 1 under Swerling II and less for a steady
target. With q its chance of lying on a target, the open-loop problem is to minimise the sum of
q f x^2 / pulses, which is water-filling with weights x sqrt(q f). In decibels, x drops out.
"""

import math

import numpy as np

from dwell_api.errors import InputError
from dwell_api.model import Mask
from dwellctl.grids import Echoes, Grid
from dwellctl.ground.terrain.blocks import target_area
from dwellctl.imaging.evidence import Evidence, sizes_for, weigh_evidence
from dwellctl.kernels import belief, correlation
from dwellctl.kernels import swerling as kernels
from dwellctl.kernels.threads import in_bands
from dwellctl.model.losses import DECIBELS
from dwellctl.model.waterfill import water_fill
from dwellctl.policies.base import Decision, Policy, Problem
from dwellctl.policies.swerling.stages import first_share, stage_share, urge_to_explore

#: A target is weighted as at least this share of the brightest, so that it is still measured.
FAINTEST = 1 / 30
#: The bounds on f. A target that holds still within a stage gains little from more pulses in it,
#: however large its f.
FLUCTUATION = (1e-3, 4.0)


class OlfcSwerling(Policy):
    """Gives each cell pulses by its brightness, its scatter and its chance of lying on a target."""

    kernels = (
        kernels,
        correlation.correlate,
        belief.active_sums,
        belief.small_water_level,
        belief.fill,
    )

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        _check(problem)
        self._sizes = sizes_for(problem.template if problem.has_template else None, problem.shape)
        self._prior = _prior_log_ratio(problem)
        self._possible = _possible_cells(problem)
        self._echoes: Echoes | None = None
        self._stages_seen = 0

    def observe_echoes(self, echoes: Echoes) -> None:
        self._echoes = echoes  # the loop changes them only just before it calls again
        self._stages_seen += 1

    def decide(self, stage: int, left: float) -> Decision:
        stages_left, echoes = self.problem.settings.stages - stage, self._echoes
        evidence = self._weigh(urge_to_explore(self._stages_seen, stages_left))
        if echoes is None or evidence is None:
            return self._search(stages_left, left)
        weights = self._weights(evidence)
        if (fluctuation := echoes.fluctuation()) is not None:
            weights *= np.sqrt(np.clip(fluctuation, *FLUCTUATION))
        # A cell with no pulse is filled from its neighbours, which is about as good as one pulse.
        precision = np.add(echoes.pulses, 1, out=evidence.log_chance, dtype=np.float32)
        share = stage_share(stages_left)
        return Decision(effort=water_fill(weights, precision, left, share), total=share * left)

    def probability(self) -> Grid:
        chances = (self._weigh(None) or self._unseen()).log_chance
        np.exp(np.clip(chances, -60, 0, out=chances), out=chances)
        if self._possible is not None:
            chances *= self._possible
        return chances

    def _search(self, stages_left: int, left: float) -> Decision:
        """A stage with nothing to go by but the prior."""
        problem = self.problem
        share = first_share(stages_left, target_area(problem.template) * left / problem.cells)
        if not problem.has_template:
            share /= 2  # That share suits single cells, and larger targets need far less.
        total = left if stages_left == 1 else share * left
        weights = self._weights(self._unseen())
        weights *= total / float(weights.sum(dtype=np.float64))
        return Decision(effort=weights, total=total)

    def _weigh(self, urge: float | None) -> Evidence | None:
        if self._echoes is None:
            return None
        evidence = weigh_evidence(self._echoes, self._sizes, urge)
        if evidence is not None and self._prior is not None:
            np.add(evidence.log_chance, self._prior, out=evidence.log_chance)
        return evidence

    def _unseen(self) -> Evidence:
        """What is known before any return."""
        log_chance = np.full(self.problem.shape, math.log(self.problem.sparsity), np.float32)
        if self._prior is not None:
            log_chance += self._prior
        even = np.ones_like(log_chance)
        return Evidence(log_chance=log_chance, brightness=even, brightest=1.0, ground=even.copy)

    def _weights(self, evidence: Evidence) -> Grid:
        """x sqrt(nu q + (1 - nu) (1 - q)), written over the evidence's brightness."""
        settings, weights = self.problem.settings, evidence.brightness
        if settings.loss == DECIBELS:
            weights.fill(evidence.brightest)
        stakes = (2 * settings.nu - 1, 1 - settings.nu)
        arguments = (evidence.log_chance, *stakes, FAINTEST * evidence.brightest, weights)
        in_bands(kernels.weigh, len(weights), weights.size, *arguments)
        if self._possible is not None:
            weights *= self._possible
        return weights


def _prior_log_ratio(problem: Problem) -> Grid | None:
    """How the user's map shifts each cell's log-chance. Only its ratios count."""
    if problem.settings.prior_map is None:
        return None
    chances = np.asarray(problem.settings.prior_map, np.float32)
    ratios = chances / max(float(chances.mean(dtype=np.float64)), 1e-30)
    return np.log(np.maximum(ratios, 1e-30, out=ratios), out=ratios)


def _possible_cells(problem: Problem) -> Mask | None:
    """The usable cells whose prior chance is above 0, if there are any; None for all cells."""
    chances, usable = problem.settings.prior_map, problem.usable
    if chances is None:
        return usable
    possible = chances > 0 if usable is None else (chances > 0) & usable
    return possible if possible.any() else usable


def _check(problem: Problem) -> None:
    settings = problem.settings
    for name, given in (
        (f"loss but mse and {DECIBELS}", settings.loss not in ("mse", DECIBELS)),
        ("effort-function", settings.effort_function != "linear"),
        ("schedule", settings.schedule is not None),
    ):
        if given:
            raise InputError(
                f"olfc-swerling has a cost and a schedule of its own, so it takes no {name}: "
                "leave that out, or choose the policy olfc"
            )
