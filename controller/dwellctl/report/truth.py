"""What a report can add when the true scene is known. The loop never sees any of it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from dwell_api.errors import InputError
from dwell_api.model import Counts, Floats, Mask, Priors
from dwellctl.imaging.score import Score, ratio_db, score_image

#: With no mask, a target is what stands this many deviations out of the smoothed scene, though on
#: no less and no more than these shares of it.
_DEVIATIONS, _LEAST_SHARE, _MOST_SHARE = 6, 1e-3, 0.02
_SMOOTHING_CELLS = 2.0
_DEVIATIONS_PER_MAD = 1.4826
#: A scene fits a run if their mean powers agree to this. So many pulses give a mean to 0.4 dB.
_FIT_DB, _LEAST_PULSES = 2.0, 100


@dataclass(frozen=True, kw_only=True, eq=False)
class Truth:
    """The true scene. Grids are 2-D; a line is one row.

    Attributes:
        values: Each cell's mean return (x); NaN where there is no data.
        targets: True on the cells that count as targets.
        guessed: Whether `targets` only marks the brightest patches, for want of a mask.
    """

    values: Floats
    targets: Mask
    guessed: bool = False

    @classmethod
    def of(cls, values: Floats, targets: Mask | None, *, radar: bool = True) -> "Truth":
        """The truth with the given mask or, with none, with its brightest patches as targets."""
        values = np.atleast_2d(values)
        if targets is not None:
            return cls(values=values, targets=np.atleast_2d(targets))
        from scipy.ndimage import gaussian_filter

        known = np.isfinite(values)
        smooth = gaussian_filter(np.where(known, values, 0), _SMOOTHING_CELLS if radar else 0)
        shares = [0.5, 1 - _MOST_SHARE, 1 - _LEAST_SHARE]
        median, lowest, highest = np.quantile(smooth[known], shares)
        deviation = _DEVIATIONS_PER_MAD * np.median(np.abs(smooth[known] - median))
        level = np.clip(median + _DEVIATIONS * deviation, lowest, highest)
        bright = known & (smooth >= level) & (smooth > median)
        return cls(values=values, targets=bright, guessed=True)

    def doubts(self, image: Floats, pulses: Counts) -> list[str]:
        """A warning if a radar's returns are not this scene's; an error if its scale is why."""
        lit = (pulses > 0) & np.isfinite(image) & np.isfinite(self.values)
        step = np.count_nonzero(lit) // 10**6 + 1
        values, seen, weights = (g[lit][::step].astype(float) for g in (self.values, image, pulses))
        # Wrong scales part the bright cells from the rest, even where the whole happens to agree.
        bright = values > (np.quantile(values, 0.95) if values.size else 0)
        groups = [w for w in (weights * bright, weights * ~bright) if w.sum() >= _LEAST_PULSES]
        with np.errstate(all="ignore"):
            readings = {"": values, "db": 10 ** (values / 10), "amplitude": values**2}
            off = {
                scale: max((abs(10 * np.log10(w @ seen / (w @ true))) for w in groups), default=0)
                for scale, true in readings.items()
            }
        if not (apart := off.pop("")) > _FIT_DB:
            return []
        cause = f"the true scene's power is {apart:.1f} dB from what the radar measured"
        for scale in (scale for scale in off if off[scale] <= _FIT_DB):
            raise InputError(f"{cause}, but fits if read on another scale: give --scale {scale}")
        return [f"The gains may mean nothing, as {cause}: check --scene and --scale."]

    @property
    def note(self) -> str:
        """What the gains mean."""
        note = (
            "Gain is the mean squared error expected of a uniform run with the same budget, over "
            "this run's. Below 0 dB is worse than uniform. Unobserved cells are scored as filled, "
            "and filling smooths noise, so a background can lose detail and still score well."
        )
        if self.guessed:
            note += (
                " No target mask was given, so the scene's brightest patches "
                f"({self.targets.mean():.2%} of it) stand in for the targets."
            )
        return note


@dataclass(frozen=True)
class UniformBaseline:
    """A uniform run of `amount` a cell: pulses or, given the Gaussian model's `priors`, effort."""

    amount: float
    priors: Priors | None = None

    def score(self, image: Floats, truth: Truth) -> Score:
        """Score a 2-D `image` against this run's expected error."""
        if self.priors is None:
            return score_image(image, truth.values, truth.targets, self.amount)
        cells = truth.targets & np.isfinite(image) & np.isfinite(truth.values)
        values = truth.values[cells].astype(np.float64)
        mean, noise_variance, trust = self._shrinkage(self.priors)
        expected = np.sum(((1 - trust) * (values - mean)) ** 2 + trust**2 * noise_variance)
        # The Gaussian model's estimate assumes a target, so it has no meaning on empty cells.
        return Score(ratio_db(expected, np.sum((image[cells] - values) ** 2)), math.nan)

    def simulate(self, values: Floats, rng: Generator) -> Floats:
        """One draw of this run's image of the scene `values`."""
        if self.priors is None:
            image = rng.standard_gamma(self.amount, values.shape, np.float32)
            image /= self.amount
            return image * values
        mean, noise_variance, trust = self._shrinkage(self.priors)
        observations = rng.normal(values, math.sqrt(noise_variance))
        return mean + trust * (observations - mean)

    def _shrinkage(self, priors: Priors) -> tuple[float, float, float]:
        """The prior mean, an observation's variance, and its weight in the posterior mean."""
        noise_variance = priors.noise_variance / self.amount
        trust = priors.variance / (priors.variance + noise_variance)
        return priors.background + priors.mean, noise_variance, trust
