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
from dwellctl.cli.progress import Progress, say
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
    """

    heading: str
    runs: Mapping[str, Settings]
    truth: Mapping[str, NDArray[Any]] = MappingProxyType({})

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
    files = (FIGURE, REPORT, FIGURES, *(f"{name}/run.sqlite" for name in demo.runs), *demo.truth)
    check(out, files)
    say(demo.heading)
    with tempfile.TemporaryDirectory(prefix="sim-radar-demo-") as name:
        scratch = Path(name)
        for file, grid in demo.truth.items():
            (scratch / file).parent.mkdir(exist_ok=True)
            write_npy(scratch / file, grid)
        figures, text = demo.present(_run_all(demo, scratch), scratch)
        figures |= {"figure": str(out / FIGURE), "report": str(out / REPORT)}
        write_json(scratch / FIGURES, figures)
        publish(scratch, out, files)
    return figures, f"{text}\n\nfigure: {figures['figure']}\nreport: {figures['report']}"


def _run_all(demo: Demo, scratch: Path) -> dict[str, Outcome]:
    """Only the radar's process is given the scene."""
    outcomes: dict[str, Outcome] = {}
    for flags, names in demo.radars(scratch):
        with start_simulator(*flags) as radar:
            say(f"radar listening on {radar.address}")
            serving = ("--sensor", f"radar={radar.address}", "--data", scratch / "data")
            with start_controller(*serving) as controller, Client(controller.address) as client:
                say(f"controller listening on {controller.address}")
                outcomes |= {name: _run(client, demo.runs[name], scratch / name) for name in names}
    return outcomes


def _run(client: Client, settings: Settings, folder: Path) -> Outcome:
    run_id = client.start("radar", settings, run_id=f"demo-{folder.name}").run_id
    with Progress() as progress:
        for summary in client.watch(run_id):
            progress(summary)
    if summary.state is not RunState.COMPLETED:
        raise DwellError(f"the run '{summary.name}' is {summary.state}: {summary.message}")
    folder.mkdir()
    client.download(run_id, folder / "run.sqlite")
    return Outcome(result=client.result(run_id), run_file=folder / "run.sqlite")
