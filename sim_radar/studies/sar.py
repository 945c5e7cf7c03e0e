"""Trials of the simulated radar on a scene with known targets."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from dwell_api.errors import InputError
from dwell_api.model import Counts, Floats, Mask
from dwellctl.detectors.detection import Detection
from dwellctl.engine.loop import Loop
from dwellctl.imaging.despeckle import despeckle
from dwellctl.imaging.score import ratio_db, squared_errors
from dwellctl.settings import DEFAULT_PULSES, Settings
from sim_radar.sensors.conditions import Conditions
from sim_radar.sensors.radar import SimulatedRadar
from sim_radar.studies.gains import Gain, paired_gain
from sim_radar.studies.oracle import ORACLE, Oracle

#: The cell-stages in one job: about a second's work.
_JOB_SIZE = 1e7


@dataclass(frozen=True, kw_only=True)
class SarResult:
    """One run's figures over the trials. Gains are against the error that uniform pulses expect.

    Attributes:
        targets, background: The gain on the targets' cells, and on the others.
        worst_target_db: The gain on the connected patch of target cells that fared worst.
        under_oracle_db: The mean error on the targets, over the error that the oracle expects.
        unobserved_fraction: The mean share of the cells that no pulse fell on.
        spent_fraction: The mean share of the budget that was spent.
        count: How many targets there are.
        listed, false: The mean number of them that were listed, and of other detections; None if
            the study did not list them.
    """

    targets: Gain
    background: Gain
    worst_target_db: float
    under_oracle_db: float
    unobserved_fraction: float
    spent_fraction: float
    count: int
    listed: float | None
    false: float | None

    @classmethod
    def from_trials(cls, figures: Floats) -> Self:
        """Pool one run's (trials, figures) from `SarStudy.run_trials`. Every trial counts."""
        unobserved, spent, oracle, listed, false = figures[:, :5].mean(axis=0).tolist()
        uniform, ours = np.split(figures[:, 5:], 2, axis=1)
        each = map(ratio_db, uniform[:, 1:].sum(axis=0), ours[:, 1:].sum(axis=0))
        return cls(
            targets=paired_gain(uniform[:, 1:].sum(axis=1), ours[:, 1:].sum(axis=1)),
            background=paired_gain(uniform[:, 0], ours[:, 0]),
            worst_target_db=min((db for db in each if not math.isnan(db)), default=math.nan),
            under_oracle_db=ratio_db(float(ours[:, 1:].sum(axis=1).mean()), oracle),
            unobserved_fraction=unobserved,
            spent_fraction=spent,
            count=ours.shape[1] - 1,
            listed=None if math.isnan(listed) else listed,
            false=None if math.isnan(false) else false,
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class SarStudy:
    """Several runs on one scene, with the same seeds.

    Attributes:
        scene: Each cell's mean return (x); NaN where there is no data.
        template: The sensor's template.
        targets: True on the targets' cells. Only the score and the oracle see it.
        lists: Whether to list each trial's targets too, which takes longer.
        despeckled: Whether to score the despeckled image in place of the ML image.
        conditions: What the radar does to the scene. Each trial draws its own speckle.
    """

    scene: Floats
    template: Floats | None
    targets: Mask
    runs: tuple[Settings, ...]
    seed: int = 0
    lists: bool = False
    despeckled: bool = False
    conditions: Conditions = field(default_factory=Conditions)

    def __post_init__(self) -> None:
        if not np.any(self.scene[self.targets] > 0):
            raise InputError("the mask marks no cell with a return: give the targets' mask")

    @property
    def trials_a_job(self) -> int:
        """How many trials make a job of a handy size."""
        return max(int(_JOB_SIZE / self.scene.size / sum(run.stages for run in self.runs)), 1)

    def start(self, run: Settings, trial: int) -> tuple[SimulatedRadar, Loop]:
        """The radar and the loop for one trial of `run`."""
        seed = int(np.random.SeedSequence((self.seed, trial)).generate_state(1)[0])
        radar = SimulatedRadar(
            self.scene, self.template, seed=seed, scatter=False, conditions=self.conditions
        )
        run, oracle = replace(run, seed=seed), None
        if run.policy == ORACLE:
            run = replace(run, stages=1, send="pulses")
            budget = (run.pulses or DEFAULT_PULSES) * np.count_nonzero(~np.isnan(self.scene))
            oracle = partial(
                Oracle, weights=_oracle_weights(self._truth(seed), self.targets, budget)
            )
        return radar, Loop(radar.description, run, policy=oracle)

    def run_to_end(self, run: Settings, trial: int) -> Loop:
        """The finished loop of one trial of `run`."""
        radar, loop = self.start(run, trial)
        while not loop.done:
            loop.tell(radar.acquire(loop.ask()))
        return loop

    def run_trials(self, first: int, stop: int) -> Floats:
        """(trials, runs, figures): the raw figures that `SarResult.from_trials` reads."""
        return np.array(
            [
                [self._measure(self.run_to_end(run, n)) for run in self.runs]
                for n in range(first, stop)
            ]
        )

    @cached_property
    def _patches(self) -> Counts:
        """For each cell, the number of its target; 0 for the background."""
        from scipy.ndimage import label

        return label(self.targets & np.isfinite(self.scene), np.ones((3,) * self.scene.ndim))[0]

    def _truth(self, seed: int) -> Floats:
        return self.conditions.seen(self.scene, seed)

    def _measure(self, loop: Loop) -> Floats:
        """The figures that `SarResult.from_trials` unpacks."""
        truth, image = self._truth(loop.settings.seed), loop.image()
        if self.despeckled:
            image = despeckle(image, loop.pulses())
        known = np.isfinite(truth)
        errors = squared_errors(image, truth, known, loop.budget / known.sum())
        oracle = truth[known & self.targets].sum(dtype=np.float64) ** 2 / loop.budget
        listed = self._match(loop.detections()) if self.lists else (math.nan, math.nan)
        whole = loop.unobserved_fraction(), loop.spent / loop.budget, oracle, *listed
        patches = self._patches[known]
        return np.concatenate((whole, *(np.bincount(patches, part) for part in errors)))

    def _match(self, detections: list[Detection]) -> tuple[int, int]:
        """Count the targets with a detection's centre in their box, and the other detections."""
        from scipy.ndimage import find_objects

        boxes = find_objects(np.atleast_2d(self._patches))
        inside = np.array(
            [
                [
                    rows.start <= round(one.row) < rows.stop
                    and columns.start <= round(one.column) < columns.stop
                    for rows, columns in boxes
                ]
                for one in detections
            ],
            bool,
        ).reshape(-1, len(boxes))
        return int(inside.any(axis=0).sum()), int((~inside.any(axis=1)).sum())


def _oracle_weights(scene: Floats, targets: Mask, budget: float) -> Floats:
    """The scene on the targets, but at least a pulse's worth, lest a dark cell be filled in."""
    weights = np.where(targets, np.nan_to_num(scene), 0)
    lit = targets & ~np.isnan(scene)
    spare = budget - np.count_nonzero(lit)
    return np.maximum(weights, lit * (weights.sum() / spare)) if spare > 0 else weights
