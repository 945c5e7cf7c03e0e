"""Movers are listed, and clutter is not, whatever its spectrum."""

import numpy as np
import pytest

from dwell_api import BeamSensor, Description, Doppler, Limits
from dwellctl import Settings
from dwellctl.engine.loop import Loop
from tests.dwell_api.coherent import BINS, FASTEST, RATE_HZ, WAVELENGTH, Coherent

RNG = np.random.default_rng(0)
#: Each range bin's power over the noise, the mean velocity, and the spread.
CLUTTER = {
    "wind": (np.full(BINS, 3000), 0, 1.5),
    "trees": (np.where(np.arange(BINS) % 17 == 3, 3e4, 0), 0, 1),
    "rain": (np.where(np.arange(BINS) > 25, 100, 0), 11, 2),
    "spiky sea": (100 * RNG.gamma(0.5, 2, BINS), 7, 1),
    "a jammer": (np.full(BINS, 3), 0, 100),
}


def scan(sensor, looks=4, **settings):
    pulses = looks * sensor.description.pulses_per_look
    loop = Loop(sensor.description, Settings(pulses=pulses, **settings))
    while not loop.done:
        loop.tell(sensor.acquire(loop.ask()))
    return loop


def velocities(sensor, looks=4):
    return sorted(each.velocity_mps for each in scan(sensor, looks).detections())


@pytest.mark.parametrize("name", CLUTTER)
def test_clutter_is_background_and_hides_no_mover_beside_it(name):
    power, mean, spread = CLUTTER[name]
    sensor = Coherent([(37, 2, -15.2, 6)])

    def spoil(iq, beam):
        speeds = sensor.rng.normal(mean, spread, 200)
        tones = np.exp(-4j * np.pi * np.outer(np.arange(len(iq)), speeds) / WAVELENGTH / RATE_HZ)
        return iq + (beam < 4) * tones @ sensor.gaussian(200, BINS) * np.sqrt(power / 200)

    sensor.spoil = spoil
    assert velocities(sensor) == pytest.approx([-15.2], abs=0.3)


@pytest.mark.parametrize("pulses", [16, 32, 128])
@pytest.mark.parametrize(
    "movers",
    [
        [(30, 1, 0.98 * FASTEST, 10)],
        [(30, 1, -15, 20), (30, 1, 15, 6)],
        [(30, 1, 21, 55)],
        [(cell, 1, 17, 10) for cell in range(5, 60, 9)],
    ],
    ids=["at the seam", "two in a cell", "sidelobes", "a convoy"],
)
def test_each_mover_is_listed_once(movers, pulses):
    found = velocities(Coherent(movers, pulses=pulses))
    assert found == pytest.approx([each[2] for each in movers], abs=2 * FASTEST / pulses / 8)


def test_rounding_is_not_listed_in_a_mock_with_no_noise():
    sensor = Coherent([(20, 2, 13.3, 10)])
    sensor.gaussian = lambda *shape: np.zeros(shape, complex)
    assert velocities(sensor) == pytest.approx([13.3], abs=0.1)


@pytest.mark.slow
def test_moving_the_pulses_lists_more_weak_movers():
    def listed(policy):
        sensors = (Coherent([(30, seed % 6, 14, -8)], seed=seed) for seed in range(120))
        return sum(len(scan(sensor, policy=policy).detections()) for sensor in sensors)

    assert listed("auto") > listed("uniform") + 15


def test_steady_clutter_and_rain_raise_no_doubt():
    for seed in range(10):
        sensor = Coherent([(30, 1, 14, 10)], seed=seed)
        sensor.spoil = lambda iq, beam, s=sensor: iq + (beam == 4) * 8 * s.gaussian(*iq.shape)
        assert not scan(sensor).warnings()


class Recorded(BeamSensor):
    def __init__(self, iq, pulses):
        description = Description(shape=iq.shape[1:], limits=Limits(pulse_rate_hz=1 / 184e-6))
        super().__init__(description, doppler=Doppler(pulses, 77.42e9))
        self.rest = iq

    def fire(self, beam, pulses):
        train, self.rest = np.split(self.rest, [pulses])
        return train


@pytest.mark.parametrize("pulses", [64, 128])
def test_two_real_movers_have_opposite_signs_and_no_still_echo_is_listed(test_data, pulses):
    found = scan(Recorded(np.load(test_data / "movers/two_movers.npy"), pulses), 128 // pulses)
    movers = [each.velocity_mps for each in found.detections() if abs(each.row - 60) < 2]
    assert sorted(movers) == pytest.approx([-0.6, 0.65], abs=0.15)
    assert all(abs(each.velocity_mps) > 0.3 for each in found.detections())


def test_real_reflectors_are_not_listed(test_data):
    assert not scan(
        Recorded(np.load(test_data / "movers/three_reflectors.npy"), 32), 32
    ).detections()
