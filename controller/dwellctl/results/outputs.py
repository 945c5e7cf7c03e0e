"""The files that a loop's maps and detections become."""

from collections.abc import Iterator
from dataclasses import fields
from itertools import chain
from pathlib import Path

import numpy as np

from dwell_api.model import Axis, Floats
from dwellctl.detectors.detection import Detection
from dwellctl.engine.loop import Loop
from dwellctl.files.preview import write_preview
from dwellctl.files.write import mat_file, write_csv, write_npy, write_tiff
from dwellctl.geometry.earth import can_place
from dwellctl.imaging.despeckle import despeckle
from dwellctl.report.plan import plan_axes, to_plan
from dwellctl.results.geojson import write_detections
from dwellctl.runs.result import MAPS, each_map

_PICTURES = ("image", "despeckled")
OUTPUTS = (
    *(f"{name}.npy" for name in (*MAPS, "despeckled")),
    *(f"{name}.{suffix}" for name in _PICTURES for suffix in ("png", "tif")),
    *("image.mat", "detections.csv", "detections.geojson"),
)


def write_outputs(folder: Path, loop: Loop) -> None:
    """Write those of `OUTPUTS` that this run has."""
    description, geometry = loop.description, loop.footprint.geometry
    in_plan, cube = plan_axes(description.axes, geometry), len(description.shape) > 2
    axes = dict(zip(("column", "row"), reversed(in_plan), strict=False))
    numbered = {f"axis{at}": axis for at, axis in enumerate(description.axes, 1) if cube}
    with mat_file(folder / "image.mat") as add_to_mat:
        for name, grid in chain(each_map(loop), _despeckled(loop)):
            write_npy(folder / f"{name}.npy", grid)
            add_to_mat(name, grid)
            if name in _PICTURES:
                grid = to_plan(grid, geometry) if cube else grid
                write_preview(folder / f"{name}.png", grid)
                write_tiff(folder / f"{name}.tif", grid, description.georeference)
            del grid
        for side, axis in (axes | numbered).items():
            add_to_mat(f"{side}_values", np.array(axis.values))
            add_to_mat(f"{side}_name", axis.name)
            add_to_mat(f"{side}_unit", axis.unit)
        add_to_mat("units", description.units)
    if description.radar:
        columns, targets = _columns(axes), loop.detections()
        rows = (
            [*(_cell(getattr(target, name)) for name in columns.values()), description.units]
            for target in targets
        )
        write_csv(folder / "detections.csv", [*columns, "units"], rows)
        if can_place(description, loop.settings.site):
            write_detections(folder / "detections.geojson", targets)


def _despeckled(loop: Loop) -> Iterator[tuple[str, Floats]]:
    if loop.description.radar and len(loop.description.shape) <= 2:
        yield "despeckled", despeckle(loop.image(), loop.pulses())


def _cell(value: object) -> object:
    return int(value) if isinstance(value, bool) else value


def _columns(axes: dict[str, Axis]) -> dict[str, str]:
    """The field under each heading. A position is called after its axis, such as range_km.

    Where that gives range_m or azimuth_deg, the position is that place, and stands for it.
    """
    names = [field.name for field in fields(Detection)]
    taken, headings = {*names, "units"} - {"range_m", "azimuth_deg"}, {}
    for side, axis in axes.items():
        if (heading := "_".join(filter(None, (axis.name, axis.unit)))) not in taken:
            headings[f"{side}_position"] = heading
            taken.add(heading)
    return {headings.get(name, name): name for name in names if name not in headings.values()}
