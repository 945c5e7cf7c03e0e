import json
import socket

import numpy as np
import pytest

from dwell_api import DwellError, Limits, Priors
from dwell_api.transport import open_channel
from dwellctl.cli.main import main
from dwellctl.conformance import returns_rules, service_rules, stage_rules
from dwellctl.conformance.checker import Checker, apply_rule
from dwellctl.links.link import SensorClient
from sim_radar.sensors.gaussian import GaussianSensor
from sim_radar.sensors.looks import LooksRadar
from sim_radar.sensors.noise import Noise
from sim_radar.sensors.radar import SimulatedRadar
from sim_radar.sensors.tally import read_tally
from tests.conformance.broken import FAULTS, Rig, fires_a_retry_again
from tests.dwell_api.bench import calling
from tests.uncertainty.receivers import BROKEN, Spoilt

RULES = {
    rule.name: rule for rule in (*service_rules.RULES, *stage_rules.RULES, *returns_rules.RULES)
}


def check(capsys, *words):
    status = main(["check-sensor", *words, "--json"])
    out, error = capsys.readouterr()
    report = json.loads(out)
    assert status == (0 if report["passed"] else 1)
    assert f"at most {report['pulses']} " in error
    return report, {each["name"]: each["verdict"] for each in report["checks"]}


def test_the_rig_is_sound_until_it_is_broken_and_every_rule_has_a_fault(capsys):
    with Rig().served() as address:
        _, verdicts = check(capsys, address, "--former-instance", "former")
    assert set(verdicts) == {rule for _, rule, _ in FAULTS.values()}
    assert verdicts.pop("lease-in-stage") == "skip"
    assert set(verdicts.values()) == {"pass"}


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.slow
def test_a_broken_sensor_is_caught_by_its_rule(name, monkeypatch):
    fault, rule, verdict = FAULTS[name]
    rig = Rig()
    fault(rig)
    if rig.sensor.delay_s:
        # However busy the machine is, the stage must have started before the check goes on.
        monkeypatch.setattr(stage_rules, "sleep", lambda _: rig.wait_for_a_stage())
    with rig.served() as address, open_channel(address) as channel:
        checker = Checker(SensorClient(address), channel, "former")
        if rule in RULES:
            outcome = apply_rule(RULES[rule], checker.probe)
        else:
            outcome = next(each for each in checker.run() if each.name == rule)
    assert outcome.verdict == verdict, outcome
    assert outcome.detail and outcome.fix


def test_it_fires_what_it_says_and_only_where_it_may(capsys, tmp_path):
    scene, forbidden = np.ones((20, 30)), np.ones((20, 30), bool)
    scene[10:12], forbidden[8:16, 6:21] = np.nan, False
    limits = Limits(forbidden=forbidden, beam=(2, 3), cell_pulses_per_run=1, pulses_per_stage=2)
    tally = tmp_path / "tally"
    with SimulatedRadar(scene, np.ones((2, 2)), limits=limits, tally=tally).start() as server:
        rehearsal, _ = check(capsys, server.address, "--dry-run")
        assert not read_tally(tally)
        report, verdicts = check(capsys, server.address)
        with calling(server.address) as caller:
            caller.reserve()
    assert set(verdicts.values()) == {"pass", "skip"}
    # Three of its stages race an abort or a lapsing lease, and so may not start.
    fired = sum(firing.pulses for firing in read_tally(tally))
    assert 20 <= fired <= report["pulses"] == rehearsal["pulses"] == 28


def test_a_sensor_that_is_no_radar_passes(capsys):
    priors = Priors(mean=1, variance=1, noise_variance=1)
    with GaussianSensor(np.zeros(50), priors).start() as server:
        _, verdicts = check(capsys, server.address)
    assert set(verdicts.values()) == {"pass", "skip"} and verdicts["dwell-returns"] == "pass"


def test_a_failure_is_printed_with_its_fix(capsys):
    rig = Rig()
    fires_a_retry_again(rig)
    with rig.served() as address:
        assert main(["check-sensor", address]) == 1
    out = capsys.readouterr().out
    assert out.startswith("This check fires at most 303 pulses")
    assert "fail  retry " in out and "fix: keep each run's last answer" in out


def test_a_busy_or_absent_sensor_is_one_line(capsys):
    with Rig().served() as address, calling(address) as caller, socket.socket() as silent:
        caller.reserve()
        silent.bind(("127.0.0.1", 0))
        absent = f"127.0.0.1:{silent.getsockname()[1]}"
        for where, cause in ((address, "another run has"), (absent, "can't reach")):
            assert main(["check-sensor", where]) == 1
            out, error = capsys.readouterr()
            assert not out and error.count("\n") == 1 and cause in error


def findings(sensor, capsys):
    with sensor.start() as server:
        report, _ = check(capsys, server.address)
    return [each for each in report["checks"] if each["verdict"] in ("warn", "fail")]


def receiver(sensor):
    with sensor.start() as server, open_channel(server.address) as channel:
        return apply_rule(RULES["receiver"], Checker(SensorClient(server.address), channel).probe)


@pytest.mark.parametrize("beam", [(1, 1), (20, 1)])
@pytest.mark.parametrize("name", BROKEN)
@pytest.mark.slow
def test_a_broken_receiver_is_named(name, beam):
    spoil, words = BROKEN[name]
    outcome = receiver(Spoilt(spoil, np.ones((20, 30)), limits=Limits(beam=beam)))
    assert outcome.verdict in ("warn", "fail") and words in outcome.detail and outcome.fix


@pytest.mark.parametrize("model", ["steady", "swerling1", "swerling4", "speckle", "gaussian"])
@pytest.mark.slow
def test_a_sound_receiver_passes_whatever_its_targets(model):
    for seed, power in enumerate([11, 1000]):
        scene = np.full((20, 30), float(power))
        radar = SimulatedRadar(scene, noise=Noise(model), background=1, seed=seed)
        assert receiver(radar).verdict == "pass"


@pytest.mark.parametrize("name", ["reflector", "lake", "mmwave", "car_park"])
def test_a_real_recording_passes(name, test_data):
    assert receiver(LooksRadar(np.load(test_data / "recordings" / f"{name}.npy"))).verdict == "pass"


def fail(*_):
    raise DwellError("the amplifier tripped")


@pytest.mark.parametrize(
    ("spoil", "words"),
    [(fail, "amplifier"), (lambda means, *_: -means, "decibels"), BROKEN["sums"]],
)
def test_one_fault_of_the_driver_gives_one_finding(spoil, words, capsys):
    [finding] = findings(Spoilt(spoil, np.ones((20, 30))), capsys)
    assert words in finding["detail"]


def test_a_driver_that_fails_on_an_empty_stage_gives_one_finding(capsys):
    radar = Spoilt(lambda means, *_: means if means.size else fail(), np.ones((20, 30)))
    [finding] = findings(radar, capsys)
    assert "driver" in finding["fix"]


@pytest.mark.parametrize("kind", ["pulses", "dwell"])
@pytest.mark.slow
def test_it_keeps_to_bursts_and_waits_for_the_beam(kind, capsys, tmp_path):
    limits = Limits(
        beam=(20, 1),
        burst=4,
        cell_pulses_per_run=50,
        pulses_per_stage=30,
        pulse_rate_hz=1e5,
        beam_move_s=1e-3,
        saturation=2,
    )
    options = {"kinds": (kind,), "real_time": True, "tally": tmp_path / "tally"}
    assert not findings(SimulatedRadar(np.ones((20, 30)), limits=limits, **options), capsys)
    assert {firing.pulses for firing in read_tally(tmp_path / "tally")} >= {12, 24}
