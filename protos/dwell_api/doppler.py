"""Doppler processing: from intervals of I/Q to the power at each velocity."""

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dwell_api.errors import InputError
from dwell_api.interference import jammed_intervals, mend_strays, noise_level
from dwell_api.model import Axis, Description, Floats
from dwell_api.rules import check_description

LIGHT_M_S = 299_792_458.0
#: A stray sample lifts every velocity. Noise seldom has its lowest bin over this share of its mean.
_LIFTED = 0.3


@dataclass(frozen=True)
class Doppler:
    """How a `BeamSensor` turns its I/Q into velocities. Give its `Limits.pulse_rate_hz` too.

    Velocity is range rate: positive is away. Under TDM-MIMO the pulse rate is that of one
    transmitter's chirps.

    Attributes:
        pulses: The pulses of one coherent interval, which is one look. It gives as many velocities.
        carrier_hz: The carrier frequency; for FMCW, the middle of the sweep.
        sign: 1 if a receding target's phase falls from pulse to pulse, as in a pulsed radar. -1 if
            it rises, as after most FMCW mixers, or with I and Q swapped. Check it on one mover.
    """

    pulses: int
    carrier_hz: float
    sign: int = 1

    def __post_init__(self) -> None:
        if not (isinstance(self.pulses, Integral) and 8 <= self.pulses < 2**16):
            raise InputError(f"Doppler's pulses is {self.pulses!r}: give 8 to 65535, such as 32")
        if not (isinstance(self.carrier_hz, Real) and 1e3 <= self.carrier_hz < math.inf):
            raise InputError(f"carrier_hz is {self.carrier_hz!r}: give hertz, such as 9.4e9")
        if self.sign not in (1, -1):
            raise InputError(f"Doppler's sign is {self.sign!r}: give 1 or -1")


def with_velocities(description: Description, doppler: Doppler) -> Description:
    """A description that has a range axis, with a velocity axis put after that."""
    limits, kinds = description.limits, [axis.kind for axis in description.axes]
    if not isinstance(doppler, Doppler):
        raise InputError(f"doppler is {doppler!r}: give Doppler(pulses, carrier_hz)")
    if limits.pulse_rate_hz is None:
        raise InputError(
            "Doppler needs the pulse rate: declare Limits(pulse_rate_hz=...); under TDM-MIMO, the "
            "chirp rate over the number of transmitters"
        )
    if "velocity" in kinds or description.pulses_per_look not in (1, doppler.pulses):
        raise InputError("Doppler adds the velocity axis, and sets pulses_per_look: leave them out")
    if description.signed:
        raise InputError("Doppler turns I/Q into power, which is never negative: leave signed out")
    count, at = int(doppler.pulses), kinds.index("range") + 1
    step = LIGHT_M_S / doppler.carrier_hz * limits.pulse_rate_hz / (2 * count)
    axis = Axis("velocity", "m/s", (np.arange(count) - count // 2) * step)

    def widened(mask: Any) -> Any:
        return None if mask is None else np.expand_dims(mask, at).repeat(count, at)

    description = replace(
        description,
        shape=(*description.shape[:at], count, *description.shape[at:]),
        axes=(*description.axes[:at], axis, *description.axes[at:]),
        limits=replace(limits, forbidden=widened(limits.forbidden)),
        no_data=widened(description.no_data),
        pulses_per_look=count,
    )
    check_description(description)
    return description


class FilterBank:
    """A Hann window and an FFT, scaled so that a steady echo keeps its power.

    The window is the periodic one, so a still echo leaks into one bin on each side and no further,
    however strong it is. A mover's sidelobes fall steadily, by 18 dB an octave.
    """

    def __init__(self, doppler: Doppler) -> None:
        self._pulses, self._sign = doppler.pulses, doppler.sign
        turns = np.arange(doppler.pulses)[:, None] / doppler.pulses
        # This shift puts the velocities in rising order.
        shift = np.exp(-2j * np.pi * doppler.sign * (doppler.pulses // 2) * turns)
        self._window = ((1 - np.cos(2 * np.pi * turns)) * shift).astype(np.complex64)

    def powers(self, samples: NDArray[Any], *, cuts: bool) -> tuple[Floats, int, int]:
        """Looks x velocities x range bins, of the whole intervals in pulses x range bins.

        Then the stray samples and the jammed pulses that were mended first, if it `cuts`.
        """
        count, bins = self._pulses, samples.shape[1]
        trains = samples[: len(samples) // count * count].reshape(-1, count, bins)
        powers = self._transform(trains)
        if not (cuts and powers.size):
            return powers, 0, 0
        lifted = powers.min(axis=1) > _LIFTED * noise_level(powers[0])
        looks, cells = np.nonzero(lifted | jammed_intervals(trains)[:, None])
        if not cells.size:
            return powers, 0, 0
        mended, strays = mend_strays(trains[looks, :, cells].T)
        powers[looks, :, cells] = self._transform(mended[None])[0].T
        pulses, which = np.nonzero(strays)
        each = np.bincount(looks[which] * count + pulses)
        jammed = each > max(bins / 2, 1)
        return powers, int(each[~jammed].sum()), int(jammed.sum())

    def _transform(self, trains: NDArray[Any]) -> Floats:
        windowed = np.multiply(trains, self._window, dtype=np.complex64)
        if self._sign > 0:
            spectra = np.fft.ifft(windowed, axis=1)
        else:
            spectra = np.fft.fft(windowed, axis=1, norm="forward")
        return np.square(spectra.real) + np.square(spectra.imag)
