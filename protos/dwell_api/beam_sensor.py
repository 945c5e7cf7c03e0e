"""The base class for a radar whose every pulse lights all the range bins of a beam."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dwell_api.doppler import Doppler, FilterBank, with_velocities
from dwell_api.errors import InputError
from dwell_api.interference import Blanker, noise_level
from dwell_api.model import Allocation, Axis, Description, Mask, Returns
from dwell_api.receiver import PulseWatch
from dwell_api.rules import block_peaks, burst_of, check_description, fill_blocks
from dwell_api.scatter import Doubles, RunningMoments, power_of, to_samples
from dwell_api.sensor import Sensor

# A long dwell is fired in pieces, between which it can be aborted. These bound one piece.
PIECE_S = 0.25
PIECE_PULSES_WITH_NO_RATE = 256
PIECE_SAMPLES = 2**22


class BeamSensor(Sensor):
    """A radar with beams and range bins: pass its description to `__init__`, and write `fire`.

    The grid is (range bins, beams), so that each column is a beam. If yours has a row for each
    beam, make its second axis of kind "range", or say `Limits(beam=(1, range_bins))`. With any
    other `Limits.beam`, each block is a beam, and they are numbered row by row. With elevation,
    the grid is (range bins, azimuths, elevations), and beams are numbered in that order too.

    With `doppler`, `fire` gives I/Q, and is asked for whole coherent intervals. Leave velocity out
    of the description: it is added, as the axis after range.

    This class visits the beams in order, averages the powers, measures their scatter, looks for
    faults of the receiver, and stops when the stage is aborted. It leaves stray samples and jammed
    pulses out of the averages, unless `cut_interference` is false.
    """

    __cuts = True
    __doppler: Doppler | None = None
    __run: "_Run | None" = None

    def __init__(
        self,
        description: Description,
        *,
        cut_interference: bool = True,
        doppler: Doppler | None = None,
    ) -> None:
        if doppler is not None or len(description.shape) > 2:
            description = _with_range_axis(description)
        check_description(description)
        if tuple(description.kinds) != ("pulses",):
            raise InputError("a BeamSensor is sent whole pulses: leave kinds out")
        if doppler is not None:
            description = with_velocities(description, doppler)
        elif description.pulses_per_look > 1 or (
            len(description.shape) > 2 and any(axis.kind == "velocity" for axis in description.axes)
        ):
            raise InputError(
                "a BeamSensor makes its own looks and velocities: leave them out and give "
                "doppler=Doppler(...), or subclass Sensor to send your own"
            )
        elif tuple(description.limits.beam) == (1, 1):
            shape = description.shape
            beam = (shape[0], 1) if _range_axis(description) < len(shape) - 1 else (1, shape[-1])
            description = replace(description, limits=replace(description.limits, beam=beam))
        super().__init__(description)
        self.__cuts, self.__doppler = cut_interference, doppler

    @abstractmethod
    def fire(self, beam: int, pulses: int) -> ArrayLike:
        """Point at a beam, fire, and return what came back, as pulses x range bins.

        A long dwell comes as several calls in a row for one beam, so that it can be aborted
        between them. Each is whole bursts, and lasts at most 0.25 s at the declared pulse rate,
        or has at most 256 pulses without one, unless a single burst is longer. With Doppler, each
        is whole intervals too, and must be one unbroken train.

        Args:
            beam: The beam's index, from 0.
            pulses: How many to fire; at least 1.

        Returns:
            Complex I/Q, or linear power; or I and Q as a last axis of two, as integer ADCs give
            them. Fewer rows than `pulses` say that fewer were fired, and end this beam's dwell.
            They must be whole bursts, unless the stage was aborted.
        """

    def acquire(self, allocation: Allocation) -> Returns:
        """Fire each beam's pulses, until the stage ends or is aborted."""
        assert allocation.pulses is not None
        description = self.description
        sides = description.limits.beam
        if (run := self.__run) is None or run.name != allocation.run_id:
            run = self.__run = _Run(self, allocation.run_id, self.__doppler)
        run.begin_stage(cuts=self.__cuts and not (allocation.raw or description.signed))
        asked = block_peaks(allocation.pulses, sides)
        fired = np.zeros_like(asked)
        maps = _empty_maps(description)
        no_data = None if description.no_data is None else np.atleast_2d(description.no_data)
        for beam in np.flatnonzero(asked).tolist():
            place = np.unravel_index(beam, asked.shape)
            cells = tuple(slice(i * n, (i + 1) * n) for i, n in zip(place, sides, strict=True))
            block, used = maps[(slice(None), *cells)], None if no_data is None else ~no_data[cells]
            fired[place], statistics = run.dwell(beam, int(asked[place]), block.shape[1:], used)
            for plane, values in zip(block, statistics, strict=False):
                if used is None:
                    plane[:] = values.reshape(plane.shape)
                else:
                    plane[used] = values
        means, *scatter = (np.ascontiguousarray(plane).reshape(description.shape) for plane in maps)
        with np.errstate(all="ignore"):
            fault = run.watch.fault()
        return Returns(
            means=means,
            pulses=fill_blocks(fired, description),
            # The radar waits while these travel, and the controller keeps no more precision.
            deviations=scatter[0].astype(np.float32, copy=False),
            correlations=scatter[1].astype(np.float32) if scatter[1:] else None,
            cut_samples=run.cut_samples,
            cut_pulses=run.cut_pulses,
            fault=fault,
        )


