"""pytest fixtures that start a simulator and a controller as real processes, and helpers.

Add `pytest_plugins = ["sim_radar.testing"]` to the top conftest.py, or import the fixtures by name
into a test module; `controller` needs `simulator` to be imported too.

PYTEST_DONT_REWRITE, or pytest warns when this module is both imported and named as a plugin.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from sim_radar import processes
from sim_radar.agreement import assert_results_agree
from sim_radar.policy_checks import check_policy
from sim_radar.processes import ServerProcess
from sim_radar.scenes.tank_field import tank_field
from sim_radar.sensors.looks import record_looks
from sim_radar.sensors.tally import read_tally

__all__ = [
    "ServerProcess",
    "assert_results_agree",
    "check_policy",
    "controller",
    "read_tally",
    "record_looks",
    "simulator",
    "start_controller",
    "start_simulator",
    "tank_field",
]

SMALL_SHAPE, SMALL_TANKS = (96, 128), 2


@pytest.fixture
def start_simulator() -> Iterator[Callable[..., ServerProcess]]:
    """A function that starts `sim-radar serve` with its arguments, until the test ends."""
    with ExitStack() as stack:
        yield lambda *arguments: stack.enter_context(processes.start_simulator(*arguments))


@pytest.fixture
def start_controller(
    tmp_path_factory: pytest.TempPathFactory,
) -> Iterator[Callable[..., ServerProcess]]:
    """A function that starts `dwellctl serve` with its arguments, until the test ends.

    Each controller gets a temporary data folder, unless the arguments have `--data`.
    """
    with ExitStack() as stack:
        yield lambda *arguments: stack.enter_context(
            processes.start_controller("--data", tmp_path_factory.mktemp("runs"), *arguments)
        )


@pytest.fixture
def simulator(tmp_path_factory: pytest.TempPathFactory) -> Iterator[ServerProcess]:
    """A simulated radar that looks at `tank_field(shape=(96, 128), count=2)`."""
    with processes.start_simulator(*_small_scene(tmp_path_factory.mktemp("scene"))) as process:
        yield process


@pytest.fixture
def controller(
    simulator: ServerProcess, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[ServerProcess]:
    """A controller that knows the `simulator` fixture as the sensor called "radar"."""
    data, sensor = tmp_path_factory.mktemp("runs"), f"radar={simulator.address}"
    with processes.start_controller("--data", data, "--sensor", sensor) as process:
        yield process


def _small_scene(folder: Path) -> list[object]:
    field = tank_field(shape=SMALL_SHAPE, count=SMALL_TANKS)
    np.save(folder / "scene.npy", field.values)
    np.save(folder / "template.npy", field.template)
    return ["--scene", folder / "scene.npy", "--template", folder / "template.npy"]
