import itertools
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from grpc import StatusCode

from dwell_api import Axis, DwellError, Georeference, Limits, Priors
from dwell_api.system import apart_from_terminal, ask_to_end
from dwellctl.cli.main import main
from dwellctl.files.looks import read_looks
from dwellctl.links.link import SensorClient
from sim_radar.sensors.gaussian import GaussianSensor
from sim_radar.sensors.looks import LooksRadar
from sim_radar.sensors.radar import SimulatedRadar
from sim_radar.sensors.tally import read_tally
from tests.conformance.broken import Rig, wrap
from tests.dwell_api.bench import calling
from tests.dwell_api.test_beam_sensor import Radar

STACK = np.random.default_rng(0).exponential(size=(300, 4, 6)).astype(np.float32)


@pytest.fixture
def record(tmp_path, capsys):
    """Records from a sensor; gives the status, the stack if there is one, and all that was said."""

    def record(sensor, looks, *flags):
        path = tmp_path / "stack.npy"
        with sensor.start() as server:
            words = ["--sensor", server.address, "--looks", str(looks), "--out", str(path)]
            status = main(["record", *words, *flags])
            with calling(server.address) as caller:
                caller.reserve()
        return status, np.load(path) if path.exists() else None, "".join(capsys.readouterr())

    return record


@pytest.mark.parametrize("kind", ["pulses", "dwell"])
def test_it_records_each_pulse_once_within_every_limit(kind, record, tmp_path):
    forbidden = np.zeros((4, 6), bool)
    forbidden[0, 0] = True
    limits = Limits(beam=(2, 1), forbidden=forbidden, pulses_per_stage=4, cell_pulses_per_stage=1)
    options = {"kinds": (kind,), "fire_fraction": 0.7, "tally": tmp_path / "tally"}
    status, stack, said = record(LooksRadar(STACK, limits=limits, **options), 5)
    expected = STACK[:5].copy()
    expected[:, :2, 0] = np.nan
    np.testing.assert_array_equal(stack, expected)
    assert status == 0 and said.startswith("This fires 55 pulses") and "--beam 2x1" in said
    assert sum(firing.pulses for firing in read_tally(tmp_path / "tally")) == 55
    assert LooksRadar(read_looks(tmp_path / "stack.npy").values).description.no_data.sum() == 2


@pytest.mark.slow
def test_it_records_more_looks_than_a_run_has_stages(record):
    np.testing.assert_array_equal(record(LooksRadar(STACK), 260)[1], STACK[:260])


@pytest.mark.slow
def test_a_simulators_looks_are_all_fresh(record):
    assert np.unique(record(SimulatedRadar(np.ones((1, 1))), 260)[1]).size == 260


def test_a_look_is_a_burst_if_the_sensor_cannot_fire_one_pulse(record):
    _, stack, said = record(LooksRadar(STACK, limits=Limits(burst=4)), 3)
    np.testing.assert_allclose(stack, STACK[:12].reshape(3, 4, 4, 6).mean(axis=1), rtol=1e-6)
    assert "288 pulses" in said and "a look is the mean of 4 pulses" in said


def test_a_non_radar_sensor_gives_its_observations(record):
    priors = Priors(mean=1, variance=1, noise_variance=0.01)
    status, stack, said = record(GaussianSensor(np.arange(5.0), priors), 20)
    assert status == 0 and "--signed" in said
    np.testing.assert_allclose(stack.mean(axis=0), [np.arange(5)], atol=0.1)


def test_nothing_fires_in_a_dry_run_past_a_cap_or_over_a_file(record, tmp_path):
    radar = LooksRadar(STACK[:9], tally=tmp_path / "tally")
    status, stack, said = record(radar, 9, "--dry-run")
    assert (status, stack) == (0, None) and "216 pulses" in said
    status, stack, said = record(radar, 10)
    assert (status, stack) == (1, None) and "--looks 9 or fewer" in said
    np.save(tmp_path / "stack.npy", [7])
    status, stack, said = record(radar, 9)
    assert (status, stack.tolist()) == (1, [7]) and "exists" in said
    assert not read_tally(tmp_path / "tally")


@pytest.mark.parametrize("fault", ["raises", "negative", "hangs", "idle"])
@pytest.mark.slow
def test_a_fault_aborts_the_sensor_and_keeps_the_whole_looks(fault, record):
    class Faulty(LooksRadar):
        def acquire(self, allocation):
            if allocation.stage > 3 and fault == "idle":
                self._fire_fraction = 0
            returns = super().acquire(allocation)
            if allocation.stage == 4 and fault == "negative":
                returns.means[:] = -1
            if allocation.stage == 4 and fault in ("raises", "hangs"):
                assert fault == "raises" or self.aborted.wait(60)
                raise DwellError("the amplifier tripped")
            return returns

    flags = ["--stage-timeout", "2"] * (fault == "hangs")
    status, stack, said = record(Faulty(STACK), 9, *flags)
    cause = {"raises": "amplifier", "negative": "decibels", "hangs": "stage 4", "idle": "none of"}
    assert status == 1 and "3 of 9 looks" in said and cause[fault] in said
    np.testing.assert_array_equal(stack, STACK[:3])


