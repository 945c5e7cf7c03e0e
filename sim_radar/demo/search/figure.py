"""The search demo's figure: the scan, the pulses by beam, and detection and error against SNR."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from PIL import Image

from dwell_api.model import Axis
from dwellctl.results.result import Result
from sim_radar.scenes.search import SearchScene
from sim_radar.studies.search import SearchResult

SHOWN = "olfc-search"
COLOURS = {"uniform": "#777777", "alert-confirm": "#e69f00", SHOWN: "#0072b2"}
LISTED_COLOUR, TRUE_COLOUR = "#56e0ff", "#ffffff"


def draw_figure(
    scene: SearchScene,
    scans: Mapping[str, Result],
    studies: Mapping[str, SearchResult],
    heading: str,
    trials: int,
    path: Path,
) -> None:
    """Draw the figure as a PNG."""
    figure = Figure(figsize=(13, 7.6), dpi=100, layout="constrained")
    figure.suptitle(heading, x=0.01, ha="left", size=13, weight="bold", parse_math=False)
    halves = figure.add_gridspec(1, 2, width_ratios=(1.9, 1))
    left, right = (figure.add_subfigure(halves[index]) for index in (0, 1))
    scan, pulses = left.subplots(2, 1, sharex=True, height_ratios=(2.3, 1))
    _draw_scan(scan, scene, scans[SHOWN])
    _draw_pulses(pulses, scene, scans)
    listed, errors = right.subplots(2, 1, sharex=True)
    for name, curves in studies.items():
        for axes, values in ((listed, curves.listed), (errors, curves.error_db)):
            axes.plot(curves.snr_db, values, "o-", color=COLOURS[name], label=name, markersize=4)
    listed.set_title(f"Targets listed, over {trials} scans", loc="left")
    listed.set_ylim(0, 1.03)
    listed.yaxis.set_major_formatter(PercentFormatter(1))
    listed.legend(loc="lower right", frameon=False)
    errors.set_title("RMS error of their power", loc="left")
    errors.set(xlabel="SNR of one pulse (dB)", ylabel="dB", ylim=(0, None))
    for axes in (pulses, listed, errors):
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_axisbelow(True)
        axes.grid(axis="y", color="#e8e8e8")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        path, optimize=True
    )


def _draw_scan(axes: Axes, scene: SearchScene, scan: Result) -> None:
    ranges, azimuths = (np.asarray(axis.values) for axis in scene.axes)
    (near, far), noise = _ends(scene.axes[0]), scene.background.min()
    picture = axes.imshow(
        10 * np.log10(np.maximum(scan.image / noise, 1e-3)),
        cmap="inferno",
        vmin=0,
        vmax=30,
        origin="lower",
        aspect="auto",
        extent=(*_ends(scene.axes[1]), near / 1e3, far / 1e3),
    )
    axes.figure.colorbar(picture, ax=axes, label="dB over noise", pad=0.01, extend="max")
    true = [(azimuths[each.column], ranges[each.row]) for each in scene.targets]
    listed = [(each.column_position, each.row_position) for each in scan.detections]
    for places, label, marker, size, colour in (
        (true, "true target", "s", 210, TRUE_COLOUR),
        (listed, "listed", "o", 110, LISTED_COLOUR),
    ):
        x, y = np.reshape(np.array(places, float), (-1, 2)).T
        axes.scatter(x, y / 1e3, size, "none", marker=marker, edgecolors=colour, label=label)
    above: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0.2}
    axes.legend(ncols=2, facecolor="black", labelcolor="white", borderpad=0.6, **above)
    axes.set_title(f"One scan by {SHOWN}", loc="left")
    axes.set_ylabel("range (km)")


def _draw_pulses(axes: Axes, scene: SearchScene, scans: Mapping[str, Result]) -> None:
    edges = np.linspace(*_ends(scene.axes[1]), scene.values.shape[1] + 1)
    for name, scan in scans.items():
        assert scan.pulses is not None
        pulses = scan.pulses[0]
        axes.stairs(pulses, edges, color=COLOURS[name], fill=name == SHOWN, label=name)
    axes.set_title("Pulses by beam", loc="left")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)
    axes.set(xlabel="azimuth (deg)", ylabel="pulses")


def _ends(axis: Axis) -> tuple[float, float]:
    first, last, cells = axis.values[0], axis.values[-1], len(axis.values)
    half = (last - first) / (cells - 1) / 2 if cells > 1 else 0.5
    return first - half, last + half
