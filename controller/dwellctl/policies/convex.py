"""The open-loop problem where water-filling does not solve it."""

import numpy as np
from scipy.optimize import brentq

from dwell_api.model import Floats
from dwellctl.kernels.convex import effort_at_price
from dwellctl.policies.objective import Objective

_NODES = 1024
#: Effort under this part of the average is taken as none.
_LEAST_EFFORT = 1e-7


def solve_open_loop(
    objective: Objective,
    weights: Floats,
    precision: Floats,
    budget: float,
    *,
    noise: float,
    stages_left: int = 1,
    counts: Floats | None = None,
) -> Floats:
    """Minimise sum(weights x g(precision + k h(effort / k))), with k = `stages_left`.

    The problem is convex and has one constraint, so at the optimum every cell with effort has the
    same marginal gain, the price. This finds the price at which the budget is spent.

    Args:
        weights: What each cell's loss counts for; some must be above 0.
        precision: Each cell's precision, in units of effort (sigma^2 / sigma_i^2).
        noise: The deviation of an observation at unit effort (sigma).
        counts: How many cells each entry stands for; by default one.

    Returns:
        The effort for all the stages left, shaped like `weights`, summing to `budget`.
    """
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights, dtype=np.float64).ravel()
    known = np.asarray(precision, np.float64).ravel()
    effort = np.empty(known.size)
    cells = known.size if counts is None else float(counts.sum())
    most = budget if counts is None else budget / max(float(counts.min()), 1e-9 * cells)
    efforts = np.geomspace(_LEAST_EFFORT * budget / cells, 2 * most, _NODES)
    h, each = objective.effort_function, efforts / stages_left
    curve = np.stack((efforts, stages_left * h(each), np.log(h.slope(each))))
    span = float(np.log(known.min() + curve[1, 0])), float(np.log(known.max() + curve[1, -1]))
    span = span[0], span[1] + 1e-3
    log_precisions = np.linspace(*span, _NODES)
    log_marginal = objective.loss.log_growth(noise * np.exp(-log_precisions / 2)) - log_precisions

    def spend(log_price: float) -> float:
        effort_at_price(log_price, log_weights, known, curve, log_marginal, span, effort)
        return float((effort if counts is None else effort * counts).sum())

    def excess(log_price: float) -> float:
        return float(np.log(spend(log_price) / budget + 1e-3) - np.log(1 + 1e-3))

    def best_gain(node: int) -> float:
        gains = np.interp(np.log(known + curve[1, node]), log_precisions, log_marginal)
        return float(np.max(gains + log_weights) + curve[2, node])

    # At the dear price no cell takes the average effort. At the cheap one, one takes it all.
    dear = best_gain(int(np.searchsorted(efforts, budget / cells)) - 1)
    cheap = best_gain(-1)
    margin = 1e-6 * (1 + abs(dear))
    log_price = brentq(excess, cheap - margin, dear + margin, xtol=1e-7, disp=False)
    spent = spend(log_price) or spend(log_price - margin)
    return (effort * (budget / spent)).reshape(weights.shape)
