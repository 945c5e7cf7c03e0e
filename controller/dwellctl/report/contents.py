"""Recordings as all that the template runs.html and its scripts need."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dwellctl.imaging.score import Score
from dwellctl.report import wording
from dwellctl.report.plan import mark, polar, ruler
from dwellctl.report.rasters import Packed
from dwellctl.report.recording import Recording, sample
from dwellctl.report.truth import Truth

MAX_BOXES = 5000
#: A grid that is this many times as long as it is wide is stretched to fill its picture.
_MOST_ELONGATED = 4


def contents(
    runs: Mapping[str, Recording],
    title: str,
    truth: Truth | None = None,
    references: Mapping[str, dict[str, Packed]] | None = None,
    yardsticks: Mapping[str, tuple[Score, float]] | None = None,
) -> dict[str, Any]:
    """The template's variables, for runs on one grid. `data` is what the scripts draw."""
    last, references = list(runs.values())[-1], references or {}
    limits, in_db = _limits(truth, last)
    wipes, wipe = _wipes(runs, references)
    data: dict[str, Any] = _layout(last) | {
        "units": last.description.units[:40] or "sensor units",
        "average": last.summary.budget / math.prod(last.shape),
        "limits": limits,
        "first": len(runs) - 1,
        "runs": [_pictures(run, label) for label, run in runs.items()],
        "references": list(references.values()),
    }
    scored = any(run.score for run in runs.values())
    return {
        "title": title,
        "columns": {},
        "data": data,
        "first": data["first"],
        "geometry": last.geometry,
        "runs": [wording.describe(run, label) for label, run in runs.items()],
        "comparison": _comparison(runs, yardsticks or {}) if len(runs) > 1 else None,
        "mapped": any(run["polar"] or run["maps"] for run in data["runs"]),
        "scored": scored,
        "score_note": truth.note if truth and scored else "",
        "wipes": wipes,
        "wipe": wipe,
        "boxed": not wipe and len(last.detections or []) <= wording.MAX_DETECTIONS,
        "in_db": in_db,
    }


def _layout(run: Recording) -> dict[str, Any]:
    """The grid's shape, and whether to stretch it, as its cells are no squares."""
    shape, declared = run.shape, run.axes
    unlike = run.geometry.searches or len({axis.unit for axis in declared}) > 1
    stretched = unlike or max(shape) > _MOST_ELONGATED * min(shape) or shape[0] == 1
    return {"shape": shape, "stretched": stretched, "ruled": stretched or bool(declared)}


def _axes(run: Recording) -> list[dict[str, Any]]:
    counted = [{"name": "row"}, {"name": "column" if run.shape[0] > 1 else "cell"}]
    return [*counted[: 2 - len(run.axes)], *map(ruler, run.axes)]


def _wipes(
    runs: Mapping[str, Recording], references: Mapping[str, Any]
) -> tuple[list[tuple[str, str]], str]:
    """The choices to wipe against, each a key and a label, and the key of uniform."""
    wipes = [(f"reference:{index}", label) for index, label in enumerate(references)]
    uniform = wipes[0][0] if len(wipes) > 1 else ""
    for index, (label, run) in enumerate(runs.items()):
        if len(runs) > 1 and run.frames:
            wipes.append((f"run:{index}", label))
            uniform = f"run:{index}" if run.summary.policy == "uniform" else uniform
    return wipes, uniform


def _limits(truth: Truth | None, run: Recording) -> tuple[dict[str, list[float]], bool]:
    """The first limits of the linear and dB scales, and whether the image needs dB."""
    geometry = run.geometry
    values = sample(truth.values) if truth and not geometry.points else run.sample
    if not values.any():
        return {"linear": [0, 1], "db": [-40, 0]}, geometry.searches
    low, high = np.quantile(values, [0, 1] if geometry.points else [0.001, 0.9995])
    brightness = [found.brightness for found in run.detections or []]
    if geometry.points:
        high = max([high, *brightness])
    elif brightness and not truth:
        # Single pulses have a long tail, and the targets may be too few to reach a quantile.
        high = max(1.7 * np.quantile(brightness, 0.9), np.quantile(values, 0.97))
    low = min(low, 0)
    high = high if high > low else low + np.abs(values).max()
    sizes = np.abs(values[values != 0])
    faint, typical = np.quantile(sizes, [0.05, 0.5])
    top = math.ceil(10 * math.log10(max(high, typical)))
    bottom = min(max(math.floor(10 * math.log10(faint)), top - 60), top - 10)
    linear = [float(f"{limit:.2g}") for limit in (low, high)]
    if linear[0] == linear[1]:
        linear = [float(low), float(high)]
    wide = geometry.searches or high > 40 * typical
    return {"linear": linear, "db": [bottom, top]}, bool(low == 0 and wide)


def _pictures(run: Recording, label: str) -> dict[str, Any]:
    frames = []
    for stage, layers in zip(run.summary.stages, run.frames, strict=True):
        image, note = layers["image"], ""
        if image["step"] > 1:
            note = f"To keep the page small, this stage is shown at 1/{image['step']} resolution"
            note += (
                f", with {len(image['tiles'])} patches of interest in full."
                if image["tiles"]
                else "."
            )
        if len(run.summary.shape) > 2:
            note += " These pictures show the peak over the further axes"
            note += ", leaving out the velocities that clutter fills." if run.maps else "."
        frames.append(layers | {"label": wording.stage_label(run, stage), "note": note})
    found = (run.detections or [])[:MAX_BOXES]
    boxes = [(each.top, each.left, each.rows, each.columns) for each in found]
    plan = polar(run.axes, run.settings.site or run.description.site)
    plan = plan if run.geometry.searches else None
    pictures = {"label": label, "frames": frames, "boxes": boxes, "axes": _axes(run)}
    marks = [mark(each) for each in found] if plan else []
    return pictures | {"polar": plan, "marks": marks, "maps": run.maps}


def _comparison(
    runs: Mapping[str, Recording], yardsticks: Mapping[str, tuple[Score, float]]
) -> list[dict[str, Any]]:
    rows = [
        wording.comparison_row(label, run.score, wording.unobserved(run.summary), run.summary)
        for label, run in runs.items()
    ]
    rows += [wording.comparison_row(label, *figures, None) for label, figures in yardsticks.items()]
    best = max(1.0, *(row["gain_db"] for row in rows))
    return [row | {"share": row["gain_db"] / best} for row in rows]
