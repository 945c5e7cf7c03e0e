"""Install the lowest version that pyproject.toml allows of each dependency, and test with those.

Usage: python -m scripts.check_floors [PYTEST ARGUMENTS]
"""

import os
import sys
import tempfile
import tomllib
from pathlib import Path

from scripts.environment import ROOT, create, run

#: Between them, these reach every dependency.
TESTS = (
    "tests/files",
    "tests/engine/test_loop.py",
    "tests/detectors",
    "tests/imaging",
    "tests/uncertainty",
    "tests/cli/test_run_commands.py",
    "tests/watch/test_command.py",
    "tests/sim_radar/demo/test_demo.py::test_the_built_in_demo_measures_and_draws_every_policy",
)


def floors() -> list[str]:
    """Each dependency of the base install and of the rasterio extra, pinned to its floor."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    needs = [*project["dependencies"], *project["optional-dependencies"]["rasterio"]]
    if loose := [need for need in needs if ">=" not in need]:
        sys.exit(f"{loose[0]} has no floor: give it one in pyproject.toml")
    return [need.replace(">=", "==") for need in needs]


def main() -> None:
    """Run the command line."""
    with tempfile.TemporaryDirectory() as folder:
        python = create(Path(folder, "venv"))
        tools = ("pytest", "pytest-timeout", "hypothesis", "psutil", "sarkit", "trustme")
        run(python, "-m", "pip", "install", "--quiet", *floors(), *tools, "--editable", ".")
        os.environ["NUMBA_CACHE_DIR"] = str(Path(folder, "kernels"))
        # Old libraries warn of each other's deprecations, which is no fault of ours.
        options = ("-q", "-p", "no:cacheprovider", "-W", "ignore::DeprecationWarning")
        run(python, "-m", "pytest", *options, *(sys.argv[1:] or TESTS))


if __name__ == "__main__":
    main()
