"""The paper's method as one would first write it: double precision, sorts and FFTs.

The tests check the tuned kernels against it, and the benchmark times them against it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.signal import fftconvolve
from scipy.special import expit, logit

Array = NDArray[Any]


@dataclass
class State:
    """p as log-odds, mu and sigma_i^2 for every cell, and the noise variance sigma^2."""

    log_odds: Array
    mean: Array
    variance: Array
    noise: float

    @classmethod
    def prior(
        cls, shape: Any, sparsity: float, mean: float, variance: float, noise: float
    ) -> "State":
        ones = np.ones(shape)
        return cls(logit(sparsity) * ones, mean * ones, variance * ones, noise)

    def update(self, values: Array, effort: Array) -> None:
        """The state recursion, multiplied through by the effort so that 0 is no observation."""
        blend = self.noise + effort * self.variance
        if_empty = -effort * values**2 / self.noise - np.log(self.noise)
        if_target = -effort * (values - self.mean) ** 2 / blend - np.log(blend)
        self.log_odds = self.log_odds + (if_target - if_empty) / 2
        self.mean = (self.noise * self.mean + effort * self.variance * values) / blend
        self.variance = self.noise * self.variance / blend

    def plan(self, budget: float, exponent: float) -> Array:
        return water_fill(expit(self.log_odds) ** exponent, self.noise / self.variance, budget)


def water_fill(weights: Array, precision: Array, budget: float) -> Array:
    """The paper's closed form: sort, find k from the breakpoints b(k), then the level C."""
    order = np.argsort(weights / precision, axis=None)[::-1]
    weight, floor = weights.ravel()[order], precision.ravel()[order]
    weight_sums, floor_sums = np.cumsum(weight), np.cumsum(floor)
    reached = floor[1:] * weight_sums[:-1] < weight[1:] * (budget + floor_sums[:-1])
    last = np.count_nonzero(reached)
    return np.clip((budget + floor_sums[last]) / weight_sums[last] * weights - precision, 0, None)


def correlate(grid: Array, template: Array) -> Array:
    top, left = ((n - 1) // 2 for n in template.shape)
    full = fftconvolve(grid, template[::-1, ::-1])
    return full[top : top + grid.shape[0], left : left + grid.shape[1]]


def spread(effort: Array, template: Array) -> Array:
    top, left = (n // 2 for n in template.shape)
    full = fftconvolve(effort, (template > 0).astype(float))
    return np.clip(full[top : top + effort.shape[0], left : left + effort.shape[1]], 0, None)


def filter_returns(
    pulses: Array, means: Array, effort: Array, template: Array
) -> tuple[Array, Array]:
    counts = correlate(pulses, template)
    looks = np.where(counts > 1e-9, np.minimum(counts, effort), 0)
    return (looks > 0) * correlate(pulses * means, template) / np.maximum(counts, 1e-9), looks


def estimate_priors(values: Array, effort: Array, sparsity: float) -> tuple[float, ...]:
    """The background, the targets' mean above it and variance, and the noise variance."""
    ranked = effort >= effort[effort > 0].mean() / 2
    values, effort = values[ranked], effort[ranked]
    bright = values >= np.sort(values)[-max(round(sparsity * values.size), 1)]
    background = np.average(values[~bright], weights=effort[~bright])
    noise = np.mean(effort[~bright] * (values[~bright] - background) ** 2)
    bright |= values > background + 5 * np.sqrt(noise / effort[~bright].mean())
    return background, values[bright].mean() - background, values[bright].var(), noise


def round_to_pulses(weights: Array, total: int, rng: np.random.Generator) -> Array:
    """Round down, then up in the cells with the largest remainders, breaking ties at random."""
    shares = weights.ravel() * (total / weights.sum())
    pulses = np.floor(shares)
    order = np.argsort(pulses - shares + 1e-9 * rng.random(shares.size))
    pulses[order[: total - int(pulses.sum())]] += 1
    return pulses.reshape(weights.shape)


class Radar:
    """The SAR loop, with equal stages and exponents that rise from 0.3 to 0.5."""

    def __init__(self, shape: tuple[int, ...], template: Array, budget: int, stages: int) -> None:
        self.template, self.stages = template / template.sum(), stages
        self.rng, self.stage, self.left = np.random.default_rng(0), 0, budget
        self.effort = np.full(shape, budget / stages / np.prod(shape))
        self.pulses = round_to_pulses(self.effort, budget // stages, self.rng)

    def decide(self, means: Array) -> None:
        """From one stage's mean returns to the next stage's `pulses`."""
        values, looks = filter_returns(self.pulses, means, self.effort, self.template)
        if self.stage == 0:
            self.background, *priors = estimate_priors(values, looks, 1e-3)
            self.state = State.prior(values.shape, 1e-3, *priors)
        self.state.update(values - self.background, looks)
        self.left -= int(self.pulses.sum())
        self.stage += 1
        to_go = self.stages - self.stage
        self.effort = self.state.plan(self.left, 0.3 + 0.2 * self.stage / (self.stages - 1)) / to_go
        self.pulses = round_to_pulses(
            spread(self.effort, self.template), self.left // to_go, self.rng
        )


def gaussian_trial(
    rng: np.random.Generator, cells: int, sparsity: float, snr_db: float, stages: int
) -> float:
    """One trial of the paper's Gaussian study; returns the squared error on the targets."""
    noise, left = 10 ** (-snr_db / 10), float(cells)
    support = rng.random(cells) < sparsity
    truth = support * rng.normal(1, 0.25, cells)
    state = State.prior(cells, sparsity, 1, 0.25**2, noise)
    for stage in range(stages):
        effort = state.plan(left, 0.5) / (stages - stage)
        deviation = np.sqrt(noise / np.where(effort > 0, effort, np.inf))
        state.update(truth + deviation * rng.standard_normal(cells), effort)
        left -= effort.sum()
    return float(np.sum((state.mean - truth)[support] ** 2))
