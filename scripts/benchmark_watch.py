"""A watch's idle time and its growth, as JSON: python -m scripts.benchmark_watch [pace] [hours].

The controller is a real `dwellctl track` process, and the radar is on loopback.
"""

import argparse
import json
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from numpy.typing import NDArray

from dwell_api import Allocation, Axis, BeamSensor, Description, Returns

FRAME_S, PULSES, LIFE = 0.25, 2, 100


class Traffic(BeamSensor):
    """Targets of 15 dB that cross the range bins, each for `LIFE` frames and then another.

    Attributes:
        spans: When each frame began and ended here.
    """

    def __init__(self, ranges: int, beams: int, targets: int, *, paced: bool) -> None:
        axes = (
            Axis("range", "m", 3000 + 10.0 * np.arange(ranges)),
            Axis("azimuth", "deg", 0.5 * np.arange(beams)),
        )
        super().__init__(Description(shape=(ranges, beams), axes=axes))
        self._rng, self._targets, self._paced = np.random.default_rng(0), targets, paced
        self._power = np.ones((beams, ranges))
        self.spans: list[tuple[float, float]] = []
        self.on_frame: Callable[[int], object] = lambda _: None

    def fire(self, beam: int, pulses: int) -> NDArray[np.float64]:
        return self._rng.exponential(self._power[beam], (pulses, self._power.shape[1]))

    def acquire(self, allocation: Allocation) -> Returns:
        start, (beams, ranges) = time.perf_counter(), self._power.shape
        self._power[:] = 1
        for target in range(self._targets):
            lives, age = divmod(allocation.stage + target * LIFE // self._targets, LIFE)
            place, speed = np.random.default_rng((target, lives)).uniform(-1, 1, 2)
            bins = np.arange(ranges) - ranges / 2 * (1 + place / 4) - 0.2 * speed * age
            self._power[(2 * target + 1) * beams // (2 * self._targets)] += 30 * np.exp(-(bins**2))
        returns = replace(super().acquire(allocation), time_s=allocation.stage * FRAME_S)
        time.sleep(max(start + FRAME_S - time.perf_counter(), 0) * self._paced)
        self.spans.append((start, time.perf_counter()))
        self.on_frame(allocation.stage)
        return returns


def watch(radar: Traffic, frames: int, probe: Callable[[int, int, Path], object]) -> None:
    """Run the command, calling `probe` with each frame's number, the process and its run file."""
    with radar.start() as server, tempfile.TemporaryDirectory() as out:
        words = ["--pulses", PULSES, "--frames", frames, "--max-speed", 15, "--out", out]
        command = [sys.executable, "-m", "dwellctl", "track", "--sensor", server.address, *words]
        with subprocess.Popen(list(map(str, command)), stdout=sys.stderr) as process:
            radar.on_frame = lambda frame: probe(frame, process.pid, Path(out, "run.sqlite"))
    if process.returncode:
        sys.exit(process.returncode)


def pace(frames: int = 300) -> dict[str, float]:
    """The share of the time, as the radar sees it, that it fires on 256 x 128 cells."""
    watch(radar := Traffic(256, 128, 10, paced=True), frames, lambda *_: None)
    starts, ends = np.array(radar.spans).T
    gaps = starts[1:] - ends[:-1]
    return {
        "firing_share": 1 - gaps.sum() / (ends[-1] - starts[0]),
        "median_gap_ms": 1e3 * float(np.median(gaps)),
        "longest_gap_ms": 1e3 * gaps.max(),
    }


def hours(frames: int = 20_000) -> dict[str, dict[str, float]]:
    """The memory of both ends, and the store, after a twentieth of the frames and after all."""
    figures = {}

    def probe(frame: int, process: int, path: Path) -> None:
        if frame in (frames // 20, frames):
            with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as database:
                (tracks,) = database.execute("SELECT sum(length(tracks)) FROM frames").fetchone()
            figures[f"frame {frame}"] = {
                "controller_mb": psutil.Process(process).memory_info().rss / 1e6,
                "sensor_mb": psutil.Process().memory_info().rss / 1e6,
                "store_mb": sum(each.stat().st_size for each in path.parent.glob("run.*")) / 1e6,
                "tracks_mb": tracks / 1e6,
            }

    watch(Traffic(96, 16, 4, paced=False), frames, probe)
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=("pace", "hours"))
    parts = {"pace": pace, "hours": hours}
    print(json.dumps({name: parts[name]() for name in parser.parse_args().parts}, indent=2))
