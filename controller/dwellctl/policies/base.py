"""What the loop asks of a policy, and what it tells one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from dwell_api.model import Mask, Priors
from dwellctl.geometry.footprint import Footprint
from dwellctl.grids import Echoes, Grid
from dwellctl.settings import Settings


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """All that a policy may know before the first stage. Grids are 2-D; a line is one row.

    Attributes:
        settings: The user's settings.
        shape: Rows and columns.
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
    """

    settings: Settings
    shape: tuple[int, int]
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


@dataclass(frozen=True, kw_only=True, eq=False)
class Decision:
    """One stage's plan.

    Attributes:
        effort: Non-negative effort on each cell (lambda), summing to `total`.
        total: The stage's effort. The loop may move it to honour limits, scaling `effort` alike.
    """

    effort: Grid
    total: float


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


class Policy(ABC):
    """A way to spend a budget in stages.

    `decide` must not change the policy, and must depend only on the problem, its arguments and
    what was observed: a resumed run may or may not decide its recorded stages again.
    A lost stage is never observed, so `decide` may meet a late stage with nothing seen yet.
    The constructor refuses settings that the policy can't honour, with an `InputError`.
    """

    #: Whether a dwell sensor gives this policy all that it needs.
    takes_dwell: ClassVar[bool] = True
    #: Whether `Decision.effort` is meant cell by cell. If not, it is meant for targets' centres,
    #: and a radar spreads it over the template's support.
    per_cell: ClassVar[bool] = False
    #: Whether a radar's pulses go to the cells that have had the fewest, whatever the effort says.
    evens_out: ClassVar[bool] = False
    #: Whether `observe` should be called for a radar, which costs a filter pass.
    filters: ClassVar[bool] = True
    #: Whether it looks for point targets, which CFAR then lists whatever the radar's beam.
    searches: ClassVar[bool] = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def decide(self, stage: int, left: float) -> Decision:
        """Plan stage `stage` (t, from 0), with `left` of the budget unspent (Lambda(t))."""

    def observe(self, observation: Observation) -> None:  # noqa: B027
        """Take in a stage's observations. Called after each stage; don't keep the arrays."""

    def observe_echoes(self, echoes: Echoes) -> None:  # noqa: B027
        """Take in a radar's raw returns so far. Called after each stage, before `observe`."""

    def probability(self) -> Grid | None:
        """Each cell's chance of a target (p), if the policy keeps one."""
        return None

    def estimate(self) -> Grid | None:
        """Each cell's posterior mean given a target (mu), background included, if kept."""
        return None

    def notes(self) -> list[str]:
        """What is good to know, such as which schedule stood in for one outside the table."""
        return []

    @classmethod  # noqa: B027
    def warm_up(cls) -> None:
        """Compile or load this policy's kernels. Called once, before the first pulse."""
