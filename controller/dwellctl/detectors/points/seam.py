"""A scan of a full circle, in which the last beam lies beside the first."""

from dataclasses import fields, replace

import numpy as np

from dwellctl.detectors.points.peaks import JOINS, Cells, Peak, Scan


def turn_needed(scan: Scan, axis: int) -> int:
    """The cells by which to roll the beams, so that no target lies across their ends."""
    hits, raised = (grid.take([0, -1], axis) for grid in (scan.hits, scan.sigmas > JOINS))
    if not (hits.any(axis) & raised.all(axis)).any():
        return 0
    power = (scan.means * scan.hits).sum(1 - axis)
    return -int((power + np.roll(power, 1)).argmin())


def turned(scan: Scan, turn: int, axis: int) -> Scan:
    """`scan` with its beams rolled."""
    grids = {each.name: np.roll(getattr(scan, each.name), turn, axis) for each in fields(scan)}
    return Scan(**grids)


def turned_back(peak: Peak, turn: int, axis: int, beams: int) -> Peak:
    """A peak of the rolled scan in the true one. Its outline keeps to its centre's side."""
    centre = [*peak.centre]
    centre[axis] = (centre[axis] - turn + 0.5) % beams - 0.5

    def back(cells: Cells) -> Cells:
        moved = [*cells]
        moved[axis] = (cells[axis] - turn) % beams
        return moved[0], moved[1]

    outline = back(peak.outline)
    apart = np.abs(outline[axis] - centre[axis])
    near = apart <= max(beams / 2, apart.min())
    return replace(
        peak,
        outline=(outline[0][near], outline[1][near]),
        core=back(peak.core),
        cells=back(peak.cells),
        centre=(centre[0], centre[1]),
    )
