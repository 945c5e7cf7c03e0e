"""Names the faults of a receiver that show only in its raw pulses, which the controller never sees.

A fault is one line: what was seen, a colon, and what to do. Pulses are rows, and cells columns.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dwell_api.model import Mask
from dwell_api.scatter import Doubles, power_of

#: Faults of the whole receiver are judged on a run's first beams, by this many pulses and cells.
_BEAMS, _PULSES, _CELLS = 8, 16, 128
#: The first calls whose mean powers are compared, and the brightest samples that are kept.
_CALLS, _BRIGHTEST = 16, 1024
#: Those have this share of the largest power. With I or Q at full scale, a sample has half.
_NEAR_TOP = 0.3
#: A pulse that has so many cells above zero is not all zeros the next time by chance.
_FILLED = 16
#: The log-odds against chance that a fault needs.
_SURPRISE = 8.0
#: Over the noise, a cell is bright from the first of these, and dark up to the second.
_BRIGHT, _DARK = 10.0, 3.0

_BLANK = (
    "some pulses are all zeros, which lowers every mean: find where the driver drops them, and "
    "return only the rows that were filled"
)
_WRAPPED = (
    "the samples gather at zero and at full scale, as when signed I and Q are read as unsigned: "
    "read them as signed, such as int16 and not uint16"
)
_STALE = (
    "a call's first pulses belong to the call before, as from a stale buffer or an antenna that is "
    "still moving: flush the buffer, and let the antenna settle, before firing"
)
_LEVELLED = (
    "every call has the same mean power, as under automatic gain control (AGC) or normalising: "
    "fix the gain, or undo it in the driver"
)
_OFFSET = (
    "I and Q have a DC offset, the same at every range, which adds to each cell's power: subtract "
    "it, or the converter's mid-scale"
)
_INCOHERENT = (
    "steady echoes jump in phase within an interval, as from a magnetron or a gap in the train, "
    "which spreads clutter over every velocity: return one unbroken, coherent train from each "
    "call, or leave Doppler out"
)
_LOGARITHMIC = (
    "the pulses have a long tail downwards, as log video or decibels do and power does not: "
    "convert each sample to linear power, 10 ** (dB / 10)"
)


class PulseWatch:
    """Follows the calls of one run, keeping little of each. `clips` if saturation is declared.

    A `coherent` radar's clutter is steady by nature, and its offset lies at zero velocity.
    """

    def __init__(self, *, clips: bool, coherent: bool = False) -> None:
        self._clips, self._coherent = clips, coherent
        self._jumps: list[Mask] = []
        self._fault, self._news, self._ties, self._usual = "", False, 1.0, 0.0
        self._trains: dict[int, NDArray[Any]] = {}
        self._calls: tuple[list[tuple[float, float]], ...] = [], []
        self._blank: set[int] = set()
        self._filled: set[int] = set()
        self._top, self._brightest = 0.0, list[NDArray[Any]]()
        self._beam, self._last = -1, np.empty((0, 0))
        self._suspects, self._lag = 0, 0.0

    def add(self, beam: int, samples: NDArray[Any], powers: Doubles, peaks: Doubles) -> None:
        """Take what one call returned: I/Q or power, its power, and each pulse's largest."""
        if 0 in (listed := peaks.tolist()):
            self._blank.add(beam)
        if beam not in self._filled and np.count_nonzero(powers[peaks.argmax()]) >= _FILLED:
            self._filled.add(beam)
        train = self._trains.get(beam)
        if len(self._trains) < _BEAMS if train is None else len(train) < _PULSES:
            some = samples[:_PULSES, :: -(-samples.shape[1] // _CELLS)].astype(
                np.result_type(samples, float)
            )
            self._trains[beam] = some if train is None else np.concatenate([train, some])
            self._news |= train is None or len(train) < _PULSES // 2
        calls = self._calls[len(powers) > 1]
        if len(calls) < _CALLS and not self._coherent and (mean := float(powers.mean())) > 0:
            # One pulse shows no scatter, and is allowed only that of rounding.
            steps = (powers[len(powers) // 2] - powers[0]) / mean
            variance = float(steps @ steps) / (2 * steps.size * powers.size)
            calls.append((mean, mean * max(math.sqrt(variance), 2e-5)))
        if (peak := max(listed)) > _NEAR_TOP * self._top and not (self._clips or self._fault):
            self._top = max(self._top, peak)
            self._brightest.append(
                samples.flat[np.flatnonzero(powers > _NEAR_TOP * self._top)[:_BRIGHTEST]]
            )

    def add_intervals(self, beam: int, samples: NDArray[Any], pulses: int) -> None:
        """Take a call's whole intervals. After the first calls, a few pulses of each must do."""
        if len(self._jumps) < _BEAMS:
            self._jumps.append(_phase_jumps(samples[:pulses]))
        else:
            samples = samples[:: len(samples) // 4]
        powers = power_of(samples)
        if np.isfinite(peaks := powers.max(axis=1)).all():
            self.add(beam, samples, powers, peaks)

    def follow(self, beam: int, powers: Doubles, noise: float) -> None:
        """Look in a call's unjammed pulses for those of the call before."""
        last, moved = self._last, beam != self._beam
        self._beam, self._last = beam, powers[-_PULSES:].copy()
        if last.shape[1] != powers.shape[1]:
            return
        middle = powers.shape[1] // 2
        if powers.item(middle) in last[:, middle].tolist():
            same = (last == powers[0]).all(axis=1)
            if same.any() and not same.all() and np.unique(powers[0]).size >= _FILLED:
                self._lag = math.inf
        if not moved or len(powers) < 2:
            return
        # A target that the last beam held, and that leaves this one after its first few pulses.
        cells = (last[-1] > _BRIGHT * noise).nonzero()[0]
        self._suspects += cells.size
        if cells.size and (cells := cells[powers[0, cells] > _BRIGHT * noise]).size:
            sums = np.cumsum(powers[: 4 * _PULSES, cells], axis=0)
            early = np.arange(1, len(sums))[:, None]
            late = len(sums) - early
            heads, tails = sums[:-1] / early, np.maximum((sums[-1] - sums[:-1]) / late, noise)
            # Pulses may be correlated, so no tail counts for more than four looks.
            looks = np.minimum(late, 4)
            surprise = looks * np.log1p(heads / (looks * tails))
            self._lag = max(self._lag, surprise.max(where=tails < _DARK * noise, initial=0))

    def fault(self) -> str:
        """The first fault that the run has shown, or "". Any other may only follow from it."""
        if not self._fault and self._trains:
            self._fault = (
                (_BLANK if self._blank & self._filled else "")
                or (self._of_trains() if self._news else "")
                or (_STALE if self._lag > _SURPRISE + math.log(self._suspects + 1) else "")
                or self._of_gain()
                or self._of_ceiling()
            )
        return self._fault

    def _of_trains(self) -> str:
        self._news, trains = False, list(self._trains.values())
        samples = np.concatenate([train.ravel() for train in trains])
        steps = np.concatenate([(train[1:] - train[:-1]).ravel() for train in trains])
        # Where nothing varies, as in a mock with no noise, ties and constants say nothing.
        # Nor do those of coherent clutter that clips, which stays on the rail.
        sizes = np.abs(np.concatenate([train[1:].real for train in trains], axis=None))
        if (free := (sizes < 0.99 * sizes.max(initial=0)) | (not self._coherent)).any():
            pairs = [np.isclose(each[1:], each[:-1], 1e-6, 0) for each in map(power_of, trains)]
            alone = np.mean(steps.real[free] == 0)
            self._ties = float(max(np.concatenate(pairs, axis=None)[free].mean(), alone))
        self._usual = float(np.median(powers := power_of(samples)))
        if _is_wrapped(powers):
            return _WRAPPED
        if self._coherent:
            jumps = np.concatenate(self._jumps)
            return _INCOHERENT if jumps.sum() > max(jumps.size / 2, 2) else ""
        if np.iscomplexobj(samples):
            return _OFFSET if _is_offset(samples, steps) else ""
        clipped = np.mean(samples == samples.max()) > 0.05
        return _LOGARITHMIC if self._ties < 0.5 and not clipped and _leans_down(trains) else ""

    def _of_gain(self) -> str:
        """Sound calls agree to a tenth of their standard error one time in eighteen."""
        means, errors = np.reshape(self._calls[1] or self._calls[0], (-1, 2)).T
        same = np.abs(np.diff(means)) < 0.1 * errors[1:]
        return _LEVELLED if self._ties < 0.5 and same.size >= 6 and same.mean() > 0.75 else ""

    def _of_ceiling(self) -> str:
        if not self._brightest:
            return ""
        samples = np.concatenate(self._brightest)
        samples = samples[power_of(samples) > _NEAR_TOP * self._top]
        self._brightest = [samples[-_BRIGHTEST:].copy()]
        samples = samples if self._coherent else self._brightest[0]
        # Power scatters as its root or more, so it ties the less, the brighter it is.
        ties = self._ties * math.sqrt(min(max(self._usual, 0) / self._top, 1) or 1)
        rails = [("power", power_of(samples), ties)]
        if np.iscomplexobj(samples):
            parts = np.concatenate([samples.real, samples.imag])
            rails = [("I or Q", side, self._ties) for side in (parts, -parts)] + rails
        for name, values, ties in rails if self._ties < 0.5 and samples.size else ():
            if _is_ceiling(values, ties, rare=self._coherent and name != "power"):
                return (
                    f"{name} is often exactly {values.max():g} and never more, as when a receiver "
                    "saturates and clips: lower the gain, or declare the power at which it clips "
                    "as Limits.saturation"
                )
        return ""


def _phase_jumps(train: NDArray[Any]) -> Mask:
    """For each cell whose amplitude is steady, whether its phase is far less so.

    Noise moves both alike. The bars are an SNR of 13 dB, and one jump of a radian in 32 pulses.
    """
    steps = train[1:] / train[:-1]
    sizes = np.log(np.abs(steps)).var(axis=0)
    turns = np.angle(steps * np.conj(steps.mean(axis=0))).var(axis=0)
    return (turns > np.maximum(20 * sizes, 1 / 32))[sizes < 0.05]


def _is_ceiling(values: Doubles, ties: float, *, rare: bool) -> bool:
    """Whether the largest value is more common than all near it, and than `ties` explain.

    Under Doppler even `rare` clipping counts, since it hides or mirrors the movers in its cells.
    """
    if not (top := values.max()) > 0:
        return False
    # A limiter's power is constant only to the rounding of single precision.
    at_top = values > top * (1 - 3e-7)
    below = values[~at_top]
    crowd = 0 if rare else np.sum(below > 0.75 * top)
    near = max(crowd, 4 * np.sum(below == below.max(initial=-np.inf)), 4)
    return bool(at_top.sum() >= near and ties ** (at_top.sum() - 1) < math.exp(-_SURPRISE))


def _is_wrapped(powers: Doubles) -> bool:
    """Whether neither, one or both of I and Q are near full scale, and seldom between."""
    halves = 2 * powers / powers.max()
    shares = [np.mean(np.abs(halves - count) < 0.15) for count in range(3)]
    return bool(min(shares) > 0.1 and sum(shares) > 0.8 and np.unique(powers).size > _FILLED)


def _is_offset(samples: NDArray[Any], steps: NDArray[Any]) -> bool:
    """Whether most samples are noise about one point, half the noise's amplitude from zero."""
    if steps.size < _CELLS:
        return False
    centre = complex(np.median(samples.real), np.median(samples.imag))
    spread = np.median(power_of(samples - centre))
    return bool(0 < spread < min(np.median(power_of(steps)), 3 * abs(centre) ** 2))


def _leans_down(trains: list[Doubles]) -> bool:
    """Whether a cell's pulses are skewed downwards. Those of any linear power are not."""
    skews = [np.empty(0)]
    for train in trains:
        if len(train) > 2:
            departures = train - train.mean(axis=0)
            departures -= np.median(departures, axis=1, keepdims=True)
            departures -= departures.mean(axis=0)
            sizes = departures.std(axis=0)
            skews.append(np.mean((departures[:, sizes > 0] / sizes[sizes > 0]) ** 3, axis=0))
    every = np.concatenate(skews)
    return every.size > _FILLED and every.mean() < -max(0.1, 5 * every.std() / every.size**0.5)
