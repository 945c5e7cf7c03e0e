"""The promises that the project as a whole makes."""

import re
import subprocess
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import pytest

ROOT = Path(__file__).parents[1]
RELEASED = {
    "dwell_api": "Allocation Axis BeamSensor ContractError Description Doppler DwellError "
    "Georeference InputError Limits Priors Returns Sensor Site Tls pulse_statistics",
    "dwellctl": "Client ControllerError Detection DwellError Frame PolicyState Result RunState "
    "SensorStatus Settings StageSummary StatefulPolicy Summary Track check_sensor dial_in replay "
    "run run_async track",
    "sim_radar.testing": "ServerProcess assert_results_agree check_policy controller read_tally "
    "record_looks simulator start_controller start_simulator tank_field",
}


@pytest.mark.parametrize("package", RELEASED)
def test_the_public_names_are_the_released_ones(package):
    module = import_module(package)
    assert sorted(module.__all__) == RELEASED[package].split()
    assert all(hasattr(module, name) for name in module.__all__)


def test_the_reference_pages_name_every_command_public_name_and_call():
    from dwell_api.v1 import controller_pb2, sensor_pb2
    from dwellctl.cli.main import COMMANDS

    files = (controller_pb2.DESCRIPTOR, sensor_pb2.DESCRIPTOR)
    services = [service for file in files for service in file.services_by_name.values()]
    for page, names in {
        "commands": COMMANDS,
        "python": f"{RELEASED['dwellctl']} {RELEASED['dwell_api']}".split(),
        "protocol": [name for service in services for name in service.methods_by_name],
    }.items():
        text = (ROOT / f"docs/reference/{page}.md").read_text(encoding="utf-8")
        assert [name for name in names if not re.search(rf"`{name}\b", text)] == []


@pytest.mark.parametrize("command", ["run", "track"])
def test_the_commands_page_names_every_flag_of(command, capsys):
    from dwellctl.cli.main import main

    with suppress(SystemExit):
        main([command, "--help"])
    flags = re.findall(r"^  (--[a-z-]+)", capsys.readouterr().out, re.MULTILINE)
    text = (ROOT / "docs/reference/commands.md").read_text(encoding="utf-8")
    assert len(flags) > 10 and [flag for flag in flags if f"`{flag}`" not in text] == []


@pytest.mark.parametrize("package", ["dwellctl", "sim_radar"])
def test_help_imports_nothing_heavy(package):
    command = [sys.executable, "-X", "importtime", "-m", package, "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"numpy", "grpc"}


def test_every_link_in_the_docs_leads_somewhere():
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}

    links = [
        (page.parent / path if path else page, anchor)
        for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
        for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8"))
    ]
    assert set(ROOT.glob("docs/**/*.md")) <= {path for path, _ in links}
    assert [
        (path, anchor)
        for path, anchor in links
        if not path.exists() or (anchor and anchor not in anchors(path))
    ] == []


def test_each_equation_leads_to_a_function():
    page = (ROOT / "docs/explanation/method.md").read_text(encoding="utf-8")
    names = re.findall(r"`(\w+(?:\.\w+){2,})`", page)
    assert len(names) > 10
    assert all(callable(resolve_name(f"dwellctl.{name}")) for name in names)
