"""A search radar, pulse by pulse, with a choice of faulty receivers and of odd but sound ones."""

import numpy as np
from scipy.signal import lfilter

from dwell_api import BeamSensor, Description, Limits

BINS, BEAMS = 96, 24


class Scanner(BeamSensor):
    """Swerling II targets of 30 and 15 dB over noise at 1, seen through `receiver(self, iq)`."""

    def __init__(self, receiver=lambda _, iq: iq, seed=0, limits=None, **options):
        super().__init__(Description(shape=(BINS, BEAMS), limits=limits or Limits()), **options)
        self.receiver, self.rng, self.beam = receiver, np.random.default_rng(seed), 0
        self.scene = np.ones((BINS, BEAMS))
        self.scene[19, 5], self.scene[59, 17] = 1000, 30
        self.still = self.voltages(BINS, BEAMS)
        self.buffer = self.voltages(4, BINS)

    def voltages(self, *shape):
        return self.rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5

    def fire(self, beam, pulses):
        self.beam = beam
        return self.receiver(self, self.voltages(pulses, BINS) * np.sqrt(self.scene[:, beam]))

    def chance(self, share, *shape):
        return self.rng.random(shape) < share


def adc(iq, gain):
    """I and Q as a 16-bit converter gives them."""
    pairs = np.stack([iq.real, iq.imag], axis=-1)
    return np.clip(np.rint(gain * pairs), -32768, 32767).astype(np.int16)


def delayed(radar, iq):
    rows = np.concatenate([radar.buffer, iq])
    radar.buffer = rows[-4:]
    return rows[:-4]


def repeated(radar, iq):
    rows = np.concatenate([radar.buffer, iq])[: len(iq)]
    radar.buffer = iq[-4:]
    return rows


def interfered(radar, iq, strays=2e-4, jammed=0.03):
    jamming = 18 * radar.chance(jammed, len(iq), 1) * radar.voltages(*iq.shape)
    return iq + jamming + 32 * radar.chance(strays, *iq.shape)


def power(iq):
    return np.abs(iq) ** 2


#: Each faulty receiver, and the words that name it.
FAULTY = {
    "log video": (lambda _, iq: np.rint(30 * np.log10(power(iq)) + 80).clip(0, 255), "log video"),
    "fine log video": (lambda _, iq: np.log(power(iq)) / 7 + 3, "log video"),
    "clipped video": (lambda _, iq: np.minimum(power(iq), 255), "saturates"),
    "clipped 8-bit video": (lambda _, iq: np.rint(4 * power(iq)).clip(0, 255), "saturates"),
    "clipped I/Q": (lambda _, iq: adc(iq, 3000), "saturates"),
    "one dead beam": (lambda radar, iq: iq * (radar.beam != 7), "only zeros"),
    "half the beams dead": (lambda radar, iq: iq * (radar.beam % 2), "only zeros"),
    "blank pulses": (lambda radar, iq: iq * radar.chance(0.8, len(iq), 1), "pulses are all zeros"),
    "unsigned": (lambda _, iq: adc(iq, 30).view(np.uint16) @ [1, 1j], "uint16"),
    "unsigned power": (lambda _, iq: power(adc(iq, 30).view(np.uint16) @ [1, 1j]), "uint16"),
    "delayed": (delayed, "stale buffer"),
    "repeated": (repeated, "stale buffer"),
    "agc": (lambda _, iq: iq / np.sqrt(power(iq).mean()), "AGC"),
    "agc, then a converter": (lambda _, iq: adc(iq / np.sqrt(power(iq).mean()), 50), "AGC"),
    "offset": (lambda _, iq: iq + 3 + 3j, "DC offset"),
    "offset binary": (lambda _, iq: adc(iq, 30) @ [1, 1j] + 2048 + 2048j, "DC offset"),
}


def _land(radar):
    """Powers that spread by 8 dB about 25 dB, in the far half of some beams."""
    decibels = 25 + 8 * 2**0.5 * radar.still[:, radar.beam].real
    return 10 ** (decibels / 10) * (np.arange(BINS) >= BINS // 2) * (8 <= radar.beam < 15)


def _slow(radar, iq, correlation):
    voltages = radar.voltages(len(iq) + 200, BINS)
    slow = lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], voltages, axis=0)
    return slow[200:]


def _sidelobes(radar, iq):
    lobes = 3000 * np.sinc((np.arange(BINS) - 40.3) / 1.5) * (radar.beam == 11)
    return iq + radar.voltages(len(iq), 1) * lobes


def _wide(radar):
    return 30 * np.exp(-(((np.arange(BINS) - 70) / 4) ** 2) - ((radar.beam - 10) / 3) ** 2)


SOUND = {
    "plain": lambda _, iq: iq,
    "power": lambda _, iq: 1e-14 * power(iq),
    "16 bits": lambda _, iq: adc(iq, 30),
    "coarse I/Q": lambda _, iq: adc(iq, 1),
    "coarse power": lambda _, iq: np.rint(power(iq)),
    "thresholded": lambda _, iq: power(iq) * (power(iq) > 4),
    "noise taken off": lambda _, iq: np.maximum(power(iq) - 1, 0),
    "blanked bins": lambda _, iq: iq * (np.arange(BINS) > 9),
    "uneven gain": lambda radar, iq: iq * np.geomspace(30, 1, BINS) * (1 + radar.beam % 3),
    "oversampled": lambda _, iq: lfilter(np.hanning(7), 1, iq, axis=1),
    "land": lambda radar, iq: iq + radar.voltages(*iq.shape) * np.sqrt(_land(radar)),
    "still ground": lambda radar, iq: iq + 10 * radar.still[:, radar.beam],
    "still, in one phase": lambda radar, iq: iq + 30 * np.abs(radar.still[:, radar.beam]),
    "leakage": lambda _, iq: adc(iq + 1000 * (np.arange(BINS) < 3), 20),
    "steady target": lambda radar, iq: adc(
        iq + 300 * (np.arange(BINS) == 9) * (radar.beam == 2), 2
    ),
    "sidelobes": _sidelobes,
    "wide target": lambda radar, iq: iq + radar.voltages(*iq.shape) * _wide(radar),
    "slow land": lambda radar, iq: iq + _slow(radar, iq, 0.95) * np.sqrt(_land(radar)),
    "slow wide target": lambda radar, iq: iq + _slow(radar, iq, 0.9)[:, :1] * _wide(radar),
}
