"""Each cell's effort at a given price, for any loss and effort function."""

import numpy as np
from numba import njit

from dwell_api.model import Floats


@njit(cache=True, nogil=True)
def effort_at_price(
    log_price: float,
    log_weights: Floats,
    precision: Floats,
    curve: Floats,
    log_marginal: Floats,
    span: tuple[float, float],
    effort: Floats,
) -> None:
    """Set `effort` to where each cell's weighted marginal gain falls to the price.

    Args:
        log_weights, precision, effort: (cells,).
        curve: (3, nodes): rising efforts, the precision that each buys, and the log of its slope.
        log_marginal: The log of the loss saved by a unit of precision, at even steps of
            log(precision) over `span`.
    """
    last = log_marginal.size - 1
    steps = last / (span[1] - span[0])

    def surplus(cell: int, node: int) -> float:
        place = (np.log(precision[cell] + curve[1, node]) - span[0]) * steps
        below = min(max(int(place), 0), last - 1)
        rise = log_marginal[below + 1] - log_marginal[below]
        gain = log_marginal[below] + (place - below) * rise
        return gain + curve[2, node] + log_weights[cell] - log_price

    for cell in range(effort.size):
        low, high = 0, curve.shape[1] - 1
        at_low = surplus(cell, low)
        if not at_low > 0:
            effort[cell] = 0
            continue
        at_high = surplus(cell, high)
        if at_high >= 0:
            effort[cell] = curve[0, high]
            continue
        while high - low > 1:
            middle = (low + high) // 2
            at_middle = surplus(cell, middle)
            if at_middle > 0:
                low, at_low = middle, at_middle
            else:
                high, at_high = middle, at_middle
        part = at_low / (at_low - at_high)
        effort[cell] = curve[0, low] + part * (curve[0, high] - curve[0, low])
