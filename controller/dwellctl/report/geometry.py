"""All that the page does differently for an imaging radar, a search radar and any other sensor."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from dwellctl.detectors.patches import PatchDetector
from dwellctl.engine.loop import Loop
from dwellctl.policies.search.beams import BeamPolicy
from dwellctl.report.rasters import Array
from dwellctl.report.truth import UniformBaseline


@dataclass(frozen=True, kw_only=True)
class Geometry:
    """How to show one kind of sensor.

    Attributes:
        amount: What it spends.
        image: The title of its picture.
        unobserved: The name of the cells that were never measured.
        fate: What became of those cells.
        total: Gives what a run has spent on each cell.
        lists: Says whether a run can list targets.
        uniform: Gives the uniform run of so much a cell, if a gain over it means anything.
        points: Whether targets are single cells, which a mean over a block would hide.
        searches: Whether the grid is beams by range bins, with targets that span tens of dB.
        speckled: Whether its image is worth despeckling.
        unused: The settings that mean nothing to it, unless they are given.
    """

    amount: str
    image: str
    unobserved: str
    fate: str
    total: Callable[[Loop], Array]
    lists: Callable[[Loop], bool]
    uniform: Callable[[Loop, float], UniformBaseline | None]
    points: bool
    searches: bool = False
    speckled: bool = False
    unused: tuple[str, ...] = ()


IMAGING = Geometry(
    amount="pulses",
    image="Image so far",
    unobserved="Filled cells",
    fate="filled from neighbours",
    total=Loop.pulses,
    lists=lambda loop: (
        not isinstance(loop.policy.detector(), PatchDetector) or loop.probability() is not None
    ),
    uniform=lambda _, pulses: UniformBaseline(pulses),
    points=False,
    speckled=True,
)
SEARCH = replace(
    IMAGING,
    image="Scan so far",
    uniform=lambda *_: None,
    points=True,
    searches=True,
    speckled=False,
    unused=("template", "loss", "effort_function", "nu"),
)
NON_RADAR = Geometry(
    amount="effort",
    image="Estimate so far, given a target",
    unobserved="Unobserved cells",
    fate="left at the prior",
    total=Loop.effort,
    lists=lambda _: False,
    uniform=lambda loop, effort: UniformBaseline(effort, loop.priors) if loop.priors else None,
    points=True,
    unused=("template",),
)


def geometry_of(loop: Loop) -> Geometry:
    """The kind of a run's sensor."""
    if not loop.description.radar:
        return NON_RADAR
    searches = isinstance(loop.policy, BeamPolicy) or loop.footprint.geometry.searches
    return SEARCH if searches else IMAGING
