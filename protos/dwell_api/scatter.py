"""From raw pulses to the means, deviations and correlations that `Returns` holds."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dwell_api.errors import InputError

Doubles = NDArray[np.float64]


def pulse_statistics(pulses: ArrayLike) -> tuple[Doubles, Doubles, Doubles]:
    """Each cell's mean power, and how its pulses scattered, as `Returns` defines them.

    Args:
        pulses: Pulses on the first axis, in the order fired, and cells on any others. Real
            numbers are linear powers. Complex numbers are I/Q, and so are records of two numbers,
            such as `[("i", "i2"), ("q", "i2")]`; their power is I² + Q².

    Returns:
        The means, deviations and correlations, each with the shape of one pulse. The last two
        are 0 with fewer than two pulses, and all three are with none.
    """
    powers = to_powers(pulses)
    moments = RunningMoments(powers.shape[1:])
    moments.add(powers)
    return moments.statistics()


def to_powers(pulses: ArrayLike) -> Doubles:
    """The power of each sample."""
    return power_of(to_samples(pulses))


def power_of(samples: NDArray[Any]) -> Doubles:
    """The power of what `to_samples` gives. Squaring is in double precision."""
    if samples.dtype.kind != "c":
        return samples
    powers = np.square(samples.real, dtype=np.float64)
    powers += np.square(samples.imag, dtype=np.float64)
    return powers


def to_samples(pulses: ArrayLike) -> NDArray[Any]:
    """Powers in double precision, or complex I/Q."""
    try:
        samples = np.asarray(pulses)
    except ValueError:
        raise InputError("the pulses differ in length: give each the same cells") from None
    parts = [samples[name] for name in samples.dtype.names or ()]
    if samples.ndim and samples.dtype.kind in "buifc":
        return samples if samples.dtype.kind == "c" else samples.astype(float, copy=False)
    if samples.ndim and len(parts) == 2 and all(part.dtype.kind in "uif" for part in parts):
        return np.stack(parts, axis=-1).astype(float, order="C").view(complex)[..., 0]
    found = f"an array of {samples.dtype}" if samples.ndim else type(pulses).__name__
    raise InputError(f"the pulses came as {found}: give an array of powers or I/Q, a row a pulse")


class RunningMoments:
    """The statistics of a train of powers that arrives in pieces, in the memory of one pulse.

    It sums departures from the first pulse, so that a steady return has no scatter from rounding.
    They are in units of each cell's largest, so that squares hold in any unit.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.count = 0
        self._first: Any = np.zeros(shape)
        self._unit: Any = 0.0
        self._sum: Any = 0.0
        self._squares: Any = 0.0
        self._products: Any = 0.0
        self._last: Any = 0.0

    def add(self, powers: Doubles) -> None:
        """Take the next pulses."""
        if len(powers) and not self.count:
            self._first, self.count, powers = powers[0].copy(), 1, powers[1:]
            self._unit = np.finfo(powers.dtype).tiny
        if not len(powers):
            return
        steps = powers - self._first
        unit = np.maximum(np.maximum(steps.max(axis=0), -steps.min(axis=0)), self._unit)
        steps /= unit
        total, squares = steps.sum(axis=0), np.einsum("i...,i...->...", steps, steps)
        products = np.einsum("i...,i...->...", steps[1:], steps[:-1])
        if self.count > 1:
            shrink = self._unit / unit
            total += self._sum * shrink
            squares += self._squares * shrink**2
            products += (self._products * shrink + self._last * steps[0]) * shrink
        self._sum, self._squares, self._products = total, squares, products
        self._unit, self._last, self.count = unit, steps[-1], self.count + len(powers)

    def statistics(self) -> tuple[Doubles, Doubles, Doubles]:
        """The means, deviations and correlations so far."""
        count = self.count
        if count < 2:
            return np.array(self._first), np.zeros(self._first.shape), np.zeros(self._first.shape)
        mean = self._sum / count
        squares = np.maximum(self._squares - count * mean**2, 0)
        products = self._products + mean * self._last - (count + 1) * mean**2
        return (
            np.asarray(self._first + mean * self._unit),
            np.asarray(np.sqrt(squares / (count - 1)) * self._unit),
            np.asarray(
                products / np.maximum(squares, np.abs(products) + np.finfo(mean.dtype).tiny)
            ),
        )
