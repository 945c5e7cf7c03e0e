"""A search radar with two moving ships. Run it as: python moving_sensor.py [HOST:PORT]"""

import sys
import time

import numpy as np

from dwell_api import Axis, BeamSensor, Description, Limits

RANGES, AZIMUTHS = 30.0 * np.arange(20, 116), np.arange(0, 360, 5)
#: Each ship's power over noise, and its place and velocity in metres north + 1j * east.
SHIPS = ((100, 2000 - 100j, 12j), (6, -900 + 1500j, 8 - 5j))


class MyRadar(BeamSensor):
    def __init__(self) -> None:
        axes = Axis("range", "m", RANGES), Axis("azimuth", "deg", AZIMUTHS)
        super().__init__(Description(shape=(96, 72), axes=axes, limits=Limits(pulse_rate_hz=4000)))
        self.rng, self.began = np.random.default_rng(0), time.monotonic()

    def fire(self, beam: int, pulses: int) -> np.ndarray:
        """Your hardware goes here: point, fire, and give power or I/Q as pulses x range bins."""
        time.sleep(pulses / 4000)
        power = np.ones(96)
        for strength, place, velocity in SHIPS:
            place += velocity * ((time.monotonic() - self.began) % 120)
            off_beam = (np.angle(place, deg=True) - AZIMUTHS[beam] + 180) % 360 - 180
            power += strength * np.exp(-((off_beam / 4) ** 2) - ((RANGES - abs(place)) / 25) ** 2)
        return self.rng.exponential(power, (pulses, 96))


if __name__ == "__main__":
    MyRadar().serve(sys.argv[1] if sys.argv[1:] else "127.0.0.1:50051")
