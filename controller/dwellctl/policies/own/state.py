"""What a user's own policy is given, and the base class of one that keeps state."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from numpy.typing import ArrayLike

from dwell_api.model import Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class PolicyState:
    """All that is known before a stage. The arrays are read-only copies.

    A policy is a function of this that returns the stage's pulses, shaped like `pulses`. They
    may be fractional. They are rounded, and cut down to what is left and to the sensor's limits.

    Where a pulse lights one cell, all three arrays have the grid's shape. Where it lights a beam,
    `pulses` has one count a beam, and the others are beams x cells of a beam.

    Attributes:
        stage: The stage to plan, from 0: how many are finished.
        stages: How many the run has.
        pulses_left: What is left of the budget, over all beams or cells.
        pulses: The pulses recorded so far; for a sensor that is no radar, the effort.
        means: Each cell's mean return so far; 0 where no pulse fell.
        probability: Each cell's chance of a target, as the policy that `auto` picks would have it.
    """

    stage: int
    stages: int
    pulses_left: float
    pulses: Floats
    means: Floats
    probability: Floats


Rule = Callable[[PolicyState], ArrayLike]


class StatefulPolicy(ABC):
    """A policy that remembers things between stages. Give the class, or an instance of it.

    A resumed run rebuilds that memory: it calls `start`, and then `decide` for each recorded
    stage, whose answers it ignores.
    """

    def start(self) -> None:  # noqa: B027
        """Forget any earlier run. Called before each run's first `decide`."""

    @abstractmethod
    def decide(self, state: PolicyState) -> ArrayLike:
        """This stage's pulses, shaped like `state.pulses`. Called once a stage, in order."""

    def __call__(self, state: PolicyState) -> ArrayLike:
        if state.stage == 0:
            self.start()
        return self.decide(state)
