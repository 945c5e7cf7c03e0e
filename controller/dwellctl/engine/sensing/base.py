"""What the loop needs from a kind of sensor."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from dwell_api.model import Allocation, Description, Kind, Mask, Priors, Returns
from dwellctl.detectors.detection import Detection
from dwellctl.geometry.footprint import Footprint
from dwellctl.grids import Echoes, Grid, Pulses
from dwellctl.policies.base import Decision, Policy


class Sensing(ABC):
    """Turns plans into one sensor's orders, books its returns, and makes its maps. All are 2-D.

    Attributes:
        echoes: The raw returns so far; empty for a sensor that has none.
        spent: What counts against the budget so far.
    """

    #: What the budget is counted in, for people.
    unit: ClassVar[str]
    #: What becomes of a cell that is never measured, for people.
    unobserved_fate: ClassVar[str]
    unobserved_remedy: ClassVar[str] = ""

    def __init__(
        self,
        description: Description,
        footprint: Footprint,
        budget: float,
        policy: Policy,
        kind: Kind,
    ) -> None:
        self.description, self.footprint, self.budget = description, footprint, budget
        self.policy, self.kind, self.settings = policy, kind, policy.problem.settings
        self.echoes = Echoes(pulses=np.zeros((0, 0), np.uint32), sums=np.zeros((0, 0)))
        self.spent: float = 0

    @property
    def left(self) -> float:
        """What may still be spent."""
        return self.budget - self.spent

    @property
    def least(self) -> float:
        """The least that is worth a warning if it is left unspent."""
        return 1

    def check_request(self) -> None:  # noqa: B027
        """Refuse a budget that can't be spent within the sensor's limits."""

    @abstractmethod
    def exhausted(self) -> bool:
        """Whether no further stage could spend anything."""

    @abstractmethod
    def orders(
        self, plan: Decision, total: float, stages_left: int, seed: int
    ) -> tuple[float, dict[str, Any]]:
        """An allocation's total and arrays, for a `plan` that would spend `total`."""

    @abstractmethod
    def remainder(self, allocation: Allocation, returns: Returns, spent: float) -> dict[str, Any]:
        """The total and arrays of what a stage left unspent; empty if that is too little."""

    @abstractmethod
    def book(self, allocation: Allocation, returns: Returns | None) -> tuple[float, float]:
        """Take in a stage, or with None lose it. Return what it was given and what it spent."""

    def work_out_errors(self) -> None:  # noqa: B027
        """Finish what `book` put off, since no decision needed it."""

    def observations(
        self, allocation: Allocation, returns: Returns, planned: Grid | None
    ) -> tuple[Grid, Grid]:
        """A stage's observations and the effort behind each. Pulses come with what was planned."""
        effort = allocation.effort if returns.effort is None else returns.effort
        return self.footprint.grid(returns.observations), self.footprint.grid(effort)

    @abstractmethod
    def image(self, priors: Priors | None) -> Grid:
        """The best estimate of each cell."""

    @abstractmethod
    def recorded(self) -> Grid | Pulses:
        """The pulses or effort recorded on each cell. Don't write to it."""

    def pulses(self) -> Pulses:
        """The pulses recorded on each cell."""
        return np.zeros(self.footprint.shape, np.uint32)

    def standard_error(self) -> Grid | None:
        """The image's standard error, if there is a way to tell."""
        return None

    def clipped(self) -> Mask | None:
        """The cells that saturation has lowered, if there is a way to tell."""
        return None

    def errors_trusted(self) -> bool | None:
        """Whether the standard errors can be relied on; None if there are none."""
        return None

    def detections(self) -> list[Detection]:
        """The targets found so far."""
        return []

    def measured_to(self, error: float) -> bool:
        """Whether the targets are known to this relative error, and the run may stop."""
        return False

    def warnings(self) -> list[str]:
        """What the user should know of this sensor's set-up and returns."""
        return []

    def notes(self) -> list[str]:
        """What is good to know of them, and needs no action."""
        return []