@pytest.mark.parametrize("restarts", [False, True])
def test_a_dropped_answer_is_fetched_again_and_never_fired_again(restarts, tmp_path, capsys):
    rig, calls, fired, path = Rig(), itertools.count(1), [], tmp_path / "stack.npy"

    def drop_the_third(sound, messages, context):
        answer = list(sound(messages, context))
        if answer and next(calls) == 3:
            rig.keeper.instance_id += "-new" * restarts
            context.abort(StatusCode.UNAVAILABLE, "the link dropped")
        yield from answer

    wrap(rig.servicer, "Acquire", drop_the_third)
    wrap(rig.sensor, "acquire", lambda sound, stage: (fired.append(stage.stage), sound(stage))[1])
    with rig.served() as address:
        status = main(["record", "--sensor", address, "--looks", "5", "--out", str(path)])
    expected = (1, [1, 2, 3], 2) if restarts else (0, [1, 2, 3, 4, 5], 5)
    assert (status, fired, len(np.load(path))) == expected
    assert ("restarted" in capsys.readouterr().err) == restarts


def test_a_busy_sensor_is_left_alone(tmp_path, capsys):
    path = tmp_path / "stack.npy"
    with LooksRadar(STACK).start() as server, calling(server.address) as caller:
        caller.reserve()
        assert main(["record", "--sensor", server.address, "--looks", "2", "--out", str(path)]) == 1
    assert "can't be had" in capsys.readouterr().err and not path.exists()


def test_a_stop_signal_aborts_the_sensor_and_keeps_the_whole_looks(tmp_path):
    blocked, stopped, path = threading.Event(), threading.Event(), tmp_path / "stack.npy"

    class Slow(LooksRadar):
        def acquire(self, allocation):
            if allocation.stage == 4:
                blocked.set()
                if self.aborted.wait(60):
                    stopped.set()
                self._fire_fraction = 0.5
            return super().acquire(allocation)

    with Slow(STACK).start() as server:
        words = ["record", "--sensor", server.address, "--looks", "9", "--out", path]
        command = [sys.executable, "-m", "dwellctl", *words]
        with subprocess.Popen(command, stdout=subprocess.PIPE, **apart_from_terminal()) as process:
            assert blocked.wait(60)
            assert len(np.load(path)) == 3
            ask_to_end(process)
            assert b"3 of 9 looks" in process.stdout.read()
        assert stopped.is_set() and process.returncode == 128 + signal.SIGTERM
    np.testing.assert_array_equal(np.load(path), STACK[:3])


def test_a_recording_keeps_interference(record):
    burst = np.random.default_rng(0).exponential(size=(8, 40))
    burst[2] += 1000
    status, stack, _ = record(Radar(lambda *_: burst, (40, 1), burst=8), 1)
    assert status == 0
    np.testing.assert_allclose(stack[0, :, 0], burst.mean(axis=0), rtol=1e-6)


def test_a_served_stack_is_the_whole_sensor(record, start_simulator, tmp_path):
    axes = Axis("range", "km", range(4)), Axis("bearing", "deg", range(6), "azimuth")
    limits = Limits(beam=(4, 1), burst=2, pulse_rate_hz=1e3, pulses_per_stage=40, saturation=90)
    place = Georeference(pixel_scale=(2.0, 2.0, 0.0))
    options = {"limits": limits, "axes": axes, "georeference": place, "units": "mW", "name": "mast"}
    record(SimulatedRadar(STACK[0], np.ones((2, 3)), **options), 5)
    served = start_simulator("--looks", tmp_path / "stack.npy", "--takes", "pulses")
    kept = SensorClient(served.address).describe()
    assert (kept.axes, kept.georeference, kept.units, kept.name) == (axes, place, "mW", "mast")
    assert (kept.template.shape, kept.limits.beam, kept.limits.saturation) == ((2, 3), (4, 1), 90)
    assert (kept.limits.pulse_rate_hz, kept.limits.pulses_per_stage) == (500, 20)
    (tmp_path / "stack.sensor.json").write_text("[{}")
    with pytest.raises(DwellError, match=r"sensor\.json is damaged"):
        start_simulator("--looks", tmp_path / "stack.npy")
