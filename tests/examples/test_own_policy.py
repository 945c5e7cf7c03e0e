"""Runs the how-to on a policy of one's own, as it is written."""

import json
import shlex
import sys
from pathlib import Path

import pytest

from sim_radar.cli.main import main
from tests.examples.environments import blocks


@pytest.mark.slow
def test_the_policy_passes_its_checks_and_is_compared(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (_, policy), (_, command), (_, checks) = blocks("how-to/own-policy.md")
    Path("mine.py").write_text(policy)
    exec(checks, {})
    del sys.modules["mine"]
    assert main([*shlex.split(command)[1:], "--json"]) == 0
    mine, ours = json.loads(capsys.readouterr().out)["policies"]
    assert (mine["policy"], ours["policy"]) == ("mine.py:revisit", "olfc-search")
    assert mine["listed"][-1] == ours["listed"][-1] == 1
