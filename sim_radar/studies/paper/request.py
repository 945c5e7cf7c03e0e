"""What every figure is given, and what it gives back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from matplotlib.figure import Figure

from dwell_api.model import Floats
from sim_radar.studies.sar import SarStudy
from sim_radar.studies.trials import Study

Row = dict[str, object]


@dataclass(frozen=True, kw_only=True)
class Request:
    """How to run the figures.

    Attributes:
        full: Whether to run the paper's numbers of trials.
        most_trials: A cap on the trials at any point. It also lifts quick mode's own.
        scene: The scene for the radar figures, and the seed for all.
    """

    full: bool
    most_trials: int | None
    scene: SarStudy

    def trials(self, paper: int, quick: int) -> int:
        """The trials to run where the paper ran `paper`, and quick mode runs `quick`."""
        return min(paper, self.most_trials or (paper if self.full else quick))


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """One figure.

    Attributes:
        studies: Each study by name, with its number of trials.
        tabulate: Turns their results, by name, into the figure's rows.
        draw: Draws the rows.
    """

    studies: Mapping[str, tuple[Study, int]]
    tabulate: Callable[[Mapping[str, Floats]], list[Row]]
    draw: Callable[[Sequence[Row]], Figure]
