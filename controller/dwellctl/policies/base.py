"""What the loop asks of a policy, and what it tells one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dwell_api.errors import InputError
from dwell_api.model import Description, Floats, Kind, Mask, Priors
from dwellctl.detectors.base import Detector
from dwellctl.detectors.patches import PatchDetector
from dwellctl.detectors.points.detector import PointDetector
from dwellctl.geometry.footprint import Footprint
from dwellctl.grids import Echoes, Grid
from dwellctl.settings import DEFAULT_FALSE_ALARM, Settings

#: Unless the user says otherwise, about one beam in 25 is taken to hold a point target.
_OCCUPIED = 0.04


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """All that a policy may know before the first stage. A line is one row.

    To a policy, a radar's pulse is one look, however many pulses the sensor makes that of.

    Attributes:
        settings: The user's settings.
        shape: Rows and columns; a search may have more axes.
        cells: How many cells are usable.
        usable: False where a cell has no data or must not be lit; None if all are usable.
        budget: The effort to spend over all cells (Lambda_0); for a radar, in pulses on cells.
        radar: Whether effort becomes whole pulses.
        sparsity: The share of cells with a target (p_0).
        priors: The Gaussian model, if it is known before the first stage.
        template: A target's look, summing to 1; 1 x 1 if there is none.
        has_template: Whether the user or the sensor gave one, even of a single cell.
        footprint: Where the beam may point, and which cells it lights.
        burst: A radar's counts are multiples of this.
        move_pulses: The time to move the beam to a block, in pulses. If the budget is a time, a
            stage's total pays for its moves too, and the loop fires only the pulses that still fit.
        sidelobe_db: The declared level of the highest sidelobe, against its peak; negative.
    """

    settings: Settings
    shape: tuple[int, ...]
    cells: int
    usable: Mask | None
    budget: float
    radar: bool
    sparsity: float
    priors: Priors | None
    template: Grid
    has_template: bool
    footprint: Footprint
    burst: int
    move_pulses: float
    sidelobe_db: float | None

    @property
    def point_chances(self) -> float | Grid:
        """Each cell's prior chance of a point target, or the one that all share."""
        settings = self.settings
        if settings.prior_map is not None:
            return np.clip(settings.prior_map, 1e-12, 0.999).astype(np.float32)
        return settings.sparsity or min(self.sparsity, _OCCUPIED / self.footprint.cells_a_pulse)

    def point_detector(self) -> Detector:
        """CFAR, as the settings ask for it."""
        return PointDetector(
            self.footprint.geometry,
            self.settings.false_alarm or DEFAULT_FALSE_ALARM,
            self.point_chances,
            self.settings.keep_sidelobes,
            self.sidelobe_db,
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Decision:
    """One stage's plan.

    Attributes:
        effort: Non-negative effort on each cell (lambda), summing to `total`.
        total: The stage's effort. The loop may move it to honour limits, scaling `effort` alike.
        levels: Whether a radar's pulses go to the cells that have had the fewest, whatever the
            effort says.
    """

    effort: Grid
    total: float
    levels: bool = False


class Policy(ABC):
    """A way to spend a budget in stages.

    `decide` must not change the policy, and must depend only on the problem, its arguments and
    what was observed: a resumed run may or may not decide its recorded stages again.
    A lost stage is never observed, so `decide` may meet a late stage with nothing seen yet.
    The constructor refuses settings that the policy can't honour, with an `InputError`.
    """

    #: The kernels that it calls, or their modules. They are loaded before the first pulse.
    kernels: tuple[Any, ...] = ()

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def decide(self, stage: int, left: float) -> Decision:
        """Plan stage `stage` (t, from 0), with `left` of the budget unspent (Lambda(t))."""

    def kind(self, description: Description) -> Kind:
        """The kind of allocation to send to this sensor, or an `InputError` if none will do."""
        settings = self.problem.settings
        if not description.radar:
            raise InputError(f"{settings.policy} is for a radar, and this sensor is none: use olfc")
        if settings.send == "dwell" or "pulses" not in description.kinds:
            raise InputError(
                f"{settings.policy} needs raw returns: use --send pulses with a sensor that takes "
                "them, or choose olfc"
            )
        return "pulses"

    def on_cells(self, effort: Grid, spread: Callable[[Grid], Floats]) -> Floats:
        """What a radar's pulses should follow. `spread` lays a target's outline on each cell."""
        return effort

    def detector(self) -> Detector:
        """What lists a radar's targets."""
        problem = self.problem
        if problem.footprint.geometry.searches or problem.settings.false_alarm is not None:
            return problem.point_detector()
        return PatchDetector(problem.template if problem.has_template else None)

    def observe_echoes(self, echoes: Echoes) -> None:  # noqa: B027
        """Take in a radar's raw returns so far. Called after each stage."""

    def probability(self) -> Grid | None:
        """Each cell's chance of a target (p), if the policy keeps one."""
        return None

    def estimate(self) -> Grid | None:
        """Each cell's posterior mean given a target (mu), background included, if kept."""
        return None

    def notes(self) -> list[str]:
        """What is good to know, such as which schedule stood in for one outside the table."""
        return []
