"""The staged loop, as ask and tell. The service, the studies, replay and resume all drive it."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dwell_api.errors import ContractError, DwellError, InputError
from dwell_api.model import Allocation, Description, Mask, Returns
from dwell_api.rules import count_pulses, counts_looks
from dwellctl.detectors.detection import Detection
from dwellctl.engine import advice
from dwellctl.engine.allocator import scaled_effort
from dwellctl.engine.checks import ReturnsCheck, priors_are_sound
from dwellctl.engine.follow import Script, refit
from dwellctl.engine.ledger import compute_budget, overfired
from dwellctl.engine.request import policy_to_run, pose_problem, suited_policy, with_overrides
from dwellctl.engine.rounding import scramble
from dwellctl.engine.sensing import choose_sensing
from dwellctl.engine.stage_record import StageRecord
from dwellctl.engine.warm import load_for_run
from dwellctl.geometry.earth import on_places, placed
from dwellctl.geometry.footprint import Footprint
from dwellctl.grids import Grid, Pulses
from dwellctl.imaging.priors import estimate_priors
from dwellctl.policies.base import Decision, Policy, Problem
from dwellctl.policies.bayesian import BayesianPolicy, Observation
from dwellctl.policies.own.adapter import OwnPolicy, Wish
from dwellctl.policies.registry import find_policy, name_of
from dwellctl.settings import Settings

__all__ = ["Loop", "StageRecord"]

_LEAST_TILE = 16


class Loop:
    """One run's state. It only computes: the same inputs give the same bits.

    Args:
        description: The sensor.
        settings: How to spend the budget.
        run_id: Copied into each allocation.
        policy: Makes a policy in place of the named one, as studies do for the oracle.
        chosen: The policy that runs, if an earlier go has settled what `auto` stands for, or
            another is to follow the user's own.
        script: Gives each stage's allocation in place of the policy, as an earlier run had it.

    Raises:
        InputError: If the request can't be met.
    """

    def __init__(
        self,
        description: Description,
        settings: Settings,
        run_id: str = "",
        policy: Callable[[Problem], Policy] | None = None,
        *,
        chosen: str = "",
        script: Script | None = None,
    ) -> None:
        if settings.watch is not None:
            raise InputError(
                "a watch has tracks and no image: start one with dwellctl.track, and get a "
                "recorded one's with 'dwellctl replay RUN_FILE --out DIR'"
            )
        self.description, self.settings, self.run_id = description, settings, run_id
        footprint = self.footprint = Footprint(description)
        suited, reason = suited_policy(description, footprint)
        wanted = policy_to_run(chosen or settings.policy, suited, description)
        #: The policy that runs, never "auto".
        self.policy_name = name_of(wanted)
        self._on_policy = advice.on_policy(
            name_of(settings.policy), self.policy_name, suited, reason
        )
        make_policy = policy or find_policy(wanted)
        self.script = script
        settings = replace(settings, policy=self.policy_name)
        if script:  # Its orders have paid for the floor and the beam's moves.
            settings = replace(settings, min_pulses=0, seconds=None)
        self.budget = script.budget if script else compute_budget(description, settings, footprint)
        self.problem = pose_problem(description, settings, footprint, self.budget)
        self.priors = self.problem.priors
        self.policy = make_policy(self.problem)
        self.kind = self.policy.kind(description)
        # Filtering a stage costs a pass over the grid, and only the paper's model needs it.
        self._bayesian = None
        if isinstance(self.policy, BayesianPolicy) and not counts_looks(description):
            self._bayesian = self.policy
        self._sensing = choose_sensing(description)(
            description, footprint, self.budget, self.policy, self.kind
        )
        if not script:
            self._sensing.check_request()
        load_for_run(self.policy)
        self.echoes = self._sensing.echoes
        self.records: list[StageRecord] = []
        self.done = self.stopped_early = self._priors_refused = self._cut_down = False
        self._pending: Allocation | None = None
        self._checked: Returns | None = None
        self._plan: Decision | None = None
        #: The `pulses` of refused returns that claim more than was asked, for `lose` to book.
        self.overfired: Returns | None = None

    @property
    def stage(self) -> int:
        """How many stages are finished."""
        return len(self.records)

    @property
    def spent(self) -> float:
        """What counts against the budget so far."""
        return self._sensing.spent

    def ask(self) -> Allocation:
        """The next stage's allocation; the same one until it is told or lost."""
        if self._pending is None:
            if self.done:
                raise DwellError("the run has no further stage: take its image")
            if self.script:
                self.adopt(refit(self.script.order(self.stage + 1), self._sensing, self.run_id))
                return self._asked()
            plan = self._decide()
            self._pending = self._allocate(plan)
            self._plan = plan if self.kind == "pulses" and self._bayesian else None
        return self._pending

    def adopt(self, allocation: Allocation) -> None:
        """Take a recorded allocation as the next stage's, in place of deciding."""
        if allocation.stage != self.stage + 1:
            raise DwellError(f"stage {allocation.stage} is out of turn: {self.stage + 1} is next")
        if isinstance(self.policy, OwnPolicy) and not (self._pending or self.done):
            self.policy.catch_up(self.stage, self._sensing.left * self.footprint.effort_a_pulse)
        if self.script and allocation.stage <= self.settings.stages:
            recorded = self.script.order(allocation.stage).total
            self._cut_down |= not math.isclose(allocation.total, recorded)
        self._pending, self._checked, self.done, self.stopped_early = allocation, None, False, False

    def adopt_remainder(self, allocation: Allocation, returns: Returns) -> bool:
        """Make what the stage just told did not spend one more stage, if there is enough of it.

        After any other stage, the policy spends the rest in the stages that follow. The last has
        none to follow it.
        """
        rest = self._sensing.remainder(allocation, returns, self.records[-1].spent)
        if rest:
            self.adopt(
                replace(
                    allocation,
                    stage=allocation.stage + 1,
                    dither_seed=scramble(self.settings.seed, allocation.stage)[0],
                    sparsity=allocation.sparsity if self.priors is None else None,
                    **rest,
                )
            )
        return bool(rest)

    def check(self, returns: Returns) -> Returns:
        """Return the form of `returns` to record, or raise `ContractError`. Nothing is booked."""
        if returns is not self._checked:
            self.overfired, asked = None, self._asked()
            try:
                self._checked = ReturnsCheck(self.description, self.footprint, asked)(returns)
            except ContractError:
                self.overfired = overfired(self.description, asked, returns)
                raise
        assert self._checked is not None
        return self._checked

    def tell(self, returns: Returns) -> None:
        """Take in the pending stage's returns. What the sensor did not fire stays in the budget."""
        self.tell_in_haste(returns)
        self.work_out_errors()

    def work_out_errors(self) -> None:
        """Do what `tell_in_haste` put off. Whatever needs that does it first, so it can wait."""
        self._sensing.work_out_errors()

    def tell_in_haste(self, returns: Returns) -> None:
        """Do as much of `tell` as the next decision needs. The returns' arrays must not change."""
        allocation, returns, sensing = self._asked(), self.check(returns), self._sensing
        # An adopted stage has to be planned again, from the state before its returns.
        planned = None
        if self._bayesian and allocation.kind == "pulses":
            total = allocation.total * self.footprint.cells_a_pulse
            planned, self._plan = scaled_effort(self._plan or self._decide(), total), None
        asked, spent = sensing.book(allocation, returns)
        if self._bayesian:
            values, effort = sensing.observations(allocation, returns, planned)
            del planned
            self._observe(self._bayesian, values, effort, returns)
        self._finish(StageRecord(allocation.stage, asked, spent, lost=False))
        goal = self.settings.until_error
        if not self.done and goal is not None and self._has_looked() and sensing.measured_to(goal):
            self.done = self.stopped_early = True

    def lose(self) -> None:
        """Give up the pending stage, which may have fired: its pulses count as spent."""
        charged = allocation = self._asked()
        if self.overfired is not None:
            fired = self.footprint.grid(self.overfired.pulses, np.uint32)
            charged = replace(
                allocation, total=count_pulses(fired, self.footprint.beam), pulses=fired
            )
        spent = self._sensing.book(charged, None)[1]
        self._finish(StageRecord(allocation.stage, min(allocation.total, spent), spent, lost=True))

    def image(self) -> Grid:
        """The ML image; for a non-radar sensor, the posterior mean given a target."""
        return self._result(self._sensing.image(self.priors))

    def pulses(self) -> Pulses:
        """The pulses recorded on each cell; none for a non-radar sensor."""
        return self._sensing.pulses().reshape(self.description.shape)

    def effort(self) -> Grid:
        """The effort recorded on each cell; for a radar, its pulses."""
        return self._sensing.recorded().astype(np.float32).reshape(self.description.shape)

    def probability(self) -> Grid | None:
        """Each cell's chance of lying on a target, if the policy keeps one."""
        chances = self.policy.probability()
        return None if chances is None else self._result(chances)

    def standard_error(self) -> Grid | None:
        """The image's standard error, NaN where no pulse fell; None for a non-radar sensor."""
        error = self._sensing.standard_error()
        return None if error is None else self._result(error)

    def clipped(self) -> Mask | None:
        """The cells that saturation has lowered; None if the sensor declares no level."""
        clipped = self._sensing.clipped()
        return None if clipped is None else clipped.reshape(self.description.shape)

    def errors_trusted(self) -> bool | None:
        """Whether the standard errors can be relied on. If not, a warning says why."""
        return self._sensing.errors_trusted()

    def detections(self) -> list[Detection]:
        """The targets that a radar has found."""
        return placed(self._sensing.detections(), self.description, self.settings.site)

    def unobserved_fraction(self) -> float:
        """The share of the cells with data that were never measured."""
        seen, no_data = np.count_nonzero(self._sensing.recorded()), self.description.no_data
        cells = np.prod(self.description.shape) - (0 if no_data is None else no_data.sum())
        return float(1 - seen / cells)

    def warnings(self) -> list[str]:
        """What the user should act on, in plain words; before any stage, only of the request."""
        sensing = self._sensing
        ending = advice.on_ending(sensing, self.stage, stopped_early=self.stopped_early)
        return [
            *sensing.warnings(),
            *advice.on_spending(sensing, self.records),
            *(ending if self.done else ()),
            *self._on_coverage().warnings,
            *(advice.on_caps(sensing, self.stage) if self.done else ()),
            *([advice.CUT_DOWN] if self._cut_down else ()),
            *(advice.on_floor(sensing) if self.done else ()),
            *advice.on_priors(sensing, self.records, self.priors),
            *([advice.PRIORS_REFUSED] if self._priors_refused else ()),
            *self._on_policy.warnings,
        ]

    def notes(self) -> list[str]:
        """What is good to know, and needs no action."""
        single = [advice.NOTHING_TO_ADAPT] if self.footprint.blocks == 1 else []
        own = *self._sensing.notes(), *self.policy.notes()
        places = on_places(self.description, self.settings.site)
        return [*self._on_policy.notes, *single, *own, *places, *self._on_coverage().notes]

    def _on_coverage(self) -> advice.Words:
        if not self.done:
            return advice.Words()
        return advice.on_coverage(self._sensing, self.unobserved_fraction())

    def _has_looked(self) -> bool:
        """Whether the first look is whole, so that no target can be waiting unseen."""
        first, sensing = self.records[0], self._sensing
        if self.footprint.geometry.searches:
            return not advice.unlit_beams(sensing)
        # An image's first look is sparse, so what it missed shows only over a target's size.
        rows, columns = (max(2 * side, _LEAST_TILE) for side in self.problem.template.shape)
        whole = not first.lost and first.spent >= first.asked
        return whole or not advice.unlit_blocks(sensing, (rows, columns))

    def _asked(self) -> Allocation:
        if self._pending is None:
            raise ContractError("no stage is waiting for returns: ask for one first")
        return self._pending

    def _result(self, grid: Grid) -> Grid:
        grid, no_data = grid.reshape(self.description.shape), self.description.no_data
        return grid if no_data is None else np.where(no_data, np.float32(np.nan), grid)

    def _finish(self, record: StageRecord) -> None:
        self.records.append(record)
        self._pending = self._checked = self._plan = self.overfired = None
        self.done = self.stage >= self.settings.stages or self._sensing.exhausted()

    def _observe(
        self, policy: BayesianPolicy, values: Grid, effort: Grid, returns: Returns
    ) -> None:
        """Tell the policy of the stage in the Gaussian model, finding the priors if need be."""
        if self.priors is None:
            found = returns.priors or estimate_priors(values, effort, self.problem.sparsity)
            if found is None:
                return
            priors = with_overrides(found, self.settings)
            self._priors_refused = not priors_are_sound(priors)
            self.priors = found if self._priors_refused else priors
        policy.observe(Observation(values=values, effort=effort, priors=self.priors))

    def _decide(self) -> Decision:
        # The rest of an interrupted last stage is adopted as one more.
        stage = min(self.stage, self.settings.stages - 1)
        return self.policy.decide(stage, self._sensing.left * self.footprint.effort_a_pulse)

    def _allocate(self, plan: Decision) -> Allocation:
        stages_left, left = self.settings.stages - self.stage, self._sensing.left
        all_that_is_left = stages_left == 1 and not isinstance(plan, Wish)
        total = left if all_that_is_left else min(plan.total / self.footprint.effort_a_pulse, left)
        seed = scramble(self.settings.seed, self.stage)[0]
        total, grids = self._sensing.orders(plan, total, stages_left, seed)
        rate = self.description.limits.pulse_rate_hz
        wants_priors = self.priors is None and self.kind == "dwell"
        return Allocation(
            run_id=self.run_id,
            stage=self.stage + 1,
            total=total,
            dither_seed=seed,
            sparsity=self.problem.sparsity if wants_priors else None,
            pulse_interval_s=None if rate is None else 1 / rate,
            **{name: grid.reshape(self.description.shape) for name, grid in grids.items()},
        )
