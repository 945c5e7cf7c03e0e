"""A run sends an earlier one's allocations again, to its recording or to a live radar."""

from dataclasses import replace

import numpy as np
import pytest

import dwellctl
from dwell_api import DwellError, Limits
from dwellctl.cli.main import main
from sim_radar.sensors.recorded import RecordedRun
from sim_radar.testing import assert_results_agree
from tests.runs.parts import BUDGET, FIELD, SETTINGS, Radar, alter, record


def follow(sensor, path, *flags):
    with sensor.start() as server:
        words = ["--sensor", server.address, "--follow", str(path), "--out", str(path) + "-again"]
        return main(["run", *words, *flags])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "recorded"


@pytest.mark.parametrize("send", ["pulses", "dwell"])
def test_a_recording_outlives_a_change_of_policy(path, send):
    record(path, replace(SETTINGS, policy="ds", send=send))
    alter(path, "UPDATE run SET policy = 'st', settings = json_set(settings, '$.policy', 'st')")
    with pytest.raises(DwellError, match=r"st decides otherwise than .* add --follow recorded"):
        dwellctl.run(
            RecordedRun(path), replace(SETTINGS, policy="st", send=send), run_file=f"{path}2"
        )
    assert follow(RecordedRun(path), path) == 0
    first, again = dwellctl.replay(path), dwellctl.replay(f"{path}-again")
    assert (again.image.tobytes(), again.summary.warnings) == (first.image.tobytes(), ())


def test_a_live_radar_gets_the_same_pulses_without_the_policys_code_and_can_be_resumed(path):
    def fail(*_):
        raise DwellError("a passing fault")

    record(path, replace(SETTINGS, policy=lambda state: FIELD.targets + 0.4))
    first = dwellctl.replay(path)
    assert follow(Radar({4: fail}, seed=1), path) == 1
    assert dwellctl.run(Radar(), run_file=f"{path}-again", resume=True).summary.state == "completed"
    assert follow(Radar(seed=2), path, "--overwrite") == 0
    again = dwellctl.replay(f"{path}-again")
    np.testing.assert_array_equal(again.pulses, first.pulses)
    assert not np.array_equal(again.image, first.image)
    assert_results_agree(first, again)


@pytest.mark.parametrize("send", ["pulses", "dwell"])
def test_a_radars_own_limits_hold(path, send, capsys):
    record(path, replace(SETTINGS, send=send))
    forbidden = np.zeros(FIELD.values.shape, bool)
    forbidden[:4] = True
    assert follow(Radar(limits=Limits(forbidden=forbidden, cell_pulses_per_run=5)), path) == 0
    pulses = dwellctl.replay(f"{path}-again").pulses
    assert (pulses.max(), pulses[forbidden].any(), pulses.sum() < BUDGET) == (5, False, True)
    assert (pulses <= dwellctl.replay(path).pulses).all()
    assert "were cut down" in capsys.readouterr().err


def test_what_cannot_be_followed_is_refused(path, capsys):
    record(path)
    assert follow(Radar(), path, "--pulses", "9") == 2
    assert "leave out --pulses" in capsys.readouterr().err
    assert follow(radar := Radar(scene=np.ones((60, 60))), path) == 1
    assert "the same kind of sensor" in capsys.readouterr().err
    assert not radar.fired


@pytest.mark.parametrize("limits", [{"cell_pulses_per_run": 2}, {"pulses_per_stage": 500}, {}])
def test_a_short_timed_run_is_followed_on_a_sensor_that_could_not_have_begun_it(path, limits):
    timed = Radar(limits=Limits(pulse_rate_hz=BUDGET, pulses_per_stage=BUDGET // 3))
    record(path, replace(SETTINGS, seconds=1), timed, stages=2)
    assert follow(Radar(limits=Limits(**limits)), path) == 0
    first, again = dwellctl.replay(path).pulses, dwellctl.replay(f"{path}-again").pulses
    assert again.any() and (again <= first).all()
    assert np.array_equal(again, first) == (not limits)
