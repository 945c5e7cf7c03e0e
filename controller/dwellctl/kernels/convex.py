"""Each cell's effort at a given price, for any loss and effort function."""

import numpy as np

from dwell_api.model import Counts, Floats
from dwellctl.kernels.compile import lazy_kernel


@lazy_kernel(error_model="numpy")
def effort_at_price(
    log_price: float,
    log_weights: Floats,
    precision: Floats,
    curve: Floats,
    log_marginal: Floats,
    span: tuple[float, float],
    nodes: Counts,
    effort: Floats,
) -> None:
    """Set `effort` to where each cell's weighted marginal gain falls to the price.

    Args:
        log_weights, precision, effort: (cells,).
        curve: (3, nodes): rising efforts, the precision that each buys, and the log of its slope.
        log_marginal: The log of the loss saved by a unit of precision, at even steps of
            log(precision) over `span`.
        nodes: (cells,): where on `curve` to start looking; left at the answer.
    """
    last = log_marginal.size - 1
    steps = last / (span[1] - span[0])

    def surplus(cell: int, node: int) -> float:
        place = (np.log(precision[cell] + curve[1, node]) - span[0]) * steps
        below = min(max(int(place), 0), last - 1)
        rise = log_marginal[below + 1] - log_marginal[below]
        gain = log_marginal[below] + (place - below) * rise
        return gain + curve[2, node] + log_weights[cell] - log_price

    top = curve.shape[1] - 1
    for cell in range(effort.size):
        # Stride out from the last price's node until the root is bracketed, then halve.
        low = high = int(nodes[cell])
        at_low = at_high = surplus(cell, low)
        stride = 1
        while at_high > 0 and high < top:
            low, at_low, high = high, at_high, min(high + stride, top)
            at_high, stride = surplus(cell, high), 8 * stride
        while not at_low > 0 and low > 0:
            high, at_high, low = low, at_low, max(low - stride, 0)
            at_low, stride = surplus(cell, low), 8 * stride
        if at_high > 0 or not at_low > 0:
            nodes[cell], effort[cell] = (top, curve[0, top]) if at_high > 0 else (0, 0.0)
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
        nodes[cell] = low
