"""Orders for given pulses, with no policy behind them."""

from typing import Any

import numpy as np

from dwell_api.model import Allocation, Counts, Description, Kind
from dwell_api.rules import block_peaks, fill_blocks


def exact_allocation(
    description: Description, pulses: Counts, kind: Kind | None = None, **fields: Any
) -> Allocation:
    """A stage that fires just these pulses: sent as such, unless `kind` or the sensor wants dwell.

    `fields` are the other fields of `Allocation`.
    """
    rate = description.limits.pulse_rate_hz
    fields["pulse_interval_s"] = 1 / rate if rate else None
    if pulses.ndim > 2:
        pulses = fill_blocks(block_peaks(pulses, description.limits.beam), description)
    if kind != "dwell" and "pulses" in description.kinds:
        return Allocation(pulses=pulses, **fields)
    bound = pulses if description.radar else None
    return Allocation(effort=pulses.astype(np.float32), floor=bound, ceiling=bound, **fields)
