"""The part that the paper's policies share: a belief, kept up to date."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from dwell_api.errors import InputError
from dwell_api.model import Description, Floats, Kind, Priors
from dwellctl.grids import Grid
from dwellctl.kernels import belief as belief_kernels
from dwellctl.model.belief import Belief
from dwellctl.model.losses import DECIBELS
from dwellctl.model.objective import Model, Objective
from dwellctl.policies.base import Policy, Problem

#: The model that sizes the first stage while the priors are unknown. `snr_db` replaces the SNR.
NOMINAL_SNR_DB = 30.0
NOMINAL_SPREAD = 0.25
#: Unknown priors come from the first stage alone, and a sliver of the budget gives wrong ones that
#: no later stage mends. So a run of more stages than this opens as a run of this many does.
OPENING_STAGES = 5


@dataclass(frozen=True, kw_only=True, eq=False)
class Observation:
    """One stage in the Gaussian model; for a radar, after the template filter.

    Attributes:
        values: The observations (y), background included; meaningless where `effort` is 0.
        effort: The effort behind each; 0 is no observation.
        priors: The Gaussian model, the same at every stage.
    """

    values: Grid
    effort: Grid
    priors: Priors


class BayesianPolicy(Policy):
    """A policy that tracks the paper's state, and aims its effort at targets' centres.

    Attributes:
        objective: What the settings ask to minimise.
        model: The Gaussian model; a nominal one until the priors are known.
        belief: The state of every cell; None until the priors are known.
    """

    #: Whether the loss shapes its plans. A baseline's are the same under any loss.
    minimises: ClassVar[bool] = True
    kernels: tuple[Any, ...] = (belief_kernels,)

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        settings = problem.settings
        if settings.loss == DECIBELS and not self.minimises:
            settings = replace(settings, loss="mse")
        self.objective = Objective.from_settings(settings)
        self.belief: Belief | None = None
        effort = problem.budget / problem.cells
        if problem.priors is None:
            snr_db = problem.settings.snr_db
            snr_db = NOMINAL_SNR_DB if snr_db is None else snr_db
            self.model = Model.at(problem.sparsity, snr_db, NOMINAL_SPREAD, effort=effort)
        else:
            self.model = Model.from_priors(problem.priors, problem.sparsity, effort)
            self.belief = self.prior_belief(problem.priors)

    @property
    def planned_stages(self) -> int:
        """The number of stages to plan for: the run's own, once the priors are known."""
        stages = self.problem.settings.stages
        return min(stages, OPENING_STAGES) if self.belief is None else stages

    def prior_belief(self, priors: Priors) -> Belief:
        """The belief before any observation."""
        problem = self.problem
        return Belief(problem.shape, priors, self.prior_chances(), problem.usable)

    def prior_chances(self) -> float | Floats:
        """Each cell's prior chance of a target, or the one that all share."""
        chances = self.problem.settings.prior_map
        return self.problem.sparsity if chances is None else chances.reshape(self.problem.shape)

    def kind(self, description: Description) -> Kind:
        """Dwell if the sensor takes it and no template was given; else pulses."""
        settings, kinds = self.problem.settings, description.kinds
        own_template = settings.template is not None or settings.target_size is not None
        dwell = "dwell" in kinds and not (own_template and "pulses" in kinds)
        kind = settings.send or ("dwell" if dwell else "pulses")
        if kind not in kinds:
            raise InputError(f"the sensor does not take {kind}: use --send {kinds[0]}")
        return kind

    def on_cells(self, effort: Grid, spread: Callable[[Grid], Floats]) -> Floats:
        return spread(effort)

    def observe(self, observation: Observation) -> None:
        """Take in a stage, after `observe_echoes`. Don't keep the arrays."""
        if self.belief is None:
            self.belief = self.prior_belief(observation.priors)
            self.model = Model.from_priors(
                observation.priors, self.problem.sparsity, self.model.effort
            )
        self.belief.update(observation.values, self.objective.effort_function(observation.effort))

    def probability(self) -> Grid | None:
        return None if self.belief is None else self.belief.probability()

    def estimate(self) -> Grid | None:
        return None if self.belief is None else self.belief.estimate()
