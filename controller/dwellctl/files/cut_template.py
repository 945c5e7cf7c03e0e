"""Making a template from the targets in an image."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

from dwell_api.errors import InputError
from dwell_api.model import Floats, Mask

# In cells: enough to calm speckle, and too little to blur a target's outline.
SMOOTHING = 1.0
# Glints above this quantile of a target's cells are cut down, as they move with its heading.
GLINT_QUANTILE = 0.9
# The share of the masked targets that must cover a cell for it to be part of the template.
COVER = 0.4
EIGHT_NEIGHBOURS = np.ones((3, 3), bool)

Cell = tuple[int, int]


def template_from_places(image: Floats, centres: Sequence[Cell], size: Cell) -> Floats:
    """Return the bright part of the mean of the windows about `centres`, with a peak of 1."""
    look = _smooth(_mean_window(image, centres, size))
    ground = np.median(np.concatenate([look[0], look[-1], look[:, 0], look[:, -1]]))
    if look.max() <= ground * (1 + 1e-6):
        raise InputError("the window is flat: choose one that holds a target and some ground")
    # Brightness spans decades, so target and ground part best on a near-log scale. A shadow is
    # raised to the ground, or it would be parted from the rest in the target's place.
    level = np.log(np.maximum(look, ground) + np.median(look[look > 0]))
    bright = level > threshold_otsu(level)
    joined = ndimage.binary_closing(np.pad(bright, 1), EIGHT_NEIGHBOURS)[1:-1, 1:-1]
    pieces, _ = ndimage.label(joined, EIGHT_NEIGHBOURS)
    strongest = 1 + np.bincount(pieces.ravel(), look.ravel())[1:].argmax()
    return _finish(look, ndimage.binary_fill_holes(pieces == strongest))


def template_from_mask(image: Floats, mask: Mask) -> tuple[Floats, int]:
    """Return the mean of the masked targets, aligned by their centres, and how many there are."""
    pieces, count = ndimage.label(mask, EIGHT_NEIGHBOURS)
    if not count:
        raise InputError("the mask marks no target: give one that is not all zero")
    boxes = ndimage.find_objects(pieces)
    centres = [((r.start + r.stop) // 2, (c.start + c.stop) // 2) for r, c in boxes]
    rows, columns = (max(box[axis].stop - box[axis].start for box in boxes) for axis in (0, 1))
    size = rows + 2, columns + 2
    cover = np.zeros(size)
    for label, centre in enumerate(centres, 1):
        source, target = _overlap(centre, size, image.shape)
        cover[target] += pieces[source] == label
    look = _smooth(_mean_window(image, centres, size))
    return _finish(look, cover >= COVER * cover.max()), count


def _overlap(
    centre: Cell, size: Cell, shape: tuple[int, ...]
) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Return the part of a window that lies in the image: in the image, and in the window."""
    source, target = [], []
    for middle, length, side in zip(centre, size, shape, strict=True):
        first = middle - length // 2
        start, stop = max(first, 0), min(first + length, side)
        source.append(slice(start, stop))
        target.append(slice(start - first, stop - first))
    return tuple(source), tuple(target)


def _mean_window(image: Floats, centres: Sequence[Cell], size: Cell) -> Floats:
    """Average windows, each scaled to a mean of 1 so that no bright target outweighs the rest."""
    total, counts = np.zeros(size), np.zeros(size)
    for centre in centres:
        source, target = _overlap(centre, size, image.shape)
        window = image[source].astype(np.float64)
        if np.nansum(window) > 0:
            total[target] += np.nan_to_num(window / np.nanmean(window))
            counts[target] += ~np.isnan(window)
    if not counts.any():
        raise InputError("the image is zero or has no data there: choose a place with a target")
    return total / np.maximum(counts, 1)


def _smooth(look: Floats) -> Floats:
    return ndimage.gaussian_filter(look, SMOOTHING, mode="nearest")


def _finish(look: Floats, support: Mask) -> Floats:
    """Zero what is off the target, trim the empty border, and scale to a peak of 1."""
    support = support & (look > 0)
    if not support.any():
        raise InputError("the image is zero on the targets: check that the mask belongs to it")
    peak = np.quantile(look[support], GLINT_QUANTILE)
    (box,) = ndimage.find_objects(support.astype(np.uint8))
    return (np.minimum(look / peak, 1) * support)[box].astype(np.float32)
