"""A target's look, as the filter takes it."""

import numpy as np

from dwell_api.errors import InputError
from dwell_api.model import Floats
from dwellctl.grids import Grid


def check_template(template: Floats | None, shape: tuple[int, ...]) -> Grid:
    """Return `template` scaled to sum to 1, or the 1 x 1 identity for None.

    Raises:
        InputError: If it can't filter a grid of this shape.
    """
    if template is None:
        return np.ones((1, 1), np.float32)
    values = np.atleast_2d(np.asarray(template, np.float64))
    if values.ndim != 2 or values.size == 0:
        raise InputError(f"the template has shape {values.shape}: give a 2-D image of one target")
    _check_fit(values.shape, shape)
    if not np.isfinite(values).all() or values.min() < 0:
        raise InputError("the template has negative or non-finite values: set them to 0")
    if values.max() == 0:
        raise InputError("the template is all zero: give an image of one target on black")
    values = values / values.max()
    return np.ascontiguousarray(values / values.sum(), np.float32)


def oval_template(size: tuple[int, int], shape: tuple[int, ...]) -> Grid:
    """The template for a target known only by its rows and columns: the oval that fills them."""
    _check_fit(size, shape)
    rows, columns = ((np.arange(n) - (n - 1) / 2) / (n / 2) for n in size)
    return check_template((rows[:, None] ** 2 + columns**2 <= 1).astype(np.float32), shape)


def _check_fit(size: tuple[int, ...], shape: tuple[int, ...]) -> None:
    rows, columns = (1, *shape)[-2:]
    if size[0] > rows or size[1] > columns:
        raise InputError(
            f"the template ({size[0]} x {size[1]}) is larger than the scene ({rows} x {columns}): "
            "give the look or size of a single target"
        )
