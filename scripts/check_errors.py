"""The figures of docs/explanation/error-bars.md and real-recordings.md, as Markdown tables.

    python scripts/check_errors.py [coverage] [sound] [spending] [drift] [recordings]

`recordings` reads the stacks in the folder `recordings` under DWELLCTL_TEST_DATA.
"""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dwell_api.model import Floats, Limits, Mask
from dwellctl.engine.loop import Loop
from dwellctl.settings import Settings
from dwellctl.uncertainty.uncertainty import interval
from sim_radar.scenes.tank_field import tank_field
from sim_radar.sensors.conditions import Conditions
from sim_radar.sensors.looks import LooksRadar
from sim_radar.sensors.noise import Noise
from sim_radar.sensors.radar import Radar, SimulatedRadar

FIRST_SEED = 1000
POLICIES = ("uniform", "olfc", "olfc-swerling", "olfc-search")
MODELS = {
    "Swerling II": Noise(),
    "Steady": Noise("steady"),
    "I/Q correlation 0.9": Noise(correlation=0.9),
}
RECORDINGS = {"reflector": 20, "mmwave": 20, "car_park": 20, "lake": 100}


def run(radar: Radar, **settings: Any) -> Loop:
    """One run, in this process."""
    loop = Loop(radar.description, Settings(**settings))
    while not loop.done:
        loop.tell(radar.acquire(loop.ask()))
    return loop


def two_targets(policy: str, power: float) -> tuple[dict[str, Any], Mask, Mask]:
    """A radar's arguments for two equal targets over noise of 1, and each target's cells."""
    first, second = np.zeros((2, 64, 48), bool)
    options: dict[str, Any] = {"background": 1.0}
    if policy == "olfc-search":
        first[20, 10] = second[40, 30] = True
        options["limits"] = Limits(beam=(64, 1))
    else:
        first[20:25, 10:17] = second[40:45, 30:37] = True
        options["template"] = np.ones((5, 7))
    return {"scene": 1 + power * (first | second), **options}, first, second


def judged(loops: Sequence[Loop], truth: Floats, cells: Mask) -> str:
    """The interval's coverage of `cells`, and their stated relative error over the true one."""
    true = truth[cells].astype(float)
    image = np.array([loop.image()[cells] for loop in loops])
    error = np.array([np.asarray(loop.standard_error())[cells] for loop in loops])
    low, high = interval(image, error)
    ratio = np.sqrt(np.nanmean((error / true) ** 2) / np.mean((image / true - 1) ** 2))
    return f"{np.mean((low <= true) & (true <= high)):.0%}, {ratio:.2f}"


def row(*entries: object) -> None:
    """Print a row of a table."""
    print("|", " | ".join(map(str, entries)), "|", flush=True)


def coverage() -> None:
    """At 200 pulses a cell, on targets 30 dB over the noise, and then on the noise."""
    row("Returns", *POLICIES)
    for name, noise in MODELS.items():
        targets, others, trusted = [], [], []
        for policy in POLICIES:
            options, first, second = two_targets(policy, 1000)
            radar = SimulatedRadar(**options, noise=noise)
            seeds = range(FIRST_SEED, FIRST_SEED + (150 if policy == "olfc-search" else 20))
            loops = [run(radar, policy=policy, pulses=200, seed=seed) for seed in seeds]
            targets.append(judged(loops, options["scene"], first | second))
            others.append(judged(loops, options["scene"], ~(first | second)))
            trusted.append(f"{np.mean([loop.errors_trusted() for loop in loops]):.0%}")
        row(name, *targets)
        row("its background", *others)
        row("runs trusted", *trusted)


def sound(runs: int = 1000) -> None:
    """How often Swerling II runs are doubted, or leave their model at any stage."""
    rng, doubted, departed = np.random.default_rng(FIRST_SEED), 0, 0
    field = tank_field(shape=(96, 128), count=2)
    for seed in range(FIRST_SEED, FIRST_SEED + runs):
        policy = POLICIES[seed % len(POLICIES)]
        options = two_targets(policy, 10 ** rng.uniform(0.5, 3))[0]
        if policy != "olfc-search" and rng.random() < 0.3:
            options = {"scene": field.values, "template": field.template}
        options["scene"] = options["scene"] * 10 ** rng.uniform(-15, 6)
        radar = SimulatedRadar(**options, scatter=rng.random() < 0.5)
        pulses, stages = float(rng.choice([2, 8, 20, 200])), int(rng.choice([2, 5, 10]))
        settings = Settings(policy=policy, pulses=pulses, stages=stages, seed=seed)
        loop, left = Loop(radar.description, settings), False
        while not loop.done:
            loop.tell(radar.acquire(loop.ask()))
            left |= loop.echoes.fluctuation() is not None
        doubted, departed = doubted + (not loop.errors_trusted()), departed + left
    print(f"Of {runs} sound runs, {doubted} were not trusted, and {departed} left Swerling II.")


def spending() -> None:
    """The pulses on a Swerling II target over those on a steady one of equal power."""
    row("Policy", "Pulses", "13 dB", "20 dB", "30 dB")
    for policy in POLICIES[2:]:
        for pulses in (8, 32):
            ratios = []
            for snr_db in (13, 20, 30):
                options, steady, other = two_targets(policy, 10 ** (snr_db / 10))
                radar = SimulatedRadar(**options, models={"steady": steady})
                seeds = range(FIRST_SEED, FIRST_SEED + 20)
                loops = [run(radar, policy=policy, pulses=pulses, seed=seed) for seed in seeds]
                fired = np.sum([loop.pulses() for loop in loops], axis=0)
                ratios.append(f"{fired[other].sum() / fired[steady].sum():.1f}")
            row(policy, pulses, *ratios)


def drift(runs: int = 50) -> None:
    """What a run of the built-in tank field says, at 2 pulses a cell."""
    field, names = tank_field(), ("moved", "gain drifted", "rust")
    row("Each stage", "Policy", "Moved", "Gain", "Not trusted")
    for change in ({}, {"drift_cells": 0.5}, {"drift_db": 0.25}, {"drift_db": -0.25}):
        conditions = Conditions(**change)  # type: ignore[arg-type]
        radar = SimulatedRadar(field.values, field.template, conditions=conditions)
        for policy in POLICIES[1:3]:
            seeds = range(FIRST_SEED, FIRST_SEED + runs)
            said = [str(run(radar, policy=policy, pulses=2, seed=n).warnings()) for n in seeds]
            row(change or "still", policy, *(sum(name in each for each in said) for name in names))


def recordings() -> None:
    """The brightest tenth of each recording, against the mean of all its looks."""
    row("Recording", "Policy", "Stages", "Covered, stated / true", "Trusted")
    for name, pulses in RECORDINGS.items():
        looks = np.load(Path(os.environ["DWELLCTL_TEST_DATA"]) / "recordings" / f"{name}.npy")
        truth = looks.mean(axis=0, dtype=np.float64)
        for stages in (5, 1, 3, 10):
            for policy in POLICIES[:3]:
                loop = run(LooksRadar(looks), policy=policy, pulses=pulses, stages=stages)
                figures = judged([loop], truth, truth >= np.quantile(truth, 0.9))
                causes = [each[38:80] for each in loop.warnings() if "trusted" in each]
                row(name, policy, stages, figures, f"no: {causes[0]}" if causes else "yes")


if __name__ == "__main__":
    checks = {check.__name__: check for check in (coverage, sound, spending, drift, recordings)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="+", choices=checks)
    for chosen in parser.parse_args().checks:
        checks[chosen]()
