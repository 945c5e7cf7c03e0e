"""Drive the demo's runs, and score them."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dwell_api.errors import DwellError
from dwell_api.model import Floats
from dwellctl.cli.progress import Progress, say
from dwellctl.imaging.score import Score
from dwellctl.report.truth import Truth, UniformBaseline
from dwellctl.runs.result import Result
from dwellctl.runs.summary import RunState, Summary
from dwellctl.service.client.client import Client
from dwellctl.settings import Settings
from sim_radar.processes import start_controller, start_simulator
from sim_radar.studies.sar import SarStudy

#: Each run's name, which is also its folder's, with its label, policy and stages.
RUNS = {
    "uniform": ("uniform", "uniform", 1),
    "ds-5": ("DS, 5 stages", "ds", 5),
    "olfc-2": ("OLFC, 2 stages", "olfc", 2),
    "olfc-5": ("OLFC, 5 stages", "olfc", 5),
    "olfc-swerling-5": ("olfc-swerling, 5 stages", "olfc-swerling", 5),
}
ORACLE = "oracle (knows the scene)"


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """One run through the radar and the controller."""

    summary: Summary
    run_file: Path
    image: Floats
    score: Score


def run_all(truth: Truth, template: Floats, settings: Settings, folder: Path) -> dict[str, Outcome]:
    """Start a radar and a controller, make each of `RUNS` with `settings`, and stop both.

    Only the radar is given the scene. Each run file goes to NAME/run.sqlite in `folder`.
    """
    np.save(folder / "scene.npy", truth.values)
    np.save(folder / "template.npy", template)
    arguments = ["--scene", folder / "scene.npy", "--template", folder / "template.npy"]
    outcomes = {}
    with connected([*arguments, "--seed", settings.seed], folder) as client:
        for name, (label, policy, stages) in RUNS.items():
            chosen = replace(settings, name=label, policy=policy, stages=stages)
            result = run_one(client, chosen, name, folder)
            outcomes[name] = Outcome(
                summary=result.summary,
                run_file=folder / name / "run.sqlite",
                image=result.image,
                score=_uniform(truth, result.summary.pulses_total).score(result.image, truth),
            )
    return outcomes


@contextmanager
def connected(radar_arguments: Sequence[object], folder: Path) -> Iterator[Client]:
    """Start a radar and a controller for it, give a client of that, and stop both."""
    with start_simulator(*radar_arguments) as radar:
        say(f"radar listening on {radar.address}")
        serving = ("--sensor", f"radar={radar.address}", "--data", folder / "data")
        with start_controller(*serving) as controller, Client(controller.address) as client:
            say(f"controller listening on {controller.address}")
            yield client


def run_one(client: Client, settings: Settings, name: str, folder: Path) -> Result:
    """Make one run, and put its run file at NAME/run.sqlite in `folder`."""
    run_id = client.start("radar", settings, run_id=f"demo-{name}").run_id
    with Progress() as progress:
        for summary in client.watch(run_id):
            progress(summary)
    if summary.state is not RunState.COMPLETED:
        raise DwellError(f"the run '{summary.name}' is {summary.state}: {summary.message}")
    (folder / name).mkdir()
    client.download(run_id, folder / name / "run.sqlite")
    return client.result(run_id)


def run_oracle(truth: Truth, settings: Settings) -> tuple[Score, float]:
    """The oracle's score, and the share of cells that it leaves unobserved.

    It needs the true scene, which no controller may see, so it runs in this process.
    """
    if not np.any(truth.values[truth.targets] > 0):
        return Score(math.nan, math.nan), 1.0
    run = replace(settings, policy="oracle")
    study = SarStudy(
        scene=truth.values, template=None, targets=truth.targets, runs=(run,), seed=run.seed
    )
    loop = study.run_to_end(run, trial=0)
    return _uniform(truth, loop.budget).score(loop.image(), truth), loop.unobserved_fraction()


def _uniform(truth: Truth, budget: float) -> UniformBaseline:
    return UniformBaseline(budget / np.count_nonzero(np.isfinite(truth.values)))
