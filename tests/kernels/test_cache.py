"""numba's cache: never stale, and never needed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dwellctl.kernels

HELPER = "from dwellctl.kernels.compile import inlined\n@inlined\ndef step(x):\n    return x + {}\n"
KERNEL = """
from dwellctl.kernels.compile import INT, whole_kernel
from dwellctl.kernels.helper import step
@whole_kernel(INT, INT)
def kernel(x):
    return step(x)
"""
CALL = (
    "from dwellctl.kernels.user import kernel as k; print(k(0), len(k.compiled.stats.cache_hits))"
)


@pytest.fixture
def kernels(tmp_path):
    """A package of kernels of its own, compiled the way that ours are."""
    folder = tmp_path / "dwellctl" / "kernels"
    folder.mkdir(parents=True)
    for package in (folder, folder.parent):
        (package / "__init__.py").touch()
    for name in ("compile.py", "threads.py"):
        shutil.copy(Path(dwellctl.kernels.__file__).with_name(name), folder)
    (folder / "user.py").write_text(KERNEL)
    (folder / "helper.py").write_text(HELPER.format(1))
    return folder


def call(kernels, **variables):
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-B", "-c", CALL]
    done = subprocess.run(
        command, cwd=kernels.parents[1], env=env | variables, capture_output=True, text=True
    )
    assert done.stderr == ""
    return tuple(map(int, done.stdout.split()))


@pytest.mark.slow
def test_an_edit_to_another_file_recompiles_a_kernel(kernels):
    assert [call(kernels), call(kernels)] == [(1, 0), (1, 1)]
    (kernels / "helper.py").write_text(HELPER.format(2))
    assert call(kernels) == (2, 0)


def test_kernels_run_where_no_folder_can_be_written(kernels):
    blocked = kernels / "__pycache__"
    blocked.touch()  # A file in a folder's place stops even root.
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"), str(blocked))
    assert call(kernels, **homes) == (1, 0)
