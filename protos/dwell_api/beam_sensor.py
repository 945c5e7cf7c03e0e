"""The base class for a radar whose every pulse lights all the range bins of a beam."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dwell_api.errors import InputError
from dwell_api.model import Allocation, Axis, Description, Returns
from dwell_api.rules import block_peaks, check_description, fill_blocks
from dwell_api.scatter import Doubles, RunningMoments, to_powers
from dwell_api.sensor import Sensor

# A long dwell is fired in pieces, between which it can be aborted. These bound one piece.
PIECE_S = 0.25
PIECE_PULSES_WITH_NO_RATE = 256
PIECE_SAMPLES = 2**22


class BeamSensor(Sensor):
    """A radar with beams and range bins: pass its description to `__init__`, and write `fire`.

    The grid is (range bins, beams), so that each column is a beam. If yours has a row for each
    beam, make its second axis of kind "range", or say `Limits(beam=(1, range_bins))`. With any
    other `Limits.beam`, each block is a beam, and they are numbered row by row.

    This class visits the beams in order, averages the powers, measures their scatter, and stops
    when the stage is aborted.
    """

    def __init__(self, description: Description) -> None:
        check_description(description)
        if tuple(description.kinds) != ("pulses",):
            raise InputError("a BeamSensor is sent whole pulses: leave kinds out")
        if tuple(description.limits.beam) == (1, 1):
            shape = description.shape
            ranks = [_likeness_to_range(axis) for axis in description.axes or ()]
            by_rows = len(shape) == 1 or (ranks and ranks[1] > ranks[0])
            beam = (1, shape[-1]) if by_rows else (shape[0], 1)
            description = replace(description, limits=replace(description.limits, beam=beam))
        super().__init__(description)

    @abstractmethod
    def fire(self, beam: int, pulses: int) -> ArrayLike:
        """Point at a beam, fire, and return what came back, as pulses x range bins.

        A long dwell comes as several calls in a row for one beam, so that it can be aborted
        between them. Each is whole bursts, and lasts at most 0.25 s at the declared pulse rate,
        or has at most 256 pulses without one, unless a single burst is longer.

        Args:
            beam: The beam's index, from 0.
            pulses: How many to fire; at least 1.

        Returns:
            Complex I/Q, or linear power; or I and Q as a last axis of two, as integer ADCs give
            them. Fewer rows than `pulses` say that fewer were fired, and end this beam's dwell.
        """

    def acquire(self, allocation: Allocation) -> Returns:
        """Fire each beam's pulses, until the stage ends or is aborted."""
        assert allocation.pulses is not None
        description = self.description
        height, width = description.limits.beam
        asked = block_peaks(allocation.pulses, (height, width))
        fired = np.zeros_like(asked)
        maps = np.zeros((3, *np.atleast_2d(allocation.pulses).shape))
        for beam in np.flatnonzero(asked).tolist():
            row, column = divmod(beam, asked.shape[1])
            block = maps[:, row * height :, column * width :][:, :height, :width]
            moments = self._dwell(beam, int(asked[row, column]), block.shape[1:])
            fired[row, column] = moments.count
            block[0], block[1], block[2] = moments.statistics()
        maps = maps.reshape(3, *description.shape)
        if description.no_data is not None:
            maps[:, description.no_data] = 0
        return Returns(
            means=maps[0],
            pulses=fill_blocks(fired, description),
            # The radar waits while these travel, and the controller keeps no more precision.
            deviations=maps[1].astype(np.float32),
            correlations=maps[2].astype(np.float32),
        )

    def _dwell(self, beam: int, pulses: int, block: tuple[int, ...]) -> RunningMoments:
        limits, moments = self.description.limits, RunningMoments(block)
        burst, rate = limits.burst or 1, limits.pulse_rate_hz
        most = PIECE_PULSES_WITH_NO_RATE if rate is None else rate * PIECE_S
        piece = max(int(min(most, PIECE_SAMPLES / (block[0] * block[1])) // burst), 1) * burst
        while moments.count < pulses and not self.aborted.is_set():
            count = min(piece, pulses - moments.count)
            powers = _block_powers(self.fire(beam, count), beam, count, block)
            moments.add(powers)
            if len(powers) < count:
                break
        return moments


def _likeness_to_range(axis: Axis) -> int:
    """How surely an axis is range: by its kind, or else by a name such as "Slant range"."""
    if axis.kind is not None:
        return 2 * (axis.kind == "range")
    return int("range" in axis.name.lower() and "cross" not in axis.name.lower())


def _block_powers(echoes: ArrayLike, beam: int, count: int, block: tuple[int, ...]) -> Doubles:
    """What `fire` gave, as powers of pulses x the block's rows x its columns."""
    call = f"fire({beam}, {count})"
    try:
        powers = to_powers(echoes)
    except InputError as error:
        raise InputError(f"in {call} {error}") from None
    shape, bins = powers.shape, block if min(block) > 1 else (max(block),)
    if count == 1 and shape == bins:
        powers = powers[np.newaxis]
    elif shape[1:] == (*bins, 2) and np.asarray(echoes).dtype.kind in "if":
        powers = np.square(powers).sum(axis=-1)
    if powers.size and (powers.shape[1:] not in (bins, block) or len(powers) > count):
        fix = f"return pulses x range bins, {(count, *bins)}"
        if shape == (*bins, count):
            fix += ", which is its transpose"
        elif shape == bins:
            fix += ", with a row for every pulse and not their mean"
        elif len(shape) == 2 and shape[0] == count and block[1] == 1:
            fix += f", or if each row of the grid is a beam, declare Limits(beam=(1, {shape[1]}))"
        raise InputError(f"{call} gave shape {shape}: {fix}")
    return powers.reshape(-1, *block)
