"""A coherent radar written as a user would, with no part of the simulator."""

import numpy as np

from dwell_api import Axis, BeamSensor, Description, Doppler, Limits

CARRIER_HZ, RATE_HZ, BINS = 9.4e9, 4000.0, 64
WAVELENGTH = 299_792_458 / CARRIER_HZ
FASTEST = WAVELENGTH * RATE_HZ / 4
RANGE = Axis("range", "m", 100.0 * np.arange(BINS))
AZIMUTH = Axis("azimuth", "deg", 5.0 * np.arange(6))
ELEVATION = Axis("elevation", "deg", [1.0, 3.0, 5.0])


class Coherent(BeamSensor):
    """Still clutter of 35 dB in every cell, and `movers` of (bin, beam, m/s, dB a pulse)."""

    def __init__(self, movers=(), axes=(RANGE, AZIMUTH), pulses=32, seed=0, limits=None, **fields):
        self.movers, self.rng, self.calls = movers, np.random.default_rng(seed), []
        self.ground = 56 * self.gaussian(64, BINS)
        doppler = fields.pop("doppler", Doppler(pulses, CARRIER_HZ))
        fields = {"shape": tuple(len(axis.values) for axis in axes)} | fields
        limits = Limits(**{"pulse_rate_hz": RATE_HZ} | (limits or {}))
        super().__init__(Description(axes=axes, limits=limits, **fields), doppler=doppler)

    def gaussian(self, *shape):
        return self.rng.normal(size=(*shape, 2)).view(complex)[..., 0] / 2**0.5

    def fire(self, beam, pulses):
        self.calls.append((beam, pulses))
        iq, seconds = self.gaussian(pulses, BINS) + self.ground[beam], np.arange(pulses) / RATE_HZ
        for cell, at, speed, snr_db in self.movers:
            turns = self.rng.random() - 2 * speed * seconds / WAVELENGTH
            iq[:, cell] += (at == beam) * 10 ** (snr_db / 20) * np.exp(2j * np.pi * turns)
        return self.spoil(iq, beam)

    def spoil(self, iq, beam):
        return iq
