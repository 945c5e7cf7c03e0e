"""A sensor with Doppler or elevation, from `fire` to the list, the run file and the server."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

import dwellctl
from dwell_api import Allocation, Description, Doppler, InputError, wire
from dwellctl import Client, Settings
from dwellctl.engine.loop import Loop
from tests.dwell_api.coherent import AZIMUTH, BINS, CARRIER_HZ, ELEVATION, RANGE, Coherent

MOVER = (20, 0, 13.3, 5)


@pytest.mark.parametrize(
    ("given", "shape"),
    [
        ({"axes": (RANGE,)}, (BINS, 32)),
        ({"axes": (RANGE, AZIMUTH)}, (BINS, 32, 6)),
        ({"axes": (AZIMUTH, RANGE)}, (6, BINS, 32)),
        ({"axes": (RANGE, AZIMUTH, ELEVATION)}, (BINS, 32, 6, 3)),
        ({"axes": (), "shape": (BINS,)}, (BINS, 32)),
        ({"axes": (), "shape": (6, BINS), "limits": {"beam": (1, BINS)}}, (6, BINS, 32)),
        ({"axes": (), "shape": (BINS, 6, 3)}, (BINS, 32, 6, 3)),
    ],
)
def test_a_mover_under_clutter_is_listed_in_any_layout(given, shape):
    sensor = Coherent([MOVER], **given)
    result = dwellctl.run(sensor, Settings(pulses=128))
    (target,) = result.detections
    assert target.velocity_mps == pytest.approx(13.3, abs=0.25)
    assert (target.column if shape[0] == 6 else target.row) == pytest.approx(20, abs=0.2)
    assert target.range_m == (pytest.approx(2000, abs=20) if given["axes"] else None)
    assert target.brightness == pytest.approx(10**0.5, rel=0.4)
    assert result.image.shape == shape and not result.summary.warnings
    fired = [pulses for _, pulses in sensor.calls]
    assert not np.any(np.mod(fired, 32))
    assert sum(fired) == result.summary.pulses_total == result.pulses.sum() / (BINS * 32)
    assert sum(fired) == 128 * np.prod(shape) / (BINS * 32)
    assert "-31.9 to +31.9 m/s" in (notes := " ".join(result.summary.notes))
    assert "blind band is -4.98 to +4.98 m/s" in notes


def test_the_other_sign_turns_the_velocity_round():
    sensor = Coherent([MOVER], doppler=Doppler(33, CARRIER_HZ, sign=-1))
    (target,) = dwellctl.run(sensor, Settings()).detections
    assert target.velocity_mps == pytest.approx(-13.3, abs=0.25)


@pytest.mark.parametrize("doppler", [Doppler(32, CARRIER_HZ), None])
def test_a_target_between_rows_is_one_and_the_scans_edges_stay_apart(doppler):
    corners = [(40, 2, -9, 20), (40, 3, -9, 20), (50, 1, 9, 20), (50, 16, 9, 20)]
    axes = RANGE, AZIMUTH, ELEVATION
    sensor = Coherent([(20, 6, 13, 20), (20, 7, 13, 20), *corners], axes, doppler=doppler)
    sensor.ground *= doppler is not None
    found = dwellctl.run(sensor, Settings(policy="auto", pulses=128)).detections
    places = sorted((round(t.range_m), round(t.azimuth_deg), round(t.elevation_deg)) for t in found)
    assert places == [(2000, 10, 2), (4000, 0, 5), (4000, 5, 1), (5000, 0, 3), (5000, 25, 3)]


def test_error_bars_count_looks():
    result = dwellctl.run(Coherent(), Settings(policy="uniform", pulses=256, stages=2))
    noise = np.s_[:, :8]
    stated = np.mean(result.standard_error[noise]) / np.mean(result.image[noise])
    assert stated == pytest.approx(8**-0.5, rel=0.1) and (result.pulses == 256).all()
    assert np.std(result.image[noise]) / np.mean(result.image[noise]) == pytest.approx(stated, 0.1)


def test_limits_and_a_users_policy_count_real_pulses():
    states, closed = [], np.zeros((BINS, 6), bool)
    closed[0, 5], blind = True, np.arange(BINS)[:, None].repeat(6, 1) < 4

    def rule(state):
        states.append(state)
        return np.full(6, 200)

    limits = {"burst": 48, "cell_pulses_per_run": 300, "forbidden": closed}
    sensor = Coherent([MOVER], limits=limits, no_data=blind)
    result = dwellctl.run(sensor, Settings(policy=rule, pulses=288, stages=2))
    assert [state.pulses_left for state in states] == [1440, 480]
    assert states[1].pulses.tolist() == [192] * 5 + [0]
    assert states[1].means.shape == (6, BINS * 32)
    assert result.pulses[4, 0].tolist() == [288] * 5 + [0] and not result.pulses[:4].any()
    assert np.isnan(result.image[:4]).all() and len(result.detections) == 1


def test_counts_travel_and_are_stored_one_a_beam(tmp_path):
    sensor = Coherent([MOVER], (RANGE, AZIMUTH, ELEVATION))
    allocation = Loop(sensor.description, Settings()).ask()
    _, chunk = parts = list(wire.encode_allocation(allocation))
    assert list(chunk.shape) == [1, 1, 6, 3]
    again = wire.decode_allocation(parts, sensor.description.shape)
    np.testing.assert_array_equal(again.pulses, allocation.pulses)
    result = dwellctl.run(sensor, Settings(), run_file=tmp_path / "run.sqlite")
    with closing(sqlite3.connect(tmp_path / "run.sqlite")) as file:
        query = "SELECT DISTINCT cells FROM chunks WHERE name LIKE '%pulses'"
        assert file.execute(query).fetchall() == [(18,)]
    replayed = dwellctl.replay(tmp_path / "run.sqlite")
    np.testing.assert_array_equal(replayed.image, result.image)
    assert replayed.detections == result.detections


def test_a_broken_interval_is_paid_for_and_its_rest_is_fired_later():
    sensor = Coherent([MOVER])
    sensor.spoil = lambda iq, beam: iq[:40] if beam == 3 else iq
    loop = Loop(sensor.description, Settings(policy="uniform", pulses=128, stages=1))
    loop.tell(returns := sensor.acquire(allocation := loop.ask()))
    assert loop.spent == 5 * 128 + 40 and loop.pulses()[0, 0].tolist()[2:4] == [128, 32]
    assert loop.adopt_remainder(allocation, returns)
    _, chunk = wire.encode_allocation(loop.ask())
    assert (list(chunk.shape), loop.ask().total) == ([1, 1, 6], 64)


@pytest.mark.parametrize("axes", [(RANGE,), (RANGE, AZIMUTH, ELEVATION)])
@pytest.mark.slow
def test_check_sensor_passes_it(axes):
    checked = dwellctl.check_sensor(Coherent([MOVER], axes, pulses=16))
    assert str(checked) == "every rule passed"


@pytest.mark.slow
def test_a_served_controller_runs_it_by_name_and_dialled_in(start_controller):
    sensor = Coherent([MOVER], (RANGE, AZIMUTH, ELEVATION))
    with sensor.start() as server:
        controller = start_controller("--sensor", f"mast={server.address}")
        with Client(controller.address, timeout_s=60) as client:
            settings = Settings(prior_map=np.full((BINS, 6, 3), 1e-3))  # It has no velocities.
            result = client.result(client.wait(client.start("mast", settings).run_id).run_id)
    assert result.image.shape == (BINS, 32, 6, 3)
    for (target,) in (result.detections, sensor.dial_in(controller.address).detections()):
        assert (target.velocity_mps, target.elevation_deg) == pytest.approx((13.3, 1), abs=0.25)


def test_interference_is_mended_without_breaking_an_interval():
    def jam(iq, beam):
        iq[10::32] += 100 * sensor.gaussian(1, BINS)
        iq[20::32, 20] += 300
        return iq

    sensor = Coherent([(20, 0, 13.3, 0)])
    sensor.spoil = jam
    result = dwellctl.run(sensor, Settings(pulses=128))
    (target,) = result.detections
    assert target.snr_db == pytest.approx(12, abs=1.5)
    assert "24 stray samples and 24 jammed pulses" in " ".join(result.summary.notes)


@pytest.mark.parametrize("jumps", [lambda n: np.arange(n) ** 2.5, lambda n: np.arange(n) // 20 * 2])
def test_a_magnetron_or_a_gap_is_named(jumps):
    sensor = Coherent()
    sensor.spoil = lambda iq, beam: iq * np.exp(1j * jumps(len(iq)))[:, None]
    result = dwellctl.run(sensor, Settings())
    assert "jump in phase" in result.summary.warnings[0] and not result.summary.errors_trusted


@pytest.mark.parametrize("rail", [10, 110, 400])
def test_clutter_that_clips_in_most_cells_or_in_a_few_is_named(rail):
    sensor = Coherent()
    sensor.spoil = lambda iq, _: np.int16(50 * np.stack([iq.real, iq.imag], -1).clip(-rail, rail))
    pulses = np.full(sensor.description.shape, 64)
    fault = sensor.acquire(Allocation(run_id="r", stage=1, total=384, pulses=pulses)).fault
    assert ("clips" in fault) == (rail < 400)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [(lambda iq, _: np.abs(iq) ** 2, "complex I/Q, not power"), (lambda iq, _: iq.T, "transpose")],
)
def test_power_or_fast_time_first_is_refused(spoil, words):
    sensor = Coherent()
    sensor.spoil = spoil
    pulses = np.full(sensor.description.shape, 32)
    with pytest.raises(InputError, match=words):
        sensor.acquire(Allocation(run_id="r", stage=1, total=192, pulses=pulses))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Coherent(limits={"pulse_rate_hz": None}), "needs the pulse rate"),
        (lambda: Coherent(limits={"beam": (BINS, 2)}), "it is all ranges"),
        (lambda: Coherent(limits={"cell_pulses_per_stage": 16}), "a burst of 32 passes"),
        (lambda: Coherent(doppler=32), "give Doppler"),
        (lambda: Coherent(doppler=None, pulses_per_look=4), "makes its own looks"),
        (lambda: Doppler(32, 9.4), "give hertz"),
        (lambda: Doppler(32, 9.4e9, 0), "give 1 or -1"),
        (lambda: Doppler(2.5, 9.4e9), "give 8 to"),
        (lambda: dwellctl.run(Coherent(), Settings(pulses=8)), "at least --pulses 32"),
        (lambda: dwellctl.run(Coherent(), Settings(seconds=0.04)), "at least --seconds 0.048"),
        (lambda: dwellctl.run(Coherent(), Settings(policy="ds")), "ds is for a grid of two axes"),
        (lambda: dwellctl.run(Coherent(), Settings(target_size=(2, 2))), "targets are points"),
        (lambda: wire.check_description(Description(shape=(4, 4, 4))), "an Axis for each"),
        (lambda: wire.check_description(Description(shape=(4,), pulses_per_look=0)), "from 1"),
    ],
)
def test_a_mistake_is_named(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_the_least_time_that_is_named_lights_every_beam():
    sensor = Coherent(limits={"beam_move_s": 0.002})
    with pytest.raises(InputError) as refusal:
        dwellctl.run(sensor, Settings(seconds=0.06))
    least = float(str(refusal.value).split()[-1])
    assert dwellctl.run(sensor, Settings(seconds=least)).pulses.all()


def test_a_prior_map_may_leave_velocity_out():
    chances = np.full((BINS, 6), 1e-3) * (np.arange(6) < 4)
    result = dwellctl.run(Coherent(), Settings(prior_map=chances))
    assert (result.pulses[0, 0] > 0).tolist() == [True] * 4 + [False] * 2
