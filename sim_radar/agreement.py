"""Whether two runs saw the same scene, to within their error bars."""

import math
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from dwell_api.model import Floats

if TYPE_CHECKING:
    from dwellctl import Detection, Result

#: The chance that two sound runs of one scene are said to differ.
_FALSE_ALARM = 1e-4
#: Error bars are themselves estimates, so each test allows for this much more error.
_SLACK = 1.5
#: A policy leaves the cells that read low. Between two policies, we saw that move the mean cell by
#: up to 0.08 of its error, which no number of cells averages away.
_BIAS = 0.2


def assert_results_agree(first: "Result", second: "Result") -> None:
    """Check that two radar runs measured the same scene, to within their standard errors.

    It compares the cells that both measured: each one, each target that either lists, and all
    together. So a target on the edge of being listed fails no test, but one that has gone does.

    Raises:
        AssertionError: With where they differ, and by how much; or if they can't be compared.
    """
    if first.image.shape != second.image.shape:
        raise AssertionError(f"the grids differ: {first.image.shape} and {second.image.shape}")
    (one, one_looks), (other, other_looks) = _measured(first), _measured(second)
    both = (one_looks > 0) & (other_looks > 0)
    if not both.any():
        raise AssertionError("the runs measured no cell in common, so they can't be compared")
    # A zero has no ratio, and may only be thresholded noise: it counts as a dim cell.
    positive = np.concatenate([one[one > 0], other[other > 0]])
    dim = np.quantile(positive, 0.1) if positive.size else 1
    one, other = np.where(one > 0, one, dim), np.where(other > 0, other, dim)
    deviations = np.zeros(both.shape)
    deviations[both] = _deviations(one[both], one_looks[both], other[both], other_looks[both])
    targets = (*first.detections, *second.detections)
    limit = -_SLACK * NormalDist().inv_cdf(_FALSE_ALARM / 2 / (both.sum() + len(targets) + 1))
    row, column = map(int, np.unravel_index((np.abs(deviations) + both).argmax(), both.shape))
    places = {
        "the whole image": np.s_[:, :],
        **{f"the target at ({each.row:.0f}, {each.column:.0f})": _box(each) for each in targets},
        f"the cell ({row}, {column})": np.s_[row : row + 1, column : column + 1],
    }
    faults = []
    for name, box in places.items():
        if not (cells := both[box]).any():
            faults.append(f"{name} was measured by only one of them")
        else:
            apart = deviations[box][cells].sum() / math.sqrt(cells.sum())
            bias = _BIAS * math.sqrt(cells.sum())
            if abs(apart) > limit + bias:
                levels = " and ".join(f"{image[box][cells].mean():.4g}" for image in (one, other))
                faults.append(f"{name} reads {levels}, {abs(apart):.0f} errors apart")
    if faults:
        raise AssertionError("\n".join(["the runs differ:", *faults[:20]]))


def _measured(result: "Result") -> tuple[Floats, Floats]:
    """The image, and the independent looks that each cell's error is worth; 0 where it is unlit."""
    if result.standard_error is None or result.pulses is None:
        raise AssertionError("a run has no error bars: compare a radar's runs")
    image, error = np.atleast_2d(result.image, result.standard_error)
    known = (error > 0) & (image > 0)
    looks = np.atleast_2d(result.pulses).astype(np.float64)
    looks[known] = (image[known] / error[known]).astype(np.float64) ** 2
    return image, looks


def _deviations(one: Floats, one_looks: Floats, other: Floats, other_looks: Floats) -> Floats:
    """How far apart two means of so many looks are, as normal deviates. A ratio of two is F."""
    from scipy.special import fdtr, ndtri

    ratio = one.astype(np.float64) / other
    below = fdtr(2 * one_looks, 2 * other_looks, ratio)
    above = fdtr(2 * other_looks, 2 * one_looks, 1 / ratio)
    return np.where(below < above, 1, -1) * ndtri(np.maximum(np.minimum(below, above), 1e-300))


def _box(target: "Detection") -> tuple[slice, slice]:
    return np.s_[target.top : target.top + target.rows, target.left : target.left + target.columns]
