"""Scoring searches: the targets listed, the false detections, and the error in decibels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dwell_api.model import Floats, Mask
from dwellctl.detectors.detection import Detection
from dwellctl.engine.loop import Loop
from dwellctl.settings import Settings
from sim_radar.scenes.search import Scenario, SearchScene, build_scene
from sim_radar.sensors.radar import SimulatedRadar

_JOB_CELLS = 2e7
#: If the targets have more SNRs than this, they are grouped in steps of so many decibels.
_MOST_GROUPS, _GROUP_DB = 12, 3


@dataclass(frozen=True, kw_only=True, eq=False)
class SearchResult:
    """One policy's figures over all scans. Arrays have one entry for each of `snr_db`.

    Attributes:
        snr_db: The SNRs by which the targets are grouped, rising.
        targets: How many there were.
        listed: The share of them that was listed.
        error_db: The RMS error of their power in the image, whether listed or not.
        false_per_scan: Detections that were no target, or a target a second time.
    """

    snr_db: Floats
    targets: Floats
    listed: Floats
    error_db: Floats
    false_per_scan: float


@dataclass(frozen=True, kw_only=True, eq=False)
class SearchStudy:
    """Several runs on one scenario. A trial is one scan, with the same scene for each run."""

    scenario: Scenario
    runs: tuple[Settings, ...]
    seed: int = 0

    @property
    def trials_a_job(self) -> int:
        """How many trials make a job of a handy size."""
        scan = self.scenario.scan
        cells = scan.range_bins * scan.beams * scan.cells_per_beam
        return max(int(_JOB_CELLS / cells / sum(run.stages for run in self.runs)), 1)

    def start(self, run: Settings, trial: int) -> tuple[SearchScene, SimulatedRadar, Loop]:
        """The scene, the radar and the loop for one trial of `run`."""
        seed = int(np.random.SeedSequence((self.seed, trial)).generate_state(1)[0])
        scene = build_scene(self.scenario, np.random.default_rng(seed))
        # Swerling II pulses have no scatter to tell of, and are much quicker to draw without it.
        radar = SimulatedRadar(**scene.radar_arguments(), seed=seed, scatter=bool(scene.models))
        return scene, radar, Loop(radar.description, replace(run, seed=seed))

    def run_trials(self, first: int, stop: int) -> Floats:
        """(trials, runs, figures): the raw figures that `result` reads."""
        return np.array([[self._scan(run, n) for run in self.runs] for n in range(first, stop)])

    def result(self, results: Floats, run: int) -> SearchResult:
        """The figures of one run in `results` from `run_trials`."""
        snrs, listed, errors = (part.ravel() for part in np.split(results[:, run, 1:], 3, axis=1))
        groups, group = snr_groups(snrs)
        counts = np.bincount(group)
        return SearchResult(
            snr_db=groups,
            targets=counts.astype(float),
            listed=np.bincount(group, listed) / counts,
            error_db=np.sqrt(np.bincount(group, errors**2) / counts),
            false_per_scan=float(results[:, run, 0].mean()),
        )

    def _scan(self, run: Settings, trial: int) -> Floats:
        scene, radar, loop = self.start(run, trial)
        while not loop.done:
            loop.tell(radar.acquire(loop.ask()))
        listed, false = match(loop.detections(), scene)
        snrs = [target.nominal_db for target in scene.targets]
        return np.concatenate(([false], snrs, listed, errors_db(loop.image(), scene)))


def snr_groups(snrs: Floats) -> tuple[Floats, np.ndarray]:
    """The SNRs by which targets are grouped, rising, and each target's group."""
    snrs = snrs.round(1)
    if len(np.unique(snrs)) > _MOST_GROUPS:
        snrs = _GROUP_DB * np.round(snrs / _GROUP_DB)
    return np.unique(snrs + 0.0, return_inverse=True)


def match(detections: Sequence[Detection], scene: SearchScene) -> tuple[Mask, int]:
    """Which targets are listed, and how many detections are false.

    A detection lists the nearest target within one cell of it that no other has listed.
    """
    cells = np.array([(target.row, target.column) for target in scene.targets]).reshape(-1, 2)
    listed, columns = np.zeros(len(cells), bool), scene.values.shape[1]
    for found in detections:
        apart = np.abs(cells - (found.row, found.column))
        apart[:, 1] = np.minimum(apart[:, 1], columns - apart[:, 1])  # The scan may be a circle.
        distances = np.where(listed, np.inf, apart.max(1))
        if distances.min(initial=np.inf) <= 1:
            listed[distances.argmin()] = True
    return listed, len(detections) - int(listed.sum())


def errors_db(image: Floats, scene: SearchScene) -> Floats:
    """The image over the truth in each target's cell, in decibels."""
    ratios = [image[at.row, at.column] / scene.values[at.row, at.column] for at in scene.targets]
    return np.asarray(10 * np.log10(np.maximum(ratios, 1e-30)))
