"""A user's rule as a policy of the loop: its view of the run, and the checks on its answers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dwell_api.errors import DwellError
from dwell_api.model import Description, Floats, Kind
from dwellctl.grids import Echoes, Grid
from dwellctl.policies.base import Decision, Policy, Problem
from dwellctl.policies.bayesian import BayesianPolicy, Observation
from dwellctl.policies.own.state import PolicyState, Rule, StatefulPolicy

#: Far past any budget, and safe to sum in single precision.
_MOST_PULSES = 1e20


class PolicyError(DwellError):
    """A user's policy raised, gave no usable pulses, or is not at hand."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Wish(Decision):
    """A user's plan. The limits may cut it down, but the loop never adds to it to spend more."""


class OwnPolicy(Policy):
    """Asks a rule for each stage. With no rule it serves a replay, and can't decide."""

    def __init__(self, problem: Problem, rule: Rule | None) -> None:
        super().__init__(problem)
        self._rule = rule
        self._recorded: Any = np.zeros(problem.shape, np.float32)
        self._sums: Any = self._recorded

    def decide(self, stage: int, left: float) -> Decision:
        name, footprint = self.problem.settings.policy, self.problem.footprint
        if self._rule is None:
            raise PolicyError(
                f"the run's policy, {name}, is not at hand, and a run file never loads code: "
                "name it with --policy"
            )
        state, where = self._state(stage, left), f"the policy {name}, for stage {stage + 1},"
        try:
            answer = self._rule(state)
        except (Exception, SystemExit) as error:
            raise PolicyError(f"{where} raised {type(error).__name__}: {error}") from error
        pulses = _checked(answer, state.pulses.shape, where)
        effort = footprint.to_cells(pulses.reshape(footprint.block_shape))
        return Wish(effort=effort, total=float(effort.sum(dtype=np.float64)))

    def catch_up(self, stage: int, left: float) -> None:
        """Let a rule that keeps state see a recorded stage as it did the first time."""
        if isinstance(self._rule, StatefulPolicy):
            self.decide(stage, left)

    def _state(self, stage: int, left: float) -> PolicyState:
        problem, footprint = self.problem, self.problem.footprint
        means = self._sums / np.where(self._recorded > 0, self._recorded, 1)
        chances = self.probability()
        chances = np.full(problem.shape, problem.sparsity) if chances is None else chances
        pulses = footprint.to_blocks(self._recorded) * footprint.look
        if footprint.block_shape == footprint.shape:
            arrays = [grid.reshape(footprint.sensor_shape) for grid in (pulses, means, chances)]
        else:
            arrays = [pulses.ravel(), *map(footprint.geometry.by_beam, (means, chances))]
        pulses, means, chances = map(_frozen_copy, arrays)
        left /= footprint.effort_a_pulse
        return PolicyState(
            stage=stage,
            stages=problem.settings.stages,
            pulses_left=round(left) if problem.radar else left,
            pulses=pulses,
            means=means,
            probability=chances,
        )


class OwnRadarPolicy(OwnPolicy):
    """A rule on a radar. The built-in `suited` policy looks on, and gives the chances."""

    def __init__(self, problem: Problem, rule: Rule | None, suited: type[Policy]) -> None:
        super().__init__(problem, rule)
        self._suited = suited(problem)
        self.kernels = self._suited.kernels

    def kind(self, description: Description) -> Kind:
        send = self.problem.settings.send or (
            "pulses" if "pulses" in description.kinds else "dwell"
        )
        return "dwell" if send == "dwell" in description.kinds else super().kind(description)

    def observe_echoes(self, echoes: Echoes) -> None:
        self._recorded, self._sums = echoes.pulses, echoes.sums
        self._suited.observe_echoes(echoes)

    def probability(self) -> Grid | None:
        return self._suited.probability()


class OwnGaussianPolicy(OwnPolicy, BayesianPolicy):
    """A rule on a sensor that is no radar. The paper's belief gives the chances."""

    minimises = False

    def observe(self, observation: Observation) -> None:
        super().observe(observation)
        self._recorded = self._recorded + observation.effort
        self._sums = self._sums + observation.effort * observation.values


def _frozen_copy(array: Any) -> Floats:
    copy = np.array(array, np.float64)
    copy.flags.writeable = False
    return copy


def _checked(answer: Any, shape: tuple[int, ...], where: str) -> Grid:
    """A rule's answer as pulses, or an error that says what is wrong with it."""
    try:
        pulses = np.asarray(np.ma.filled(answer, 0))
    except (TypeError, ValueError):
        pulses = np.asarray(None)
    if pulses.dtype.kind not in "buif":
        found = "None" if answer is None else f"a {type(answer).__name__} of no real numbers"
        raise PolicyError(f"{where} gave {found}: return pulses, shaped like state.pulses")
    if pulses.shape != shape:
        raise PolicyError(f"{where} gave shape {pulses.shape}: return state.pulses's, {shape}")
    if (bad := np.argwhere(~(np.isfinite(pulses) & (pulses >= 0)))).size:
        at, value = bad[0].tolist(), pulses[tuple(bad[0])]
        found = "NaN" if np.isnan(value) else f"{'the negative count ' * bool(value < 0)}{value:g}"
        raise PolicyError(f"{where} gave {found} at {at}: return finite pulses, 0 or more")
    return (pulses * min(_MOST_PULSES / max(float(pulses.max()), 1), 1)).astype(np.float32)
