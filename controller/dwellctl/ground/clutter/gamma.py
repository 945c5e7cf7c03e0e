"""The statistics of a mean of Swerling II pulses, which has a gamma distribution.

A mean's looks are the independent pulses that it is worth, and need not be whole.
"""

from typing import Any

import numpy as np

from dwell_api.model import Floats

#: So many sigmas are not chance: in one comparison, and among some thousands.
CLEAR, SURE = 3.0, 4.0
#: Powers are distinct if one is this many times the other. However many pulses measure them, real
#: backgrounds and real peaks ripple by less.
DISTINCT = 2.0
#: The SNRs that a target may have, all equally likely, over the one that a scan can just list.
#: They lie closest where a few pulses more or less decide whether a target is found.
_SNR_STEPS = np.array([0.4, 0.8, 1.6, 4, 12, 120])


def quantile(looks: Any, sigmas: Any) -> Any:
    """The mean, over its expectation, that lies so many `sigmas` up (Wilson and Hilferty)."""
    spread = 1 / (3 * np.sqrt(looks))
    root = 1 + spread * (sigmas - spread)
    return np.asarray(root * root * root)


def sigmas_over(ratio: Any, looks: Any, reference: Any) -> Floats:
    """How far a mean stands over an estimated level, as the normal deviate of equal tail.

    With no target, `ratio` has an F distribution. This is its saddlepoint approximation
    (Barndorff-Nielsen's r*), whose tail is right to about a tenth even for one look.
    The mean has so many `looks` behind it, and the level so many of `reference`.
    """
    ratio, looks = np.asarray(ratio, np.float64), np.asarray(looks, np.float64)
    ratio = np.where(np.abs(ratio - 1) < 1e-4, 1 + 1e-4, ratio)
    both = looks + reference
    rise = (ratio - 1) * looks / both
    deviance = 2 * (both * np.log1p(rise) - looks * np.log(ratio))
    root = np.sign(rise) * np.sqrt(np.maximum(deviance, 1e-30))
    score = (ratio - 1) / (1 + rise) * np.sqrt(looks * reference / both)
    return np.asarray(root + np.log(score / root) / root)


def likely_snrs(looks: float) -> Floats:
    """The SNRs worth seeking in a scan that can give every beam so many looks."""
    return np.asarray(_SNR_STEPS * (quantile(max(looks, 1), 4.75) - 1))
