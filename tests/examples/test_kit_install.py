"""dwell-api installed alone, on the oldest Python and NumPy that it claims."""

import os
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest

import dwellctl
from sim_radar.processes import ServerProcess, start_controller
from tests.examples.environments import ISOLATED, ROOT, new_environment, pip, required, run

pytestmark = pytest.mark.slow

installs = pytest.mark.skipif(
    not required("INSTALLS"), reason="it downloads packages: set DWELLCTL_REQUIRE_INSTALLS=1"
)


def oldest_python():
    """Python 3.10 if the machine has one, else 3.11: NumPy 1.24 runs on no later one."""
    pyenv = Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser()
    for minor in ("3.10", "3.11"):
        found = [shutil.which(f"python{minor}"), *pyenv.glob(f"versions/{minor}.*/bin/python")]
        for python in filter(None, found):
            if not subprocess.run([python, "-V"], capture_output=True, check=False).returncode:
                return python
    pytest.fail("NumPy 1.24 needs Python 3.10 or 3.11: install one")


@pytest.fixture(scope="module")
def kit(tmp_path_factory):
    """The Python of an environment with the kit, from a git URL of the files as they are now."""
    folder = tmp_path_factory.mktemp("kit")
    source = folder / "source"
    shutil.copytree(
        ROOT / "protos", source / "protos", ignore=shutil.ignore_patterns("__pycache__")
    )
    git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost")
    for command in (["init"], ["add", "."], ["commit", "-m", "The kit"]):
        run(*git, *command)
    python = new_environment(folder / "venv", oldest_python())
    pip(python, "install", "numpy==1.24.*", f"git+{source.as_uri()}#subdirectory=protos")
    return python


def test_the_kit_and_the_controller_agree_on_version_and_floors():
    main, kit = (
        tomllib.loads((folder / "pyproject.toml").read_text(encoding="utf-8"))["project"]
        for folder in (ROOT, ROOT / "protos")
    )
    assert kit["version"] == main["version"]
    assert set(kit["dependencies"]) - set(main["dependencies"]) == {"numpy>=1.24"}


@installs
def test_the_kit_is_small_and_every_module_imports(kit):
    files = [path for path in kit.parents[1].rglob("*") if path.is_file() and not path.is_symlink()]
    assert sum(path.stat().st_size for path in files) < 150e6
    frozen = pip(kit, "list", "--format=freeze").lower().replace("_", "-")
    assert "numpy==1.24." in frozen
    assert {line.partition("==")[0] for line in frozen.split()} == {
        *("dwell-api", "numpy", "protobuf", "typing-extensions"),
        *("grpcio", "grpcio-health-checking", "grpcio-reflection"),
    }
    walk = "pkgutil.walk_packages(dwell_api.__path__, 'dwell_api.')"
    code = f"import dwell_api, pkgutil; [print(__import__(m.name) and m.name) for m in {walk}]"
    assert "dwell_api.dial_in.sensor_run" in run(kit, "-W", "error", "-c", code)


@installs
def test_a_controller_images_and_searches_through_the_kit(kit):
    def through(example, **settings):
        command = [kit, ROOT / "examples" / example, "127.0.0.1:0"]
        with ServerProcess(command, env=ISOLATED) as sensor:
            result = dwellctl.run(sensor.address, dwellctl.Settings(**settings))
        assert sensor.process.returncode == 0 and not sensor.log()
        return result

    imaged = through("python_sensor.py", pulses=3)
    assert imaged.pulses.sum() == 3 * 96 * 128
    assert np.mean((imaged.image[40:46, 70:80] - 20) ** 2) < 20**2 / 3 / 10
    searched = through("beam_sensor.py", pulses=8, policy="auto")
    assert {(round(each.row), round(each.column)) for each in searched.detections} == {
        (19, 4),
        (59, 27),
    }


@installs
def test_a_sensor_dials_in_from_the_kit(kit, tmp_path):
    with start_controller("--data", tmp_path) as controller:
        said = run(kit, ROOT / "examples" / "dial_in_sensor.py", controller.address)
    assert f"completed, with {2 * 96 * 128} pulses" in said and "target at row 4" in said


@installs
def test_the_sdist_builds_a_wheel_of_the_whole_package(tmp_path):
    tools = new_environment(tmp_path / "venv", sys.executable)
    pip(tools, "install", "hatchling")
    run(tools, "-m", "hatchling", "build", "-t", "sdist", "-d", tmp_path, cwd=ROOT / "protos")
    (sdist,) = tmp_path.glob("dwell_api-*.tar.gz")
    pip(tools, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, sdist)
    (wheel,) = tmp_path.glob("dwell_api-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    package = (ROOT / "protos" / "dwell_api").rglob("*.*")
    sources = {path.relative_to(ROOT / "protos").as_posix() for path in package}
    assert packed == {name for name in sources if "__pycache__" not in name}
    pip(tools, "install", "--no-deps", wheel)
    assert "Sensor" in run(tools, "-c", "import dwell_api; print(dwell_api.__all__)")
