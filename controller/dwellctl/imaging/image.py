"""The maximum-likelihood image."""

import numpy as np

from dwell_api.model import Mask
from dwellctl.grids import Echoes, Grid, Pulses
from dwellctl.kernels import imaging as kernels
from dwellctl.kernels.filters import halve
from dwellctl.kernels.threads import in_bands


def add_stage(echoes: Echoes, fired: Pulses, means: Grid) -> None:
    """Add a stage's pulses and mean returns to the run's sums."""
    grids = (grid.reshape(len(fired), -1) for grid in (fired, means, echoes.pulses, echoes.sums))
    in_bands(kernels.accumulate, len(fired), fired.size, *grids)


def ml_image(echoes: Echoes) -> Grid:
    """sum(pulses * mean) / sum(pulses) where a pulse fell, and filled from neighbours elsewhere."""
    observed = echoes.pulses > 0
    image = np.zeros(observed.shape, np.float32)
    np.divide(echoes.sums, echoes.pulses, out=image, where=observed, casting="same_kind")
    fill_unobserved(image, observed)
    return image


def fill_unobserved(image: Grid, observed: Mask) -> None:
    """Fill the cells that were not observed, which hold 0, with a weighted mean of those that were.

    A cell takes its observed neighbours' mean, blended with the same fill at half the resolution,
    so a hole of any size closes smoothly. With nothing observed, the image stays as it is.
    """
    if observed.all() or not observed.any():
        return
    if image.ndim > 2:  # A search's cells are mostly noise.
        image[~observed] = np.median(image[observed])
        return
    coarse, counts = halve(image), halve(observed)
    coarse /= np.maximum(counts, 1)
    fill_unobserved(coarse, counts > 0)
    in_bands(kernels.fill, len(image), 4 * image.size, observed, coarse, image)
