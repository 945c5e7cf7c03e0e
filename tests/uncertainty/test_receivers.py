"""The faults of a search radar's receiver, each by its own name, in a run and in `check_sensor`."""

import numpy as np
import pytest

import dwellctl
from dwell_api import DwellError, InputError, Limits
from tests.conformance.test_check_sensor import check, receiver
from tests.dwell_api.receivers import BEAMS, BINS, FAULTY, SOUND, Scanner, adc, interfered
from tests.dwell_api.test_beam_sensor import Radar, fire
from tests.uncertainty.receivers import run
from tests.uncertainty.test_doubts import doubt

#: Each receiver that is refused at once, its limits, and the words that name it.
REFUSED = {
    "interleaved": (lambda _, iq: adc(iq, 30).reshape(len(iq), -1), None, "interleaved I and Q"),
    "unsigned pairs": (lambda _, iq: adc(iq, 30).view(np.uint16), None, "not uint16"),
    "a row a burst": (lambda _, iq: iq[::4], Limits(burst=4), "one row a burst"),
}


@pytest.mark.parametrize("policy", ["auto", "uniform"])
@pytest.mark.parametrize("name", FAULTY)
def test_a_run_names_a_faulty_receiver(name, policy):
    spoil, words = FAULTY[name]
    assert words in doubt(run(Scanner(spoil), policy=policy, pulses=40))


@pytest.mark.parametrize("name", FAULTY)
def test_the_check_names_a_faulty_receiver(name):
    spoil, words = FAULTY[name]
    outcome = receiver(Scanner(spoil))
    assert outcome.verdict == "fail" and words in outcome.detail + outcome.fix


@pytest.mark.parametrize("name", [*SOUND, "interfered"])
@pytest.mark.slow
def test_a_sound_receiver_is_not_accused(name):
    for seed, policy in enumerate(["auto", "uniform"]):
        loop = run(Scanner(SOUND.get(name, interfered), seed), policy=policy, pulses=16)
        assert not any("broken" in warning for warning in loop.warnings())


@pytest.mark.slow
@pytest.mark.parametrize("name", [*SOUND, "interfered"])
def test_a_sound_receiver_passes_the_check(name):
    assert receiver(Scanner(SOUND.get(name, interfered))).verdict == "pass"


@pytest.mark.parametrize("name", ["two_movers", "three_reflectors"])
@pytest.mark.parametrize("pulses", [2, 8, 32])
def test_real_iq_is_sound_and_whole(name, pulses, test_data):
    iq = np.load(test_data / "movers" / f"{name}.npy")
    dwells = iq.reshape(-1, pulses, iq.shape[1])
    returns = fire(Radar(lambda beam, _: dwells[beam], (iq.shape[1], len(dwells))), pulses)
    assert (returns.fault, returns.cut_samples, returns.cut_pulses) == ("", 0, 0)


@pytest.mark.parametrize("name", REFUSED)
def test_a_return_that_cannot_be_read_is_refused_by_name(name):
    spoil, limits, words = REFUSED[name]
    with pytest.raises(DwellError, match=words):
        dwellctl.run(Scanner(spoil, limits=limits), dwellctl.Settings(policy="auto", pulses=16))
    assert words in str(dwellctl.check_sensor(Scanner(spoil, limits=limits)))


def test_a_row_a_burst_is_refused_even_where_the_rows_make_a_whole_burst():
    with pytest.raises(InputError, match=r"fire\(1, 16\) gave 4 rows"):
        fire(Scanner(lambda _, iq: iq[::4], limits=Limits(burst=4)), 16)


def test_an_abort_may_end_a_burst_midway():
    def stopped(radar, iq):
        radar.aborted.set()
        return iq[:5]

    assert fire(Scanner(stopped, limits=Limits(burst=4)), 8).pulses[0, :2].tolist() == [5, 0]


def test_clipping_that_is_declared_is_marked_and_is_no_fault():
    radar = Scanner(FAULTY["clipped video"][0], limits=Limits(saturation=255))
    loop = run(radar, policy="auto", pulses=16)
    assert loop.clipped()[19, 5] and not any("broken" in warning for warning in loop.warnings())


def test_a_fault_is_forgotten_with_its_run_and_crosses_the_wire_and_the_run_file(tmp_path):
    radar, settings = Scanner(FAULTY["offset"][0]), dwellctl.Settings(policy="auto", pulses=8)
    with radar.start() as server:
        dwellctl.run(server.address, settings, run_file=tmp_path / "run.sqlite")
        radar.receiver = SOUND["plain"]
        assert dwellctl.run(server.address, settings).summary.errors_trusted
    summary = dwellctl.Result.load(tmp_path / "run.sqlite").summary
    assert not summary.errors_trusted and "DC offset" in summary.warnings[0]


def test_the_check_sweeps_within_its_stated_pulses_and_the_limits(capsys):
    forbidden, fired = np.zeros((BINS, BEAMS), bool), np.zeros(BEAMS, int)
    forbidden[:, 3:6] = True

    def counted(radar, iq):
        fired[radar.beam] += len(iq)
        return iq

    limits = Limits(forbidden=forbidden, burst=3, pulses_per_stage=40, cell_pulses_per_stage=13)
    with Scanner(counted, limits=limits).start() as server:
        report, _ = check(capsys, server.address)
    assert report["passed"] and fired.sum() <= report["pulses"]
    assert np.array_equal(fired >= 12, ~forbidden[0])
