"""Scoring watches: how long each target is held, the false tracks, and the changes of track."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from dwell_api.model import Floats
from dwellctl.engine.watch.clock import Moment
from dwellctl.engine.watch.loop import WatchLoop
from dwellctl.settings import Settings
from dwellctl.tracking.frame import Frame
from sim_radar.scenes.search import Scenario, SearchScene, build_scene
from sim_radar.sensors.coherent import CoherentRadar
from sim_radar.sensors.moving import MovingRadar
from sim_radar.studies.search import snr_groups

FRAMES, PULSES = 200, 2.0
#: A track is on a target within so many cells of it, and nearer targets are not resolved.
_NEAR = 2.0


@dataclass(frozen=True, kw_only=True, eq=False)
class TrackStudy:
    """Several watches on one scenario. A trial has the same paths for each."""

    scenario: Scenario
    runs: tuple[Settings, ...]
    frames: int = FRAMES
    seed: int = 0
    trials_a_job = 1

    def start(self, run: Settings, trial: int) -> tuple[SearchScene, Any, WatchLoop]:
        """The scene, the radar and the loop for one trial of `run`."""
        seed = int(np.random.SeedSequence((self.seed, trial)).generate_state(1)[0])
        scene = build_scene(self.scenario, np.random.default_rng(seed))
        radar = (
            CoherentRadar(scene, self.scenario.radar, seed=seed)
            if self.scenario.coherent
            else MovingRadar(scene, seed=seed, scatter=False)
        )
        return scene, radar, WatchLoop(radar.description, replace(run, seed=seed))

    def run_trials(self, first: int, stop: int) -> Floats:
        """(trials, runs, figures): what `score` gives."""
        return np.array([[self._score(run, n) for run in self.runs] for n in range(first, stop)])

    def _score(self, run: Settings, trial: int) -> Floats:
        scene, radar, loop = self.start(run, trial)
        return score(scene, watch(radar, loop, self.frames))


def usual_pulses(scenario: Scenario) -> float:
    """The pulses a beam in a frame, unless the user says."""
    return PULSES * (scenario.radar.doppler_pulses or 1)


def watch(radar: Any, loop: WatchLoop, frames: int) -> Iterator[Frame]:
    """Each frame is planned while the one before it fires, as in `dwellctl track`."""
    plans = [loop.plan(1), loop.plan(2)]
    for stage in range(1, frames + 1):
        returns = loop.check(allocation := plans.pop(0), radar.acquire(allocation))
        time_s = float(stage if returns.time_s is None else returns.time_s)
        yield loop.observe(allocation, returns, Moment(time_s, time_s))
        plans.append(loop.plan(stage + 2))


def score(scene: SearchScene, frames: Iterable[Frame]) -> Floats:
    """The false tracks and the changes of track; then five figures, each for every target.

    Those are its SNR; the frames in which it is in view and resolved; those in which it is held;
    and over those, the summed squares of the errors in its place and its speed. A false track is
    one that is on no target for most of its life.
    """
    ranges, azimuths = (np.asarray(axis.values) for axis in scene.axes)
    steps = [max(np.ptp(axis) / max(len(axis) - 1, 1), 1e-9) for axis in (ranges, azimuths)]
    figures, changes = np.zeros((5, len(scene.still) + len(scene.movers))), 0
    last, balance = dict[int, int](), defaultdict[int, int](int)

    def apart(these: Any, those: Any) -> Floats:
        one, other = (
            np.array([(each.range_m, each.azimuth_deg or 0) for each in some]).reshape(-1, 2)
            for some in (these, those)
        )
        away = one[:, None] - other
        away[..., 1] = (away[..., 1] + 180) % 360 - 180
        return np.abs(away / steps).max(2)

    for frame in frames:
        seen, tracks = scene.in_view(frame.time_s), frame.tracks
        numbers, targets = list(seen), list(seen.values())
        resolved = (apart(targets, targets) <= _NEAR).sum(1) == 1
        for number, keys, counts in zip(numbers, targets, resolved, strict=True):
            if not figures[1, number]:
                figures[0, number] = scene.snr_db(keys)
            figures[1, number] += counts
        for track in tracks:
            balance[track.id] -= 1
        away = apart(targets, tracks)
        same = np.equal.outer([last.get(number, 0) for number in numbers], [t.id for t in tracks])
        costs = np.where(away <= _NEAR, away - _NEAR * same, 1e3)  # A pair lasts while it can.
        for row, column in zip(*linear_sum_assignment(costs), strict=True):
            number, keys, track = numbers[row], targets[row], tracks[column]
            balance[track.id] += 2 * bool(away[row, column] <= _NEAR)
            if away[row, column] <= _NEAR and resolved[row]:
                changes += last.get(number, track.id) != track.id
                last[number] = track.id
                speed = (track.speed_mps or 0) - (keys.speed_mps or 0)
                figures[2:, number] += 1, abs(place_of(track) - place_of(keys)) ** 2, speed**2
    return np.r_[sum(frames < 0 for frames in balance.values()), changes, figures.ravel()]


def place_of(target: Any) -> complex:
    """A track's or a target's place, as north + 1j east in metres."""
    return complex(target.range_m * np.exp(1j * np.radians(target.azimuth_deg or 0)))


def summarise(scores: Floats) -> dict[str, Any]:
    """The figures of (trials, figures) from `score`. Lists have an entry for each of `snr_db`."""
    snrs, *sums = (part.ravel() for part in np.split(scores[:, 2:], 5, axis=1))
    groups, group = snr_groups(snrs[counted := sums[0] > 0])
    frames, held, places, speeds = (np.bincount(group, each[counted]) for each in sums)
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(np.array([places, speeds]) / held)
    return {
        "snr_db": groups.tolist(),
        "held": (held / frames).tolist(),
        "held_overall": float(held.sum() / max(frames.sum(), 1)),
        "error_m": [None if np.isnan(error) else float(error) for error in errors[0]],
        "error_mps": [None if np.isnan(error) else float(error) for error in errors[1]],
        "false_per_run": float(scores[:, 0].mean()),
        "changes_per_run": float(scores[:, 1].mean()),
    }


def to_text(rows: list[dict[str, Any]], *, errors: bool = True) -> str:
    """Tables of what `summarise` gives, each with its "policy"."""
    lines = []
    for title, key, form in (
        ("held, by SNR in dB", "held", ".0%"),
        ("RMS error in m", "error_m", ".0f"),
        ("RMS error in m/s", "error_mps", ".1f"),
    )[: 3 if errors else 1]:
        lines += [(f"\n{title:<21}", [f"{snr:g}" for snr in rows[0]["snr_db"]])]
        lines += [
            (r["policy"], ["-" if x is None else f"{x:{form}}" for x in r[key]]) for r in rows
        ]
    lines += [(f"\n{'a run':<21}", ["false tracks", "  changes of track"])]
    lines += [
        (r["policy"], [f"{r['false_per_run']:12.2f}", f"{r['changes_per_run']:18.2f}"])
        for r in rows
    ]
    return "\n".join(f"{label:<21}" + "".join(f"{x:>6}" for x in cells) for label, cells in lines)
