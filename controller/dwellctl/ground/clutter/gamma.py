"""The statistics of a mean of Swerling II pulses, which has a gamma distribution.

A mean's looks are the independent pulses that it is worth, and need not be whole.
"""

from typing import Any

import numpy as np

from dwell_api.model import Floats

#: The SNRs that a target may have, all equally likely, over the one that a scan can just list.
#: They lie closest where a few pulses more or less decide whether a target is found.
_SNR_STEPS = np.array([0.4, 0.8, 1.6, 4, 12, 120])


def quantile(looks: Any, sigmas: float) -> Floats:
    """The mean, over its expectation, that lies so many `sigmas` up (Wilson and Hilferty)."""
    spread = 1 / (3 * np.sqrt(looks))
    root = 1 + spread * (sigmas - spread)
    return np.asarray(root * root * root)


def rough_sigmas(ratio: Any, looks: Any) -> Floats:
    """The inverse of `quantile`."""
    spread = 1 / (3 * np.sqrt(looks))
    return np.asarray((np.exp(np.log(ratio) / 3) - 1) / spread + spread)


def sigmas_over(ratio: Any, looks: Any, reference: Any) -> Floats:
    """How far a mean stands over an estimated level, as the normal deviate of equal tail.

    With no target, `ratio` has an F distribution. This is its saddlepoint approximation
    (Barndorff-Nielsen's r*), whose tail is right to about a tenth even for one look.

    Args:
        ratio: The mean over the level.
        looks: The looks behind the mean.
        reference: The looks behind the level.
    """
    ratio, looks = np.asarray(ratio, np.float64), np.asarray(looks, np.float64)
    ratio = np.where(np.abs(ratio - 1) < 1e-4, 1 + 1e-4, ratio)
    both = looks + reference
    rise = (ratio - 1) * looks / both
    deviance = 2 * (both * np.log1p(rise) - looks * np.log(ratio))
    root = np.sign(rise) * np.sqrt(np.maximum(deviance, 1e-30))
    score = (ratio - 1) / (1 + rise) * np.sqrt(looks * reference / both)
    return np.asarray(root + np.log(score / root) / root)


def jointly(looks: Floats, reference: Floats) -> Floats:
    """The looks that a mean's ratio to a level is worth, given the looks behind each."""
    return looks * reference / (looks + reference)


def likely_snrs(looks: float) -> Floats:
    """The SNRs worth seeking in a scan that can give every beam so many looks."""
    return np.asarray(_SNR_STEPS * (quantile(max(looks, 1), 4.75) - 1))


def target_chance(ratio: Floats, looks: Floats, prior: Any, snrs: Floats) -> Floats:
    """By Bayes' rule, the chance of a target in cells at `ratio` times their background."""
    snr = snrs.astype(ratio.dtype)[:, None]
    log_likelihood = looks * (ratio * (snr / (1 + snr)) - np.log1p(snr))
    weight = prior * np.exp(np.clip(log_likelihood, -60, 60)).mean(0)
    return np.asarray(weight / (weight + (1 - prior)))
