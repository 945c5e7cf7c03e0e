import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import dwellctl
from dwell_api.status import HALTED_TRAILER
from dwellctl.cli.main import main
from sim_radar.processes import ServerProcess
from tests.dwell_api.bench import calling, refusal, stage
from tests.examples.environments import lacking

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[2] / "examples" / "cpp_sensor"
TOOLS = ("g++", "make", "pkg-config", "protoc", "grpc_cpp_plugin")


def can_build():
    libraries = ["pkg-config", "--exists", "grpc++", "protobuf"]
    return all(map(shutil.which, TOOLS)) and not subprocess.run(libraries, check=False).returncode


@pytest.mark.slow
def test_the_cpp_sensor_keeps_the_contract_and_images_its_scene(tmp_path, capsys):
    if not can_build():
        lacking("CPP", "the C++ example needs the packages that its Makefile names")
    subprocess.run(["make", "-C", EXAMPLE, f"BUILD={tmp_path}", "CXXFLAGS=-O0"], check=True)

    with ServerProcess([tmp_path / "sensor", 0]) as sensor:
        assert main(["check-sensor", sensor.address]) == 0
        assert " 0 warned, 0 failed" in capsys.readouterr().out
        result = dwellctl.run(sensor.address, dwellctl.Settings(pulses=2))
        with calling(sensor.address) as caller:
            caller.reserve("holder")
            assert "(run holder)" in refusal(caller.reserve, "other")[1]
            assert main(["abort", "--sensor", sensor.address]) == 0
            assert "run holder is aborted" in capsys.readouterr().out
            barred = stage("holder", shape=caller.description.shape)
            for _ in range(2):
                call = caller.send(barred)
                assert "an operator aborted" in refusal(caller.read, call)[1]
                assert HALTED_TRAILER in call.trailing_metadata()
            caller.reserve("holder", lifts_halt=True)
            plain = iter(caller.messages(barred, compact=False))
            assert caller.read(caller.stub.Acquire(plain)).pulses.all()

    assert result.pulses.sum() == 2 * 480 * 600
    for top, left in ((60, 100), (250, 420), (450, 200)):
        error = np.mean((result.image[top : top + 8, left : left + 12] - 20) ** 2)
        assert error < 20**2 / 2 / 10, "less than 10 dB better than uniform"
