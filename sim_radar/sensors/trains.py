"""The statistics of trains of pulses: pulse by pulse when short, and from moments when long."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dwell_api.model import Counts, Floats
from dwell_api.scatter import pulse_statistics

_PIECE_PULSES = 2**18


def measure_trains(
    counts: Counts, trains: Callable[[int, NDArray[np.intp]], Floats], chosen: NDArray[np.intp]
) -> Floats:
    """The means, deviations and correlations of the `chosen` cells, as three rows; 0 elsewhere.

    `trains(count, cells)` gives the powers of cells with one count, as pulses x cells.
    """
    statistics = np.zeros((3, len(counts)))
    chosen = chosen[np.argsort(counts[chosen], kind="stable")]
    for alike in np.split(chosen, np.flatnonzero(np.diff(counts[chosen])) + 1):
        count = int(counts[alike].max(initial=1))
        step = max(_PIECE_PULSES // count, 1)
        for start in range(0, len(alike), step):
            cells = alike[start : start + step]
            statistics[:, cells] = pulse_statistics(trains(count, cells))
    return statistics


class Moments(NamedTuple):
    """A long train's moments, for pulses that are never negative.

    Attributes:
        mean: One pulse's mean.
        spread: Its variance over its mean squared.
        correlation: That of successive pulses.
        inflation: The variance of the train's mean, over that of independent pulses.
    """

    mean: Floats
    spread: Floats | float
    correlation: Floats | float = 0.0
    inflation: Floats | float = 1.0

    def clipped(self, level: Floats | float) -> "Moments":
        """The moments of the pulses after they are clipped, taking them to be Gamma."""
        from scipy.special import gammainc

        mean, shape = np.maximum(self.mean, 1e-300), 1 / np.maximum(self.spread, 1e-12)
        top = np.minimum(level / mean, 1e6)
        under = [gammainc(shape + order, shape * top) for order in range(3)]
        first = under[1] + top * (1 - under[0])
        second = (1 + 1 / shape) * under[2] + top**2 * (1 - under[0])
        return self._replace(mean=self.mean * first, spread=np.maximum(second / first**2 - 1, 0))

    def draw_means(self, counts: Counts, rng: np.random.Generator) -> Floats:
        """The mean of each train, from the Gamma distribution with its mean and variance."""
        looks = counts / np.maximum(self.spread * self.inflation, 1e-20)
        return self.mean * (rng.standard_gamma(looks) / looks)

    def draw_scatter(self, counts: Counts, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Each train's deviation over its own mean, and its correlation."""
        n, spread, rho = counts.astype(float), self.spread, self.correlation
        usual = spread * np.maximum(n - self.inflation, 0) / (n - 1)
        usual /= 1 + spread * self.inflation / n
        freedom = (n - 1) * (1 - rho**2) / (1 + rho**2)
        blur = np.log1p((2 + 2 * np.minimum(spread, 1)) / (freedom + 5))
        squares = usual * np.exp(np.sqrt(blur) * rng.standard_normal(n.shape) - blur / 2)
        jitter = np.sqrt((1 - rho**2) / (n + 3)) * rng.standard_normal(n.shape)
        # Taking out the train's own mean, and the powers' skew, both lower the correlation.
        shared = np.minimum(self.inflation / n, 0.9 * rho + 1 / n)
        seen = (rho - shared) / (1 - shared) - 5 * rho / n
        return np.sqrt(squares), np.clip(seen + jitter, -1, 1)


def inflation(counts: Counts, correlation: float) -> Floats:
    """`Moments.inflation` for pulses whose correlation falls geometrically with their distance."""
    rho, n = correlation, counts.astype(float)
    return (1 + rho) / (1 - rho) - 2 * rho * (1 - rho**n) / (n * (1 - rho) ** 2)
