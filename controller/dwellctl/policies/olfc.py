"""Wei and Hero's generalised open-loop feedback control."""

from functools import lru_cache

from dwellctl.model.open_loop import open_loop_effort, warm_up_open_loop
from dwellctl.policies.base import Decision, Problem
from dwellctl.policies.bayesian import BayesianPolicy, Observation
from dwellctl.policies.uniform import even_effort
from dwellctl.schedules.lookup import ScheduleTable, choose_table
from dwellctl.schedules.schedule import Schedule

#: A study asks for the same schedule in every trial.
_remembered_schedule = lru_cache(maxsize=64)(ScheduleTable.schedule)


class Olfc(BayesianPolicy):
    """Plan all that is left as if for one last stage, and spend a fraction of that plan."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.table = choose_table(problem.settings.schedule, self.objective)
        self.schedule = self._look_up()
        self.observed = False
        warm_up_open_loop(self.objective)

    def decide(self, stage: int, left: float) -> Decision:
        return self.spend(stage, left, self.schedule.fractions[self._place(stage)])

    def spend(self, stage: int, left: float, fraction: float) -> Decision:
        """Plan a stage that takes `fraction` (beta) of what is left."""
        if not self.observed and self.problem.settings.prior_map is None:
            return even_effort(self.problem, fraction * left)
        effort = open_loop_effort(
            self.objective,
            self.belief or self.prior_belief(self.model.priors()),
            left,
            fraction=fraction,
            exponent=self.schedule.exponents[self._place(stage)],
            stages_left=self.problem.settings.stages - stage,
        )
        return Decision(effort=effort, total=fraction * left)

    def observe(self, observation: Observation) -> None:
        nominal = self.belief is None
        super().observe(observation)
        self.observed = True
        if nominal:
            self.schedule = self._look_up()

    def notes(self) -> list[str]:
        return self.table.caveats(self.objective, self.model, self.problem.settings.stages)

    def _place(self, stage: int) -> int:
        """The stage's place in the schedule. If that is shorter than the run, they end together."""
        return max(stage - self.problem.settings.stages + self.planned_stages, 0)

    def _look_up(self) -> Schedule:
        stages = self.planned_stages
        return _remembered_schedule(self.table, self.model, stages, self.objective.loss.exponent)
