"""What the kit cuts before it averages, and what it must leave."""

from dataclasses import replace

import numpy as np
import pytest

from dwell_api import wire
from tests.dwell_api.bench import serving, stage
from tests.dwell_api.receivers import BEAMS, BINS, SOUND, Scanner, interfered
from tests.dwell_api.test_beam_sensor import Radar, fire
from tests.uncertainty.receivers import run


def averaged(train, **limits):
    """The returns of one beam whose pulses are `train`."""
    return fire(Radar(lambda *_: train, train.shape[1:], **limits), len(train))


@pytest.mark.parametrize("pulses", [2, 3, 6, 16, 100])
@pytest.mark.parametrize("name", SOUND)
@pytest.mark.slow
def test_clean_returns_keep_their_means(name, pulses):
    cut, whole = (fire(Scanner(SOUND[name], cut_interference=on), pulses) for on in (True, False))
    assert (cut.cut_samples, cut.cut_pulses) == (0, 0)
    np.testing.assert_array_equal(cut.means, whole.means)


@pytest.mark.parametrize("unit", [1e-15, 1, 1e12])
@pytest.mark.parametrize("pulses", [4, 6, 16, 200])
def test_a_stray_sample_and_a_jammed_pulse_are_left_out_and_counted(pulses, unit):
    clean = unit * np.random.default_rng(pulses).exponential(size=(pulses, 128))
    clean[:, 50] *= 20
    train = clean.copy()
    train[1] += 300 * unit
    train[2, 7:10] += 2000 * unit
    returns = averaged(train)
    assert (returns.cut_samples, returns.cut_pulses) == (3, 1)
    assert np.all(returns.pulses == pulses)
    expected = np.delete(clean, 1, axis=0).mean(axis=0)
    expected[7:10] = np.delete(clean, [1, 2], axis=0).mean(axis=0)[7:10]
    np.testing.assert_allclose(returns.means, expected)


def test_the_one_pulse_that_jamming_leaves_does_not_look_steady():
    train = np.random.default_rng(0).exponential(size=(2, 128)) * [[1], [300]]
    returns = averaged(train)
    np.testing.assert_allclose([returns.means, returns.deviations], [train[0]] * 2, rtol=1e-6)


def test_a_jammed_single_pulse_is_replaced_once_by_the_beams_means():
    pulses = np.random.default_rng(0).exponential(size=(3, 1, 128)) * [[[1]], [[300]], [[300]]]
    radar = Radar(lambda *_: pulses[len(radar.calls) - 1], (128,))
    stages = [fire(radar, 1) for _ in pulses]
    assert [each.cut_pulses for each in stages] == [0, 1, 0]
    np.testing.assert_allclose([each.means for each in stages], pulses[[0, 0, 2], 0])


@pytest.mark.parametrize("pulses", [1, 2])
def test_a_short_dwell_is_judged_by_the_beams_means_and_a_new_target_passes_next_time(pulses):
    rng = np.random.default_rng(0)
    trains = [rng.exponential(size=(count, 128)) for count in (6, pulses, pulses)]
    trains[1][0, 40] = trains[2][0, 40] = 1000
    radar = Radar(lambda *_: trains[len(radar.calls) - 1], (128,))
    _, stray, again = (fire(radar, len(train)) for train in trains)
    assert (stray.cut_samples, again.cut_samples) == (1, 0) and stray.means[40] < 5
    np.testing.assert_allclose(np.delete(stray.means, 40), np.delete(trains[1].mean(axis=0), 40))


def test_a_lone_fluctuating_target_keeps_its_mean_in_the_shortest_dwells():
    powers = np.random.default_rng(0).exponential(size=(1500, 3, 32))
    powers[..., 9] *= 1000
    returns = fire(Radar(lambda beam, _: powers[beam], (32, 1500)), 3)
    assert returns.means[9].mean() == pytest.approx(powers[..., 9].mean(), rel=0.005)


@pytest.mark.parametrize("name", ["mmwave", "reflector", "lake"])
def test_real_pulses_keep_their_means(name, test_data):
    looks = np.load(test_data / "recordings" / f"{name}.npy")[:112, :128]
    for pulses in (4, 16):
        trains = looks.reshape(-1, pulses, *looks.shape[1:]).transpose(0, 3, 1, 2)
        trains = trains.reshape(-1, *trains.shape[2:])[:400]
        radar = Radar(lambda beam, _, each=trains: each[beam], (trains.shape[2], len(trains)))
        shares = fire(radar, pulses).means.T / trains.mean(axis=1)
        assert shares.mean() > 0.999


def test_a_run_says_how_many_were_cut_unless_the_sensor_turns_that_off():
    on, off = (
        run(Scanner(interfered, cut_interference=cuts), policy="uniform", pulses=40)
        for cuts in (True, False)
    )
    assert any("jammed pulses as interference" in note for note in on.notes())
    assert not any("interference" in note for note in off.notes())
    assert np.median(on.image()) == pytest.approx(1, rel=0.03) and np.median(off.image()) > 3


@pytest.mark.parametrize("raw", [False, True])
def test_the_counts_cross_the_wire_and_a_raw_stage_is_not_cut(raw):
    allocation = replace(stage(pulses=16, shape=(BINS, BEAMS)), raw=raw)
    with serving(Scanner(interfered)) as caller:
        caller.reserve()
        returns = caller.acquire(allocation)
        again = caller.acquire(replace(allocation, raw=not raw))
    assert (returns.cut_samples > 0, returns.cut_pulses > 0) == (not raw, not raw)
    np.testing.assert_array_equal(returns.means, again.means)


def test_a_controller_that_could_not_report_cuts_gets_none():
    parts = list(wire.encode_allocation(stage(pulses=1, shape=(2, 2))))
    parts[0].ClearField("allows_cuts")
    assert wire.decode_allocation(parts, (2, 2)).raw


def test_a_mock_with_no_noise_has_no_fault_in_its_pulses():
    assert not fire(Scanner(lambda _, iq: iq / np.abs(iq) * np.arange(BINS)), 8).fault
