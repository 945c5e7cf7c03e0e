"""Other radars in the scene."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dwell_api.model import Counts, Floats


class Interference(NamedTuple):
    """Other radars, which add noise of this mean `power` to stray samples and to whole pulses."""

    power: float
    sample_chance: float
    pulse_chance: float

    def draw(self, counts: Counts, beams: NDArray[np.intp], rng: np.random.Generator) -> Floats:
        """What it adds to the means of cells with these `counts`, given each one's beam."""
        _, first, beam = np.unique(beams, return_index=True, return_inverse=True)
        jammed = rng.binomial(counts[first], self.pulse_chance)[beam]
        hits = jammed + rng.binomial(counts, self.sample_chance)
        return np.asarray(self.power * rng.standard_gamma(hits) / counts)
