"""What every demo does: start a radar and a controller, make its runs, and publish its files."""

import tempfile
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any

from numpy.typing import NDArray

from dwell_api.errors import DwellError
from dwellctl.cli.progress import progress_bar, say
from dwellctl.files.write import write_json, write_npy
from dwellctl.results.result import Result
from dwellctl.runs.summary import RunState
from dwellctl.service.client.client import Client
from dwellctl.settings import Settings
from sim_radar.demo.folder import check, publish
from sim_radar.processes import start_controller, start_simulator

FIGURE, REPORT, FIGURES = "demo.png", "report.html", "demo.json"
SCENE, TARGETS = "truth/scene.npy", "truth/targets.npy"

Figures = dict[str, Any]


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """One run through the radar and the controller."""

    result: Result
    run_file: Path


class Demo(ABC):
    """What sets one demo apart from the others.

    Attributes:
        heading: The title of its figure and its report.
        runs: Each run's settings, by the name of its folder.
        truth: The grids that its scores rest on, by the names of their files, such as `SCENE`.
        extras: The names of any further files that `present` writes.
    """

    heading: str
    runs: Mapping[str, Settings]
    truth: Mapping[str, NDArray[Any]] = MappingProxyType({})
    extras: Sequence[str] = ()

    @abstractmethod
    def radar_arguments(self, scratch: Path) -> Sequence[object]:
        """The flags of `sim-radar serve`. Any files that they name go in `scratch`."""

    def radars(self, scratch: Path) -> list[tuple[Sequence[object], Sequence[str]]]:
        """The flags of each radar that it needs, with the names of the runs on that radar."""
        return [(self.radar_arguments(scratch), list(self.runs))]

    @abstractmethod
    def present(self, outcomes: Mapping[str, Outcome], scratch: Path) -> tuple[Figures, str]:
        """Write `FIGURE` and `REPORT` in `scratch`. Return the figures, as data and as text."""


def run_demo(demo: Demo, out: Path) -> tuple[Figures, str]:
    """Run `demo`, and put its files in `out` once they are all there. Return its figures."""
    run_files = (f"{name}/run.sqlite" for name in demo.runs)
    files = (FIGURE, REPORT, FIGURES, *run_files, *demo.truth, *demo.extras)
    check(out, files)
    say(demo.heading)
    with tempfile.TemporaryDirectory(prefix="sim-radar-demo-") as name:
        scratch = Path(name)
        for file, grid in demo.truth.items():
            (scratch / file).parent.mkdir(exist_ok=True)
            write_npy(scratch / file, grid)
        outcomes = _run_all(demo, scratch)
        figures, text = demo.present(outcomes, scratch)
        figures |= {"figure": str(out / FIGURE), "report": str(out / REPORT)}
        write_json(scratch / FIGURES, figures)
        publish(scratch, out, files)
    if warned := [name for name, each in outcomes.items() if each.result.summary.warnings]:
        text += f"\nThe report has warnings for {', '.join(warned)}."
    places = f"The picture: {figures['figure']}\nThe report:  {figures['report']}"
    return figures, f"{text}\n\n{places}"


def in_columns(rows: Sequence[Sequence[str]]) -> str:
    """A table whose first column is set to the left, and the others to the right."""
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    form = f"{{:<{first}}}" + "".join(f"{{:>{width + 3}}}" for width in others)
    return "\n".join(form.format(*row) for row in rows)


def _run_all(demo: Demo, scratch: Path) -> dict[str, Outcome]:
    """Only the radar's process is given the scene."""
    outcomes: dict[str, Outcome] = {}
    for flags, names in demo.radars(scratch):
        with (
            progress_bar(
                len(demo.runs), "runs", "starting (slow the first time)", len(outcomes)
            ) as bar,
            start_simulator(*flags) as radar,
            start_controller(
                "--sensor", f"radar={radar.address}", "--data", scratch / "data"
            ) as at,
            Client(at.address) as client,
        ):
            for name in names:
                outcomes[name] = _run(client, demo.runs[name], scratch / name)
                bar.desc = "scanning"
                bar.update(1)
    return outcomes


def _run(client: Client, settings: Settings, folder: Path) -> Outcome:
    run_id = client.start("radar", settings, run_id=f"demo-{folder.name}").run_id
    *_, summary = client.watch(run_id)
    if summary.state is not RunState.COMPLETED:
        raise DwellError(f"the run '{summary.name}' is {summary.state}: {summary.message}")
    folder.mkdir()
    client.download(run_id, folder / "run.sqlite")
    return Outcome(result=client.result(run_id), run_file=folder / "run.sqlite")
