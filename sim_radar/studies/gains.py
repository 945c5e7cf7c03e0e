"""A gain and its standard error, from paired trials."""

import math
from dataclasses import dataclass

import numpy as np

from dwell_api.model import Floats


@dataclass(frozen=True)
class Gain:
    """A ratio of mean losses, in dB. NaN where it is not defined."""

    db: float
    se_db: float

    def __str__(self) -> str:
        if math.isnan(self.db):
            return "-"
        return f"{self.db:z.2f} dB" + ("" if math.isnan(self.se_db) else f" +/- {self.se_db:.2f}")


def paired_gain(baseline: Floats, losses: Floats) -> Gain:
    """The mean of `baseline` over that of `losses`, each with one entry a trial.

    The error comes from the delta method, so whatever the pairs have in common cancels.
    """
    above, below = float(baseline.mean()), float(losses.mean())
    if not (above > 0 and below > 0):
        return Gain(math.nan, math.nan)
    error = math.nan
    if losses.size > 1:
        error = float(np.std(baseline / above - losses / below, ddof=1)) / math.sqrt(losses.size)
    return Gain(10 * math.log10(above / below), 10 / math.log(10) * error)
