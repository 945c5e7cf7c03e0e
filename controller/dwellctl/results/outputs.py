"""The files that a loop's maps and detections become."""

from dataclasses import fields
from pathlib import Path

import numpy as np

from dwell_api.model import Axis
from dwellctl.detectors.detection import Detection
from dwellctl.engine.loop import Loop
from dwellctl.files.preview import write_preview
from dwellctl.files.write import mat_file, write_csv, write_npy, write_tiff
from dwellctl.runs.result import MAPS, each_map

OUTPUTS = (
    *(f"{name}.npy" for name in MAPS),
    *("image.png", "image.tif", "image.mat", "detections.csv"),
)


def write_outputs(folder: Path, loop: Loop) -> None:
    """Write those of `OUTPUTS` that this run has."""
    description = loop.description
    axes = dict(zip(("column", "row"), reversed(description.axes), strict=False))
    with mat_file(folder / "image.mat") as add_to_mat:
        for name, grid in each_map(loop):
            write_npy(folder / f"{name}.npy", grid)
            add_to_mat(name, grid)
            if name == "image":
                write_preview(folder / "image.png", grid)
                write_tiff(folder / "image.tif", grid, description.georeference)
            del grid
        for side, axis in axes.items():
            add_to_mat(f"{side}_values", np.array(axis.values))
            add_to_mat(f"{side}_name", axis.name)
            add_to_mat(f"{side}_unit", axis.unit)
    if description.radar:
        columns = _columns(axes)
        rows = (
            [_cell(getattr(target, name)) for name in columns.values()]
            for target in loop.detections()
        )
        write_csv(folder / "detections.csv", list(columns), rows)


def _cell(value: object) -> object:
    return int(value) if isinstance(value, bool) else value


def _columns(axes: dict[str, Axis]) -> dict[str, str]:
    """The field under each heading. A position is called after its axis, such as range_km.

    Where that gives range_m or azimuth_deg, the position is that place, and stands for it.
    """
    names = [field.name for field in fields(Detection)]
    taken, headings = set(names) - {"range_m", "azimuth_deg"}, {}
    for side, axis in axes.items():
        if (heading := "_".join(filter(None, (axis.name, axis.unit)))) not in taken:
            headings[f"{side}_position"] = heading
            taken.add(heading)
    return {headings.get(name, name): name for name in names if name not in headings.values()}
