"""The demo's figure: the images side by side, a zoom on the targets, and each stage's pulses."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import AsinhNorm, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from PIL import Image

from dwell_api.model import Counts, Floats, Mask
from dwellctl.imaging.score import Score
from dwellctl.report.rasters import shrink
from dwellctl.report.truth import Truth
from dwellctl.report.wording import decibels, percent
from dwellctl.runs.file.run_file import RunFile
from sim_radar.demo.pipeline import Outcome

#: The layout, in pixels.
WIDTH, MARGIN, GAP, BAR, DPI = 1500, 14, 8, 88, 100
ZOOM_COLOUR, NO_DATA_COLOUR, FAINT = "#fdc527", "#dfe3e8", "#555555"
MOST_CELLS_A_SIDE = 1200


class Panel(NamedTuple):
    """An image to show beside the truth."""

    title: str
    image: Floats
    score: Score


def draw_figure(
    truth: Truth, shown: Sequence[Panel], staged: Sequence[Outcome], heading: str, path: Path
) -> None:
    """Draw the figure as a PNG."""
    rows, columns = truth.values.shape
    aspect = min(max(rows / columns, 0.3), 1.3)
    inner = WIDTH - 2 * MARGIN - BAR
    wide, narrow = (inner - len(shown) * GAP) / (len(shown) + 1), (inner - 4 * GAP) / 5
    high, zoom_high, low = wide * aspect, wide * 0.62, narrow * aspect
    stages_top = 86 + high + GAP + zoom_high
    sheet = _Sheet(stages_top + len(staged) * (low + 58) + MARGIN)
    sheet.write(MARGIN, 24, heading, size=13, weight="bold")

    panels = [("truth", "", truth.values)]
    for title, image, score in shown:
        gain, cost = decibels(score.gain_db), decibels(score.background_db)
        panels.append((title, f"targets {gain}, background {cost}", image))
    greys = _grey_scale(truth)
    top, left, down, across = _zoom(truth, zoom_high / wide)
    for index, (title, caption, image) in enumerate(panels):
        x = MARGIN + index * (wide + GAP)
        sheet.write(x, 58, title, size=11, weight="bold")
        sheet.write(x, 77, caption, color=FAINT, size=9.3)
        whole = sheet.show((x, 86, wide, high), image, "gray", greys)
        whole.add_patch(Rectangle((left, top), across, down, fill=False, edgecolor=ZOOM_COLOUR))
        window = image[top : top + down, left : left + across]
        zoom = sheet.show((x, 86 + high + GAP, wide, zoom_high), window, "gray", greys)
        zoom.add_patch(Rectangle((0, 0), across, down, fill=False, edgecolor=ZOOM_COLOUR, lw=3))
    sheet.add_bar(zoom, 86, stages_top, "mean return")

    fired = [_fired(outcome) for outcome in staged]
    most = max(3.0, *(float(grid.max()) for grids in fired for grid in grids))
    heat = AsinhNorm(linear_width=0.2, vmin=0, vmax=most)
    for row, outcome in enumerate(staged):
        summary, y = outcome.result.summary, stages_top + row * (low + 58) + 58
        sheet.write(
            MARGIN, y - 27, f"Where the pulses went: {summary.name}", size=11, weight="bold"
        )
        for index, (stage, grid) in enumerate(zip(summary.stages, fired[row], strict=True)):
            x = MARGIN + index * (narrow + GAP)
            share = percent(stage.pulses / summary.budget)
            sheet.write(x, y - 8, f"stage {stage.stage}: {share} of the budget", color=FAINT)
            last = sheet.show((x, y, narrow, low), grid, "inferno", heat)
    ticks = [0, *(tick for n in range(9) for tick in (10**n, 3 * 10**n) if tick <= most)]
    sheet.add_bar(last, stages_top + 58, y + low, "pulses a cell", ticks=ticks, format="%d")
    sheet.save(path)


class _Sheet:
    """A figure laid out in pixels from its top left corner."""

    def __init__(self, height: float) -> None:
        self._height = round(height)
        self._figure = Figure(figsize=(WIDTH / DPI, self._height / DPI), dpi=DPI)

    def write(self, x: float, y: float, text: str, **style: Any) -> None:
        self._figure.text(x / WIDTH, 1 - y / self._height, text, parse_math=False, **style)

    def show(
        self, box: tuple[float, float, float, float], grid: Floats, colours: str, scale: Normalize
    ) -> Axes:
        axes = self._axes(*box)
        rows, columns = grid.shape
        axes.imshow(
            shrink(grid, math.ceil(max(grid.shape) / MOST_CELLS_A_SIDE)),
            cmap=colormaps[colours].with_extremes(bad=NO_DATA_COLOUR),
            norm=scale,
            extent=(0, columns, rows, 0),
            interpolation="nearest" if columns < box[2] else "hanning",
            interpolation_stage="data",
        )
        axes.set_anchor("NW")
        axes.set_axis_off()
        return axes

    def add_bar(self, of: Axes, top: float, bottom: float, label: str, **style: Any) -> None:
        axes = self._axes(WIDTH - MARGIN - BAR + GAP, top, 12, bottom - top)
        self._figure.colorbar(of.images[0], cax=axes, label=label, **style).minorticks_off()

    def save(self, path: Path) -> None:
        """Save with a palette of the colours in use, which halves the file."""
        canvas = FigureCanvasAgg(self._figure)
        canvas.draw()
        shades = np.linspace(0, 1, 128)
        colours = [colormaps[name](shades, bytes=True)[:, :3] for name in ("gray", "inferno")]
        palette = Image.new("P", (1, 1))
        palette.putpalette(np.concatenate(colours).tobytes())
        pixels = np.asarray(canvas.buffer_rgba())[..., :3]
        indices = np.array(
            Image.fromarray(pixels).quantize(palette=palette, dither=Image.Dither.NONE)
        )
        # Pillow matches colours to six bits, which is too coarse for the greys.
        grey = np.ptp(pixels, axis=2) == 0
        indices[grey] = pixels[grey, 0] // 2
        picture = Image.fromarray(indices)
        picture.putpalette(np.concatenate(colours).tobytes())
        picture.save(path, optimize=True)

    def _axes(self, x: float, y: float, width: float, height: float) -> Axes:
        bottom = 1 - (y + height) / self._height
        return self._figure.add_axes((x / WIDTH, bottom, width / WIDTH, height / self._height))


def _grey_scale(truth: Truth) -> Normalize:
    """One scale for all images: the targets just reach white, and the ground stays visible."""
    known = np.isfinite(truth.values)
    bright = truth.values[known & truth.targets]
    white = float(np.quantile(truth.values[known], 0.99))
    white = max(white, float(np.quantile(bright, 0.98)) if bright.size else 0.0) or 1.0
    ground = min(max(float(np.median(truth.values[known])) / white, 1e-3), 0.2)
    return PowerNorm(math.log(0.2) / math.log(ground), vmin=0, vmax=white)


def _zoom(truth: Truth, aspect: float) -> tuple[int, int, int, int]:
    """The top, left, rows and columns of the small window that holds the most target cells."""
    rows, columns = truth.targets.shape
    across = min(max(columns // 5, 48), 200, columns)
    down = min(max(round(across * aspect), 1), rows)
    # Cells near the edge count against a window, so that it cuts no target in two.
    margin = down // 8
    inner = _window_sums(truth.targets, down, across, margin)
    merit = inner - 3 * (_window_sums(truth.targets, down, across, 0) - inner)
    top, left = (int(index) for index in np.unravel_index(merit.argmax(), merit.shape))
    inside = np.argwhere(truth.targets[top : top + down, left : left + across])
    if inside.size:
        row, column = (inside.min(0) + inside.max(0)) // 2
        top = int(np.clip(top + row - down // 2, 0, rows - down))
        left = int(np.clip(left + column - across // 2, 0, columns - across))
    return top, left, down, across


def _window_sums(mask: Mask, down: int, across: int, margin: int) -> Counts:
    """For each place of a `down` x `across` window, the true cells `margin` or more inside it."""
    sums = np.pad(mask, ((1, 0), (1, 0))).cumsum(0, np.int32).cumsum(1, np.int32)
    for size in (down, across):
        places = len(sums) - size
        sums = (sums[size - margin :][:places] - sums[margin:][:places]).T
    return sums


def _fired(outcome: Outcome) -> list[Floats]:
    """The pulses of each stage, shrunk if the grid is large."""
    grids = []
    with RunFile.open(outcome.run_file) as file:
        for stage in outcome.result.summary.stages:
            returns = file.returns(stage.stage)
            pulses = returns.pulses if returns else None
            pulses = file.allocation(stage.stage).pulses if pulses is None else pulses
            assert pulses is not None
            step = math.ceil(max(pulses.shape) / MOST_CELLS_A_SIDE)
            grids.append(shrink(pulses, step).astype(np.float32))
    return grids
