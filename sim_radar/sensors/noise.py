"""The simulator's noise. docs/simulator.md states the models."""

import math
from dataclasses import dataclass

import numpy as np

from dwell_api.errors import InputError
from dwell_api.model import Allocation, Counts, Floats

DEFAULT_LEVELS = {"swerling": 1.0, "gaussian": 1.0, "speckle": 0.5}


def check_seed(seed: int) -> int:
    """Refuse a seed that `stage_generator` can't use."""
    if not 0 <= seed < 2**63:
        raise InputError(f"the seed is {seed}: give a whole number from 0 to {2**63 - 1}")
    return seed


def stage_generator(seed: int, allocation: Allocation) -> np.random.Generator:
    """The source of one stage's randomness.

    The dither seed stands for the run's seed. So the same two seeds give the same noise, whatever
    the run's id and whatever ran before, and a change in either gives independent noise.
    """
    key = (allocation.stage, *divmod(allocation.dither_seed, 2**32))
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


@dataclass(frozen=True)
class Noise:
    """How a pulse's return scatters about its cell's true value, which is always its mean.

    Attributes:
        model: swerling, gaussian or speckle.
        receiver: The receiver's noise power, in the scene's units. Its mean is subtracted.
        level: One pulse's deviation: for speckle as a share of the cell's value, and for gaussian
            as a share of the scene's mean. Swerling II fixes it at the cell's value.
    """

    model: str = "swerling"
    receiver: float = 0.0
    level: float | None = None

    def __post_init__(self) -> None:
        if self.model not in DEFAULT_LEVELS:
            raise InputError(f"no returns are {self.model!r}: choose {', '.join(DEFAULT_LEVELS)}")
        if not 0 <= self.receiver <= 1e26:
            raise InputError(f"the receiver noise is {self.receiver}: give a power from 0 to 1e26")
        if self.level is not None and self.model == "swerling":
            raise InputError("Swerling II has no noise level: add --returns gaussian or speckle")
        if self.level is not None and not 1e-6 <= self.level <= 1e6:
            raise InputError(f"the noise level is {self.level}: give a number from 1e-6 to 1e6")

    @property
    def signed(self) -> bool:
        """Whether a return can be negative."""
        return self.model == "gaussian" or self.receiver > 0

    def draw(
        self, power: Floats, pulses: Counts, rng: np.random.Generator, scene_mean: float = 1.0
    ) -> Floats:
        """The mean return of each cell's pulses (at least 1), in one exact draw a cell."""
        level = self.level or DEFAULT_LEVELS[self.model]
        if self.model == "gaussian":
            deviation = math.hypot(level * scene_mean, self.receiver)
            return power + deviation * rng.standard_normal(power.shape) / np.sqrt(
                pulses, dtype=float
            )
        # The mean of n exponentials is Gamma(n) / n. A speckle pulse is worth 1 / level^2 of them.
        looks = pulses / level**2
        return (power + np.float64(self.receiver)) * (
            rng.standard_gamma(looks) / looks
        ) - self.receiver
