"""`sim-radar scene`: what the simulator makes of a file."""

import argparse
from typing import Any

import numpy as np

from dwell_api.model import Axis, Georeference
from dwellctl.files.export import check_destination, write_image
from dwellctl.files.options import add_read_options, read_options
from dwellctl.files.read import Scene, read_scene
from dwellctl.files.write import to_json

SCALE_WORDS = {
    "linear": "linear (kept as it is)",
    "amplitude": "amplitude (squared)",
    "db": "dB (made power)",
    "complex": "complex (read as power)",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("file", help="the scene, in any format that can be read")
    parser.add_argument(
        "--out", metavar="FILE", help="save what was read, as .npy, .tif, .mat or a .png preview"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add_read_options(parser)


def run(args: argparse.Namespace) -> int:
    """Read the file, and say how."""
    if args.out:
        check_destination(args.out, args.file)
    scene = read_scene(args.file, read_options(args), np.float64)
    if args.out:
        write_image(args.out, scene.values, scene.georeference)
    facts = {"file": args.file, **_gather(scene)}
    print(to_json(facts) if args.json else _to_text(facts, scene))
    return 0


def _gather(scene: Scene) -> dict[str, Any]:
    values = scene.values
    has_data = ~np.isnan(values)
    valid, highest = int(has_data.sum()), np.nanmax(values)
    row, column = np.unravel_index(np.argmax(values == highest), values.shape)
    return {
        "format": scene.format,
        "variable": scene.variable or None,
        "shape": values.shape,
        "rows": values.shape[0],
        "cols": values.shape[1],
        "stored_shape": scene.stored_shape,
        "type": scene.stored_type,
        "scale": scene.scale,
        "valid": valid,
        "no_data": values.size - valid,
        "min": np.nanmin(values),
        "mean": values.mean(where=has_data),
        "max": highest,
        "max_row": row,
        "max_col": column,
        "georeferenced": scene.georeference is not None,
        "axes": [
            {"name": axis.name, "unit": axis.unit, "values": axis.values} for axis in scene.axes
        ],
        "notes": scene.notes,
        "warnings": scene.warnings,
    }


def _to_text(facts: dict[str, Any], scene: Scene) -> str:
    shape = "{rows} x {cols} (rows x columns)".format(**facts)
    if scene.stored_shape != scene.values.shape:
        shape += ", cropped from {} x {}".format(*scene.stored_shape)
    gaps = facts["no_data"]
    cells = "1 cell" if gaps == 1 else f"{gaps:,} cells"
    lines = [
        ("file", facts["file"]),
        ("format", scene.format + (f", variable {scene.variable}" if scene.variable else "")),
        ("shape", shape),
        ("type", scene.stored_type),
        ("scale", SCALE_WORDS[scene.scale]),
        ("range", "{min:.6g} to {max:.6g}, mean {mean:.6g}".format(**facts)),
        ("brightest", "row {max_row}, column {max_col}".format(**facts)),
        ("no-data", f"{cells} ({100 * gaps / scene.values.size:.3g}%)" if gaps else "none"),
        ("georeference", _georeference_to_text(scene.georeference)),
        *zip(("rows", "columns"), map(_axis_to_text, scene.axes), strict=False),
        *(("note", note) for note in scene.notes),
    ]
    return "\n".join(f"{label:<14}{text}" for label, text in lines)


def _axis_to_text(axis: Axis) -> str:
    return f"{axis.name}, from {axis.values[0]:g} to {axis.values[-1]:g} {axis.unit}".rstrip()


def _georeference_to_text(georeference: Georeference | None) -> str:
    if georeference is None:
        return "none"
    if georeference.pixel_scale:
        return "cells of {:g} x {:g} map units".format(*georeference.pixel_scale)
    points = len(georeference.tiepoints) // 6
    return f"{points} ground control points" if points else "a transformation"
