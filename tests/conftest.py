import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from sim_radar.testing import (  # noqa: F401
    controller,
    simulator,
    start_controller,
    start_simulator,
)

settings.register_profile(
    "quick",
    max_examples=40,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")
# A shell starts a background job with Ctrl-C ignored, and the tests of Ctrl-C would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption(
        "--slow", action="store_true", help="run the slow system tests and studies too"
    )


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(
            items=[one for one in items if one.get_closest_marker("slow")]
        )
        items[:] = [one for one in items if not one.get_closest_marker("slow")]


@pytest.fixture(scope="session")
def test_data():
    """The folder of real scenes, real files and reference gains, which we may not ship."""
    folder = os.environ.get("DWELLCTL_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set DWELLCTL_TEST_DATA to the folder of real scenes")
    return Path(folder).resolve()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """With DWELLCTL_REQUIRE_DATA, a test of real data that does not run has failed."""
    report = yield
    required = os.environ.get("DWELLCTL_REQUIRE_DATA") and "test_data" in item.fixturenames
    if required and report.skipped:
        report.outcome = "failed"
        report.longrepr = f"a test of real data did not run: {report.longrepr}"
    return report
