"""The Gaussian model's priors, from the first stage's observations."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dwell_api.model import Priors
from dwellctl.grids import Grid
from dwellctl.kernels import imaging as kernels
from dwellctl.kernels.threads import in_bands

#: Cells with less than this share of the typical effort, as in corners, are too noisy to rank.
LEAST_EFFORT_SHARE = 0.5
#: Lower bounds that keep a flat or saturated scene from dividing by zero: the targets' deviation
#: as a share of their mean, and a first-stage observation's as a share of the brightest.
LEAST_SPREAD = 0.01
LEAST_NOISE = 1e-4
#: Gaussian noise passes this many deviations in about 3 cells of ten million.
STANDOUT_DEVIATIONS = 5
#: Bright targets may raise the background's deviation by at most this factor.
MOST_GLARE = 3
SAMPLE_CELLS = 8192


@dataclass(frozen=True, kw_only=True)
class _Background:
    """The `mean` of the background, its `noise` variance at unit effort, and its usual `effort`."""

    mean: float
    noise: float
    effort: float

    @property
    def standout(self) -> float:
        """The highest value that it explains."""
        return self.mean + STANDOUT_DEVIATIONS * math.sqrt(self.noise / self.effort)


def estimate_priors(values: Grid, effort: Grid, sparsity: float) -> Priors | None:
    """Take the brightest `sparsity` of the observed cells as targets, and the rest as background.

    Any further cell that the background can't explain counts as a target too. The brightest few
    often lie on a single target, and priors from them alone would rule the dimmer ones out.

    The noise variance is scaled to unit effort. Returns None if nothing was observed.
    """
    step = values.size // SAMPLE_CELLS | 1
    while math.gcd(step, values.shape[1]) > 1:  # or the sample would lie in a few columns
        step += 2
    sampled, sampled_effort = values.ravel()[::step], effort.ravel()[::step]
    if not sampled_effort.any():
        sampled, sampled_effort = values.ravel(), effort.ravel()
        if not sampled_effort.any():
            return None
    least = np.float32(LEAST_EFFORT_SHARE * sampled_effort[sampled_effort > 0].mean())
    sampled = sampled[sampled_effort >= least]
    ranked = effort >= least
    bright = _brightest(values, ranked, sampled, sparsity).astype(np.float64)

    below = float(np.nextafter(np.float32(bright.min()), np.float32(-np.inf)))
    measure = partial(_measure_background, values, effort, least, float(np.median(sampled)))
    found = _without_glare(measure(below), measure)
    if found.noise > 0 and found.standout < below:
        bright = values[ranked & (values > found.standout)].astype(np.float64)

    background, noise = found.mean, found.noise
    noise = max(noise, float(least) * (LEAST_NOISE * (float(np.abs(bright).max()) or 1.0)) ** 2)
    mean = max(float(bright.mean()) - background, math.sqrt(noise / float(least)) * LEAST_SPREAD)
    variance = max(float(bright.var()), (LEAST_SPREAD * mean) ** 2)
    return Priors(mean=mean, variance=variance, noise_variance=noise, background=background)


def _measure_background(
    values: Grid, effort: Grid, least: np.float32, centre: float, highest: float
) -> _Background:
    """The moments of the cells that have the `least` effort or more, and values up to `highest`."""
    sums = np.empty((4, len(values)))
    arguments = (values, effort, least, highest, centre, sums)
    in_bands(kernels.background_sums, len(values), values.size, *arguments)
    count, weight, first, second = sums.sum(axis=1).tolist()
    if not count:
        return _Background(mean=highest, noise=0, effort=1)
    noise = max(second - first * first / weight, 0) / count
    return _Background(mean=centre + first / weight, noise=noise, effort=weight / count)


def _without_glare(found: _Background, measure: Callable[[float], _Background]) -> _Background:
    """Bound the noise by that of the cells that are left once none stands out.

    A dazzling target covers more cells than the sparsity allows for. The rest of it would pass for
    background, with a deviation that hides every other target.
    """
    quiet = found
    while 0 < (quieter := measure(quiet.standout)).noise < quiet.noise / 2:
        quiet = quieter
    most = MOST_GLARE**2 * quiet.noise
    return replace(quiet, noise=most) if most < found.noise else found


def _brightest(values: Grid, ranked: np.ndarray, sampled: Grid, share: float) -> Grid:
    """The top `share` of the ranked values. A sample narrows the field, so nothing is sorted."""
    wanted = max(round(share * np.count_nonzero(ranked)), 1)
    rank = min(round(2 * share * len(sampled)) + 16, len(sampled))
    candidates = values[ranked & (values >= np.partition(sampled, -rank)[-rank])]
    if len(candidates) < wanted:
        candidates = values[ranked]
    return np.partition(candidates, -wanted)[-wanted:]
