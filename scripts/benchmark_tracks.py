"""Compare the tracker with Stone Soup's: `python -m scripts.benchmark_tracks`.

It needs the extra `benchmark`. Both watch the built-in traffic. Stone Soup gets even pulses, the
true noise level, plots from a threshold, and a Kalman filter with global nearest neighbours.
"""

import argparse
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.special import gammainccinv
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

from dwell_api.model import Floats
from dwellctl import Frame, Settings, Track
from dwellctl.settings import Watching
from sim_radar.scenes.search import Scenario, SearchScene, read_scenario
from sim_radar.scenes.search.scenario import TargetKeys
from sim_radar.studies.track import FRAMES, PULSES, TrackStudy, score, summarise, to_text, watch

MAX_SPEED_MPS, TIMED_FRAMES = 45.0, 60
Report = list[tuple[Any, ...]]


def stone_soup(
    scans: Iterable[Floats],
    pulses: int,
    false_alarm: float = 6e-4,
    plots_to_start: int = 4,
    misses_to_end: int = 12,
    drift: tuple[float, float] = (4e-4, 4e-5),
    speeds: tuple[float, float] = (0.3, 0.1),
) -> Iterator[Report]:
    """Each frame's ids, rows and columns, from scans with noise of 1. Units: cells and frames."""
    start, bar = datetime(2000, 1, 1), gammainccinv(pulses, false_alarm) / pulses
    model = LinearGaussian(4, (0, 2), 0.15 * np.eye(2))

    def plots() -> Iterator[tuple[datetime, set[Any]]]:
        for frame, scan in enumerate(scans):
            now, peaks = start + timedelta(seconds=frame), scan == maximum_filter(scan, 5)
            cells = np.argwhere(peaks & (scan > bar)).astype(float)
            yield now, {Detection(cell, timestamp=now, measurement_model=model) for cell in cells}

    motion = CombinedLinearGaussianTransitionModel([ConstantVelocity(each) for each in drift])
    updater = KalmanUpdater(model)
    gate = DistanceHypothesiser(KalmanPredictor(motion), updater, Mahalanobis(), missed_distance=4)
    parts = {"data_associator": GNNWith2DAssignment(gate), "updater": updater}
    initiator = MultiMeasurementInitiator(
        prior_state=GaussianState(np.zeros(4), np.diag([0, speeds[0] ** 2, 0, speeds[1] ** 2])),
        deleter=UpdateTimeStepsDeleter(3),
        measurement_model=model,
        min_points=plots_to_start,
        **parts,
    )
    deleter, ids = UpdateTimeStepsDeleter(misses_to_end), dict[str, int]()
    for _, held in MultiTargetTracker(
        initiator=initiator, deleter=deleter, detector=plots(), **parts
    ):
        yield [(ids.setdefault(t.id, len(ids) + 1), *t.state_vector[::2, 0]) for t in held]


def classic_frames(scene: SearchScene, scans: Iterable[Floats], pulses: int) -> Iterator[Frame]:
    """Stone Soup's tracks as frames of 1 s. With more pulses, its radar is that much faster."""
    ranges, azimuths = (np.asarray(axis.values) for axis in scene.axes)
    for index, report in enumerate(stone_soup(scans, pulses)):
        tracks = tuple(
            Track(
                id=name,
                row=row,
                column=column,
                snr_db=0,
                probability=1,
                range_m=ranges[0] + row * (ranges[1] - ranges[0]),
                azimuth_deg=azimuths[0] + column * (azimuths[1] - azimuths[0]),
            )
            for name, row, column in report
        )
        yield Frame(index=index, time_s=index + 1, utc_s=index + 1, tracks=tracks)


def even_scans(scene: SearchScene, pulses: int, frames: int, seed: int) -> Iterator[Floats]:
    rng = np.random.default_rng(seed)
    for frame in range(1, frames + 1):
        ratios = scene.at(frame).values / scene.background
        yield ratios * rng.standard_gamma(pulses, ratios.shape) / pulses


def holding(study: TrackStudy, trials: int, pulses: list[int]) -> str:
    """The share of its life for which each target is held by Stone Soup."""
    rows = []
    for count in pulses:
        scenes = (study.start(study.runs[0], trial)[0] for trial in range(trials))
        scores = [
            score(scene, classic_frames(scene, even_scans(scene, count, FRAMES, seed), count))
            for seed, scene in enumerate(scenes)
        ]
        rows.append({"policy": f"Stone Soup, {count}"} | summarise(np.array(scores)))
    return to_text(rows, errors=False)


def frame_times(study: TrackStudy, scenario: Scenario, targets: int, both: bool) -> str:
    """The CPU time of a settled frame with so many targets of 15 dB, without the simulator's."""
    crowd = (TargetKeys(snr_db=15, speed_mps=20),) * targets
    scene, radar, loop = replace(study, scenario=replace(scenario, targets=crowd)).start(
        study.runs[0], 0
    )
    acquire, firing = radar.acquire, [0.0]

    def timed_acquire(allocation: Any) -> Any:
        firing[0] -= time.process_time()
        returns = acquire(allocation)
        firing[0] += time.process_time()
        return returns

    radar.acquire = timed_acquire
    trackers = {"dwellctl": watch(radar, loop, TIMED_FRAMES)}
    if both:
        scans = list(even_scans(scene, int(PULSES), TIMED_FRAMES, 0))
        trackers["Stone Soup"] = classic_frames(scene, scans, int(PULSES))
    times: dict[str, list[float]] = {name: [] for name in trackers}
    held = {}
    for _ in range(TIMED_FRAMES):  # In turns, so that a busy machine slows both alike.
        for name, frames in trackers.items():
            before = time.process_time() - firing[0]
            held[name] = len(next(frames).tracks)
            times[name].append(time.process_time() - firing[0] - before)
    return f"{targets} targets: " + "; ".join(
        f"{name} {1e3 * np.mean(each[TIMED_FRAMES // 3 :]):.1f} ms with {held[name]} tracks"
        for name, each in times.items()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10, help="0 for the times alone")
    parser.add_argument("--pulses", type=int, nargs="+", default=[2, 8], help="Stone Soup's")
    parser.add_argument("--seed", type=int, default=0, help="as for 'sim-radar study track'")
    args, scenario = parser.parse_args(), read_scenario("traffic")
    settings = Settings(pulses=PULSES, watch=Watching(max_speed_mps=MAX_SPEED_MPS))
    study = TrackStudy(scenario=scenario, runs=(settings,), seed=args.seed)
    for targets in (10, 200):
        print(frame_times(study, scenario, targets, both=targets == 10), flush=True)
    if args.trials:
        print(holding(study, args.trials, args.pulses))


if __name__ == "__main__":
    main()
