"""The paper's Gaussian sensor, which spends real effort and is no radar."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dwell_api.errors import InputError
from dwell_api.model import Allocation, Description, Floats, Limits, Mask, Priors, Returns
from dwell_api.sensor import Sensor
from sim_radar.sensors.noise import check_seed, stage_generator
from sim_radar.sensors.tally import Tally

# Returns travel as float32, where the noise of a vanishing effort would overflow.
LARGEST_RETURN = 1e37


def draw_signal(
    shape: tuple[int, ...], priors: Priors, rng: np.random.Generator
) -> tuple[Floats, Mask]:
    """A sparse signal from the priors (I times theta, plus the background), and its support (I)."""
    if priors.sparsity is None:
        raise InputError("a signal can't be drawn without a sparsity: set it in the priors")
    support = rng.random(shape) < priors.sparsity
    signal = np.full(shape, float(priors.background))
    signal[support] += rng.normal(priors.mean, math.sqrt(priors.variance), support.sum())
    return signal, support


class GaussianSensor(Sensor):
    """Observes y = signal + n / sqrt(h(effort)), with n of the priors' noise variance.

    Every cell's n is drawn at every stage, so that policies can be compared on the same noise.
    """

    def __init__(
        self,
        signal: Floats,
        priors: Priors,
        *,
        seed: int = 0,
        effort_function: Callable[[Floats], Floats] | None = None,
        forbidden: Mask | None = None,
        name: str = "sim-radar",
        tally: str | Path | None = None,
    ) -> None:
        """`signal` has one or two dimensions. `effort_function` is h; by default the identity."""
        description = Description(
            shape=signal.shape,
            kinds=("dwell",),
            radar=False,
            signed=True,
            name=name,
            limits=Limits(forbidden=forbidden),
            priors=priors,
        )
        super().__init__(description)
        self._signal, self._noise_variance = signal, priors.noise_variance
        self._seed, self._effort_function = check_seed(seed), effort_function
        self._tally = Tally(tally)

    def acquire(self, allocation: Allocation) -> Returns:
        if allocation.effort is None:
            raise InputError("a Gaussian sensor takes no pulses: send dwell")
        self._tally.add(allocation, allocation.total, done=False)
        effort = allocation.effort.astype(np.float64)
        precision = self._effort_function(effort) if self._effort_function else effort
        noise = stage_generator(self._seed, allocation).standard_normal(effort.shape)
        seen = precision > 0
        noise *= math.sqrt(self._noise_variance) / np.sqrt(np.where(seen, precision, 1))
        observations = np.clip(self._signal + noise, -LARGEST_RETURN, LARGEST_RETURN) * seen
        self._tally.add(allocation, allocation.total, done=True)
        return Returns(observations=(observations + 0.0).astype(np.float32))
