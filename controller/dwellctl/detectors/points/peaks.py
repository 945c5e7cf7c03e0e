"""From cells over the threshold to peaks, each of which is one target or one sidelobe."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dwell_api.model import Floats, Mask
from dwellctl.grids import Grid, Pulses
from dwellctl.ground.clutter.gamma import sigmas_over

#: Cells this many sigmas up join those over the threshold, so that a fade splits no target.
JOINS = 2.0
#: Two peaks are two if the dip between them is this many sigmas deep, and 3 dB.
_DIP = 4.0
#: A target with more cells than this is extended, and has no single peak.
_POINT_CELLS = 9
#: The distances, in cells, at which the ground beside a strong target is sought.
_OFF_LINE = (4, 12)

Cells = tuple[NDArray[np.intp], NDArray[np.intp]]


@dataclass(frozen=True, kw_only=True, eq=False)
class Scan:
    """A scan beside its background.

    Attributes:
        means: Each cell's mean return.
        level: Its background.
        looks: The looks behind its mean.
        pulses: The pulses behind it.
        sigmas: How far it stands over its background; 0 if that is not far.
        hits: Whether it is over the threshold.
    """

    means: Grid
    level: Grid
    looks: Grid
    pulses: Pulses
    sigmas: Grid
    hits: Mask

    def ground(self, cells: Cells, axis: int) -> Grid:
        """The level at `cells`, or some way off along `axis` if that is lower.

        A strong target's sidelobes raise the level in line with it, and not off that line.
        """
        ground, moved = self.level[cells], [*cells]
        room = np.minimum(cells[axis], self.level.shape[axis] - 1 - cells[axis])
        for step in _OFF_LINE:
            beside = np.ones_like(ground)
            for way in (-1, 1):
                moved[axis] = cells[axis] + way * np.minimum(step, room)
                beside *= np.sqrt(self.level[moved[0], moved[1]])
            ground = np.fmin(ground, beside)
        return ground


@dataclass(frozen=True, kw_only=True, eq=False)
class Peak:
    """A connected rise over the background.

    Attributes:
        cells: All of its cells, with its skirts.
        outline: Its cells down to half power.
        core: The cells that measure its power.
        centre: Its row and column, to a fraction of a cell.
        excess: Its power over the background.
    """

    cells: Cells
    outline: Cells
    core: Cells
    centre: tuple[float, float]
    excess: float


def find_peaks(scan: Scan) -> list[Peak]:
    """The peaks that have a cell over the threshold, the strongest first."""
    from scipy.ndimage import label

    labels = label(scan.hits | (scan.sigmas > JOINS))[0]
    wanted = np.zeros(labels.max() + 1, bool)
    wanted[labels[scan.hits]] = True
    rows, columns = np.nonzero(wanted[labels])
    peaks = [_measure(scan, cells) for cells in _basins(scan, rows, columns)]
    return sorted(peaks, key=lambda peak: -peak.excess)


def _basins(scan: Scan, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> Iterator[Cells]:
    """Flood the cells from the top down. Basins merge where they meet, unless the dip is deep."""
    order = np.argsort(scan.level[rows, columns] - scan.means[rows, columns], kind="stable")
    rows, columns = rows[order], columns[order]
    means, looks = scan.means[rows, columns].tolist(), scan.looks[rows, columns].tolist()
    tops: list[int] = []
    flooded: dict[tuple[int, int], int] = {}

    def top_of(cell: int) -> int:
        while tops[cell] != cell:
            tops[cell] = cell = tops[tops[cell]]
        return cell

    for cell, (row, column) in enumerate(zip(rows.tolist(), columns.tolist(), strict=True)):
        around = ((row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1))
        met = [top_of(each) for each in sorted(flooded[at] for at in around if at in flooded)]
        highest = min(met, default=cell)
        for top in set(met) - {highest}:
            ratio = means[top] / means[cell]
            if ratio < 2 or sigmas_over(ratio, looks[top], looks[cell]) < _DIP:
                tops[top] = highest
        tops.append(met[0] if met else cell)
        flooded[row, column] = cell
    members: dict[int, list[int]] = {}
    for cell in range(len(tops)):
        members.setdefault(top_of(cell), []).append(cell)
    hits = scan.hits[rows, columns]
    return ((rows[each], columns[each]) for each in members.values() if hits[each].any())


def _measure(scan: Scan, cells: Cells) -> Peak:
    """Find a basin's outline. Its `cells` come the strongest first."""
    hits = scan.hits[cells]
    rows, columns = cells[0][hits], cells[1][hits]
    means, pulses = scan.means[rows, columns], scan.pulses[rows, columns].astype(np.float64)
    excess = np.maximum(means - scan.level[rows, columns], 1e-6 * means).astype(np.float64)
    core = sigmas_over(means / means[0], pulses, pulses[0]) > -1.5
    power = float(excess[core].mean())
    body = core | (excess >= power / 2)
    if len(rows) > _POINT_CELLS:
        body |= _plateau(means, pulses)
    if np.count_nonzero(body) > _POINT_CELLS:
        outline = _filled(scan, (rows[body], columns[body]))
        centre = float(outline[0].mean()), float(outline[1].mean())
        power = max(float((scan.means[outline] - scan.level[outline]).mean()), excess.min())
        return Peak(cells=cells, outline=outline, core=outline, centre=centre, excess=power)
    weights = excess * (excess >= power / 10)
    weights /= weights.sum()
    return Peak(
        cells=cells,
        outline=(rows[body], columns[body]),
        core=(rows[core], columns[core]),
        centre=(float(rows @ weights), float(columns @ weights)),
        excess=power,
    )


def _plateau(means: Grid, pulses: Floats) -> Mask:
    """The cells that are as bright as the first but for their fading; none if it is a peak."""
    flat = np.arange(len(means)) == 0
    for _ in range(4):
        height = np.average(means[flat], weights=pulses[flat])
        sigmas = sigmas_over(means / height, pulses, pulses[flat].sum())
        flat = sigmas > -3
    count = np.count_nonzero(flat)
    return flat & (np.square(sigmas[flat]).sum() < count + 3 * np.sqrt(2 * count))


def _filled(scan: Scan, cells: Cells) -> Cells:
    """An extended target's cells, with those that faded below the threshold among them."""
    top, left = cells[0].min(), cells[1].min()
    box = np.s_[top : cells[0].max() + 1, left : cells[1].max() + 1]
    body = np.zeros(scan.means[box].shape, bool)
    body[cells[0] - top, cells[1] - left] = True
    raised = scan.sigmas[box] > JOINS
    for _ in range(2):
        rim = np.pad(body, 1).astype(np.int8)
        around = rim[:-2, 1:-1] + rim[2:, 1:-1] + rim[1:-1, :-2] + rim[1:-1, 2:]
        body |= (scan.pulses[box] > 0) & (around + raised >= 3)
    rows, columns = np.nonzero(body)
    return rows + top, columns + left
