"""Time the controller against the plain transcription, side by side.

    python -m scripts.benchmark [--scene F --template F] [PART ...]

The controller is a real `dwellctl run` process, and the radar is served from this one.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

from dwell_api import Allocation, Description, Limits, Returns, Sensor, pulse_statistics, wire
from dwellctl.files.read import read_scene, read_template
from scripts import benchmark_doppler, benchmark_kernels, plain
from scripts.bare_exchange import bare_gaps
from scripts.plain import Array
from sim_radar.scenes.tank_field import tank_field

PULSES, STAGES = 2, 5
POLICIES = ("olfc", "olfc-swerling")
#: Range bins by beams, and how long a stage of 200 pulses lasts at 10 kHz.
BEAM_GRID, BEAM_STAGE_S = (256, 128), 0.02
BIN = Path(sys.executable).parent


def draw_means(scene: Array, pulses: Array, rng: np.random.Generator) -> Array:
    means, lit = np.zeros(scene.shape, np.float32), pulses > 0
    means[lit] = scene[lit] * rng.standard_gamma(pulses[lit]) / pulses[lit]
    return means


class TimedRadar(Sensor):
    """A radar that notes how long it stands idle between stages."""

    def __init__(self, scene: Array, template: Array | None, limits: Limits | None = None) -> None:
        limits = limits or Limits()
        super().__init__(Description(shape=scene.shape, template=template, limits=limits))
        self.scene, self.rng = scene, np.random.default_rng(0)
        self.gaps: list[float] = []
        self.idle_since = 0.0

    def acquire(self, allocation: Allocation) -> Returns:
        if allocation.stage > 1:
            self.gaps.append(time.perf_counter() - self.idle_since)
        assert allocation.pulses is not None
        returns = self.fire(allocation.pulses)
        self.idle_since = time.perf_counter()
        return returns

    def fire(self, pulses: Array) -> Returns:
        return Returns(means=draw_means(self.scene, pulses, self.rng))


class TimedBeamRadar(TimedRadar):
    """One pulse lights a column. `stages` keeps each stage's pulses and returns."""

    def __init__(self, scatter: bool) -> None:
        scene, rng = np.ones(BEAM_GRID), np.random.default_rng(1)
        scene.flat[rng.choice(scene.size, 12, replace=False)] = np.geomspace(4, 1e4, 12)
        super().__init__(scene, None, Limits(beam=(BEAM_GRID[0], 1)))
        self.scatter = scatter
        self.stages: list[tuple[Array, Returns]] = []

    def fire(self, pulses: Array) -> Returns:
        maps = np.zeros((3, *BEAM_GRID), np.float32)
        for beam in np.flatnonzero(pulses[0]):
            powers = self.rng.standard_exponential((pulses[0, beam], BEAM_GRID[0]))
            maps[:, :, beam] = pulse_statistics(powers * self.scene[:, beam])
        returns = Returns(means=maps[0])
        if self.scatter:
            returns = Returns(means=maps[0], deviations=maps[1], correlations=maps[2])
        self.stages.append((pulses, returns))
        time.sleep(BEAM_STAGE_S)
        return returns

    def bare_gaps(self) -> list[float]:
        """The gaps of a bare exchange of the bytes of its median stage after the first."""
        sizes = []
        for pulses, returns in self.stages[1:]:
            allocation = Allocation(run_id="bare", stage=1, total=1, pulses=pulses)
            parts = wire.encode_allocation(allocation), wire.encode_returns(returns, scatter=True)
            sizes.append([b"".join(wire.serialize(each)) for each in parts])
        request, answer = sorted(sizes, key=lambda both: len(both[1]))[len(sizes) // 2]
        return bare_gaps(len(request), answer, BEAM_STAGE_S, 4 * STAGES)


@dataclass(frozen=True)
class Run:
    """The seconds of each decision and gap after the first stage, and the controller's memory."""

    decisions: list[float]
    gaps: list[float]
    peak_bytes: int


def tuned_run(
    radar: TimedRadar, policy: str, stages: int = STAGES, pulses: int = PULSES, **variables: str
) -> Run:
    with radar.start() as server, tempfile.TemporaryDirectory() as folder:
        command = [str(BIN / "dwellctl"), "run", "--sensor", server.address, "--send", "pulses"]
        command += ["--policy", policy, "--pulses", str(pulses), "--stages", str(stages)]
        # A child's peak counts its parent's at the fork, so a small process stands between.
        meter = (
            "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
            "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
        )
        done = subprocess.run(
            [sys.executable, "-c", meter, *command, "--out", folder],
            capture_output=True,
            text=True,
            env=os.environ | variables,
        )
        if done.returncode:
            raise SystemExit(done.stderr)
        summary = json.loads(Path(folder, "summary.json").read_text())
    peak = int(done.stdout.split()[-1]) * (1 if sys.platform == "darwin" else 1024)
    return Run([stage["decision_s"] for stage in summary["stages"][1:]], radar.gaps, peak)


def plain_decisions(scene: Array, template: Array) -> list[float]:
    radar = plain.Radar(scene.shape, template.astype(float), PULSES * scene.size, STAGES)
    rng, times = np.random.default_rng(0), []
    for _ in range(STAGES - 1):
        means = draw_means(scene, radar.pulses, rng).astype(float)
        times.append(seconds(lambda: radar.decide(means)))  # noqa: B023
    return times


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def command_seconds(*command: object) -> float:
    words = [str(word) for word in command]
    return seconds(lambda: subprocess.run(words, check=True, capture_output=True))


def tiled(scene: Array, shape: tuple[int, int]) -> Array:
    repeats = [-(-wanted // has) for wanted, has in zip(shape, scene.shape, strict=True)]
    return np.ascontiguousarray(np.tile(scene, repeats)[: shape[0], : shape[1]], np.float32)


def show(name: str, taken: float, reference: float) -> None:
    print(f"  {name:32}{1e3 * taken:9.1f} ms   1/{reference / taken:.1f} of plain", flush=True)


def decisions(scene: Array, template: Array) -> None:
    for shape, repeats in (((431, 578), 7), ((2048, 2048), 3)):
        grid = tiled(scene, shape)
        rounds = [
            (
                plain_decisions(grid, template),
                [tuned_run(TimedRadar(grid, template), p) for p in POLICIES],
            )
            for _ in range(repeats)
        ]
        reference = median(median(times) for times, _ in rounds)
        print(f"{shape[0]} x {shape[1]}, median of {repeats} runs; plain {1e3 * reference:.1f} ms")
        for index, policy in enumerate(POLICIES):
            runs = [both[index] for _, both in rounds]
            show(f"{policy}, median", median(median(run.decisions) for run in runs), reference)
            show(f"{policy}, slowest", median(max(run.decisions) for run in runs), reference)
            show(f"{policy}, whole gap", median(median(run.gaps) for run in runs), reference)


def beam_gap(_scene: Array, _template: Array) -> None:
    repeats = 7
    print(f"{BEAM_GRID[0]} x {BEAM_GRID[1]}, 8 pulses a beam, medians over {repeats} runs")
    for stages, scatter in itertools.product((40, STAGES), (False, True)):
        runs, bare = [], []
        for _ in range(repeats):
            radar = TimedBeamRadar(scatter)
            runs.append(tuned_run(radar, "olfc-search", stages, pulses=8))
            bare += radar.bare_gaps()
        gap = median(each for run in runs for each in run.gaps)
        decision = median(each for run in runs for each in run.decisions)
        print(
            f"  {stages} stages, {'with scatter' if scatter else 'means only'}: idle "
            f"{1e3 * gap:.2f} ms, of which deciding {1e3 * decision:.2f}; bare exchange and sync "
            f"{1e3 * median(bare):.2f} ms; {gap / median(bare):.1f} times",
            flush=True,
        )


def first_run(scene: Array, template: Array) -> None:
    """A whole command with an empty cache of kernels, and then again."""
    radars: dict[str, Callable[[], TimedRadar]] = {
        "olfc-search": lambda: TimedBeamRadar(scatter=True),
        "olfc": lambda: TimedRadar(scene, template),
    }
    for policy, make in radars.items():
        times = []
        for _ in range(5):
            with tempfile.TemporaryDirectory() as cache:
                run = partial(tuned_run, policy=policy, pulses=8, NUMBA_CACHE_DIR=cache)
                times.append([seconds(partial(run, make())) for _ in range(2)])
        first, later = np.median(times, axis=0)
        print(f"{policy}: first {first:.1f} s, later {later:.1f} s; {first / later:.1f} times")


def size(scene: Array, template: Array) -> None:
    for policy in POLICIES:
        for side, stages in ((2048, STAGES), (4096, STAGES), (4096, 20), (8192, STAGES)):
            run = tuned_run(TimedRadar(tiled(scene, (side, side)), template), policy, stages)
            print(
                f"{policy}, {side} x {side}, {stages} stages: "
                f"{1e9 * median(run.decisions) / side**2:.1f} ns and "
                f"{run.peak_bytes / side**2:.0f} bytes a cell",
                flush=True,
            )


def study(_scene: Array, _template: Array) -> None:
    rng, trials = np.random.default_rng(0), 4000
    reference = 400 / seconds(
        lambda: [plain.gaussian_trial(rng, 10_000, 0.01, 15, 5) for _ in range(400)]
    )
    print(f"Gaussian study: plain {reference:.0f} trials a second")
    for workers in sorted({1, os.cpu_count() or 1}):
        rate = trials / command_seconds(
            *(BIN / "sim-radar", "study", "gaussian", "--p0", 0.01, "--snr", 15, "--stages", 5),
            *("--policy", "olfc", "--trials", trials, "--workers", workers),
        )
        print(f"  {workers} worker(s), start-up included: {rate:.0f}, {rate / reference:.1f} times")


def start_up(_scene: Array, _template: Array) -> None:
    ours = median(command_seconds(BIN / "dwellctl", "--help") for _ in range(15))
    numpy = median(command_seconds(sys.executable, "-c", "import numpy") for _ in range(15))
    print(f"dwellctl --help {1e3 * ours:.0f} ms; importing numpy {1e3 * numpy:.0f} ms")


def main() -> None:
    parts = {
        "decisions": decisions,
        "beam-gap": beam_gap,
        "doppler": lambda *_: benchmark_doppler.main(),
        "first-run": first_run,
        "size": size,
        "study": study,
        "start-up": start_up,
        "kernels": lambda _, template: benchmark_kernels.main(template),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument("--scene", type=Path, help="tiled to each size; default: the tank field")
    parser.add_argument("--template", type=Path, help="default: the tank field's")
    args = parser.parse_args()
    if set(args.parts) - set(parts):
        parser.error(f"choose parts from {', '.join(parts)}")
    field = tank_field()
    scene = read_scene(args.scene).values if args.scene else field.values
    template = read_template(args.template) if args.template else field.template
    for name in args.parts or parts:
        parts[name](scene, template)


if __name__ == "__main__":
    main()
