"""Each release, taken from git history, and today's code: as things to run programs with."""

import io
import os
import subprocess
import sys
import zipfile
from dataclasses import dataclass
from pathlib import Path

import pytest

from sim_radar.processes import ServerProcess
from tests.examples.environments import ROOT, lacking, run

RELEASES = {"0.1": "48e9dff", "0.2": "8b30c42"}


@dataclass(frozen=True)
class Version:
    """A tree of the project, whose programs run on this environment's libraries."""

    root: Path
    number: str = "today"

    @property
    def env(self):
        folders = (self.root, self.root / "controller", self.root / "protos")
        return {"PYTHONPATH": os.pathsep.join(map(str, folders))}

    def python(self, *arguments):
        return run(sys.executable, "-P", *arguments, env=self.env)

    def dwellctl(self, *arguments):
        return self.python("-m", "dwellctl", *arguments)

    def serve(self, *arguments):
        return ServerProcess([sys.executable, "-P", *arguments], env=self.env)

    def example(self, name):
        return self.root / "examples" / name


@pytest.fixture(scope="session")
def today():
    return Version(ROOT)


@pytest.fixture(scope="session", params=RELEASES)
def released(request, tmp_path_factory):
    commit = RELEASES[request.param]
    try:
        command = ["git", "-C", ROOT, "archive", "--format=zip", commit]
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        lacking("INSTALLS", f"it needs git history that has commit {commit}")
    version = Version(tmp_path_factory.mktemp("released"), request.param)
    zipfile.ZipFile(io.BytesIO(archive)).extractall(version.root)
    homes = version.python("-c", "import dwellctl, dwell_api; print(dwellctl, dwell_api)")
    assert homes.count(version.root.name) == 2
    return version
