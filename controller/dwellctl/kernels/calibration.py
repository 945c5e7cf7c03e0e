"""Water-filling over samples that each stand for a share of the cells."""

import numpy as np

from dwell_api.model import Floats
from dwellctl.kernels.compile import REAL, reads, whole_kernel


@whole_kernel(REAL, *[reads("float32", 1)] * 3, REAL, fastmath=True)
def weighted_level(weights: Floats, precision: Floats, counts: Floats, budget: float) -> float:
    """The level at which sum(counts x max(level x weights - precision, 0)) is `budget`."""
    level = np.float32(1e30)
    while True:
        filled, width = 0.0, 0.0
        for cell in range(weights.size):
            count = counts[cell] if level * weights[cell] >= precision[cell] else np.float32(0)
            filled += count * precision[cell]
            width += count * weights[cell]
        if width == 0:
            return float(level)
        lower = np.float32((budget + filled) / width)
        if lower >= level * np.float32(1 - 1e-4):
            return float(lower)
        level = lower