class _Run:
    """Fires one run's dwells, and counts what it cuts from each stage."""

    def __init__(self, sensor: BeamSensor, name: str, doppler: Doppler | None) -> None:
        limits = sensor.description.limits
        self._sensor, self.name, self._burst = sensor, name, limits.burst or 1
        self.watch = PulseWatch(clips=limits.saturation is not None, coherent=bool(doppler))
        self._filters = FilterBank(doppler) if doppler else None
        self._blanker = Blanker()
        self._row_a_burst = False

    def begin_stage(self, *, cuts: bool) -> None:
        self._cuts, self.cut_samples, self.cut_pulses = cuts, 0, 0

    def dwell(
        self, beam: int, pulses: int, block: tuple[int, ...], used: Mask | None
    ) -> tuple[int, tuple[Doubles, ...]]:
        """The pulses fired, and the statistics of the block's `used` cells, or of all of them."""
        sensor, burst = self._sensor, burst_of(self._sensor.description)
        moments, fired = RunningMoments((math.prod(block) if used is None else int(used.sum()),)), 0
        if self._filters or len(block) > 2:  # A pulse's samples are its range bins.
            block = 1, math.prod(block) // sensor.description.pulses_per_look
        cells = block[0] * block[1]
        rate = sensor.description.limits.pulse_rate_hz
        most = PIECE_PULSES_WITH_NO_RATE if rate is None else rate * PIECE_S
        piece = max(int(min(most, PIECE_SAMPLES / cells) // burst), 1) * burst
        while fired < pulses and not sensor.aborted.is_set():
            count = min(piece, pulses - fired)
            samples = _block_samples(sensor.fire(beam, count), beam, count, block)
            self._require_bursts(beam, count, len(samples))
            samples = samples if used is None else samples[:, used.reshape(cells, -1)[:, 0]]
            if samples.size:
                with np.errstate(all="ignore"):  # What is not finite, the controller refuses.
                    moments.add((self._spectra if self._filters else self._screened)(beam, samples))
            fired += len(samples)
            if len(samples) < count:
                break
        means, deviations, correlations = moments.statistics()
        # One pulse left of several has no scatter, and must not pass for a steady target.
        alone = moments.count == 1 < fired // sensor.description.pulses_per_look
        return fired, (means, means if alone else deviations, correlations)

    def _require_bursts(self, beam: int, count: int, rows: int) -> None:
        """A row for each burst can look like a short return, but not twice running."""
        burst, before = self._burst, self._row_a_burst
        self._row_a_burst = rows * burst == count > rows
        if (rows % burst or (before and self._row_a_burst)) and not self._sensor.aborted.is_set():
            raise InputError(
                f"fire({beam}, {count}) gave {rows} row{'s' * (rows != 1)} for bursts of {burst}: "
                "return a row for every pulse of each whole burst, not one row a burst"
            )

    def _spectra(self, beam: int, samples: NDArray[Any]) -> NDArray[Any]:
        """The powers of one call's intervals, as looks x cells."""
        assert self._filters is not None
        if samples.dtype.kind != "c":
            raise InputError(
                f"fire({beam}, {len(samples)}) gave real numbers, and Doppler needs each pulse's "
                "phase: return complex I/Q, not power"
            )
        powers, strays, jammed = self._filters.powers(samples, cuts=self._cuts)
        self.cut_samples += strays
        self.cut_pulses += jammed
        if len(powers):
            self.watch.add_intervals(beam, samples, powers.shape[1])
        return powers.transpose(0, 2, 1).reshape(len(powers), powers.shape[1] * powers.shape[2])

    def _screened(self, beam: int, samples: NDArray[Any]) -> Doubles:
        """The powers of one call's pulses, without interference if that may be cut."""
        powers = power_of(samples)
        peaks, noise = powers.max(axis=1), noise_level(powers)
        if not math.isfinite(peaks.item(peaks.argmax())):
            return powers
        self.watch.add(beam, samples, powers, peaks)
        unjammed, clean, strays = self._blanker.cut(beam, powers, peaks, noise)
        if len(unjammed) and not self._sensor.description.signed:
            self.watch.follow(beam, unjammed, noise)
        if not self._cuts:
            return powers
        self.cut_samples += strays
        self.cut_pulses += len(powers) - len(unjammed)
        return clean


def _empty_maps(description: Description) -> NDArray[Any]:
    """Grids for the means, the deviations and, without Doppler, the correlations."""
    shape, beam = (
        (1,) * (len(description.shape) == 1) + tuple(description.shape),
        description.limits.beam,
    )
    if description.pulses_per_look == 1:
        return np.zeros((3, *shape))
    # Each beam's cells lie together, and a little apart from a power of two, which would make it
    # five times as slow to put them in order.
    order, cells = np.argsort(np.greater(beam, 1), kind="stable"), math.prod(beam)
    rows = np.zeros((2, math.prod(shape) // cells, cells + 16), np.float32)[..., :cells]
    return rows.reshape(2, *np.take(shape, order)).transpose(0, *np.argsort(order) + 1)


def _range_axis(description: Description) -> int:
    """The axis that the beam lies along; else the likeliest by its name; else the first."""
    shape, beam = description.shape, description.limits.beam
    if len(shape) == len(beam) == 2 and beam[0] != beam[1]:
        return int(beam[1] > beam[0])
    ranks = [_likeness_to_range(axis) for axis in description.axes]
    return ranks.index(max(ranks)) if ranks else 0


def _with_range_axis(description: Description) -> Description:
    """A description whose axes say which is range. Without any, they count cells."""
    shape, beam = tuple(description.shape), tuple(description.limits.beam)
    if len(shape) <= 2:
        check_description(description)
    elif not all(isinstance(axis, Axis) for axis in description.axes):
        return description
    axes, at = list(description.axes), _range_axis(description)
    if len(shape) <= 2 and math.prod(beam) not in (1, shape[at]):
        raise InputError(f"the beam is {beam}, and with Doppler it is all ranges: leave it out")
    if not axes:
        names = ["azimuth", "elevation", "beam"]
        names.insert(at, "range")
        axes = [Axis(name, "cell", range(size)) for name, size in zip(names, shape, strict=False)]
    axes[at] = replace(axes[at], kind="range")
    return replace(description, axes=tuple(axes))


def _likeness_to_range(axis: Axis) -> int:
    """How surely an axis is range: by its kind, or else by a name such as "Slant range"."""
    if axis.kind is not None:
        return 2 * (axis.kind == "range")
    return int("range" in axis.name.lower() and "cross" not in axis.name.lower())


def _block_samples(
    echoes: ArrayLike, beam: int, count: int, block: tuple[int, ...]
) -> NDArray[Any]:
    """What `fire` gave, as powers or complex I/Q of pulses x the block's cells."""
    call = f"fire({beam}, {count})"
    try:
        samples = to_samples(echoes)
    except InputError as error:
        raise InputError(f"in {call} {error}") from None
    shape, bins = samples.shape, block if min(block) > 1 else (max(block),)
    real = samples.dtype.kind == "f"
    if count == 1 and shape == bins:
        samples = samples[np.newaxis]
    elif shape[1:] == (*bins, 2) and np.asarray(echoes).dtype.kind in "if":
        samples = np.ascontiguousarray(samples).view(complex)[..., 0]
    if samples.size and (samples.shape[1:] not in (bins, block) or len(samples) > count):
        fix = f"return pulses x range bins, {(count, *bins)}"
        if shape == (*bins, count):
            fix += ", which is its transpose"
        elif shape == bins:
            fix += ", with a row for every pulse and not their mean"
        elif real and shape[1:] == (*bins, 2):
            fix = "these I and Q are unsigned, so read them as signed, such as int16 and not uint16"
        elif real and shape[1:] == (2 * bins[0],):
            fix = (
                f"if that is interleaved I and Q, reshape it to {(shape[0], *bins, 2)}; else {fix}"
            )
        elif len(shape) == 2 and shape[0] == count and block[1] == 1:
            fix += f", or if each row of the grid is a beam, declare Limits(beam=(1, {shape[1]}))"
        raise InputError(f"{call} gave shape {shape}: {fix}")
    return samples.reshape(-1, block[0] * block[1])
