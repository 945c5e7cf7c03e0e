"""The arrays that the numerics share. Each is C-ordered; a line is one row."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Grid = NDArray[np.float32]
Pulses = NDArray[np.uint32]


@dataclass(frozen=True, kw_only=True, eq=False)
class Echoes:
    """A radar's raw returns over the run so far. The arrays are the loop's own: don't write.

    Attributes:
        pulses: The looks recorded on each cell: its pulses, or under Doppler its intervals.
        sums: The sum of their returns.
        fluctuation: Works out each cell's factor f, by which the mean x of its n pulses has the
            variance f x^2 / n. It gives None while f is 1 everywhere, as under Swerling II.
        unjammed: In a search, the same without the stages in which a beam was jammed.
        brightest: In those, each cell's brightest stage, to be checked against its others.
    """

    pulses: Pulses
    sums: NDArray[np.float64]
    fluctuation: Callable[[], Grid | None] = lambda: None
    unjammed: "Echoes | None" = None
    brightest: "Echoes | None" = None
