"""Where the targets are, judged from all the returns so far."""

import math
from dataclasses import dataclass

import numpy as np

from dwellctl.kernels import swerling as kernels
from dwellctl.kernels.threads import in_bands
from dwellctl.policies.base import Echoes, Grid
from dwellctl.policies.swerling_filters import dilate, local_median, open_by_area, stretch
from dwellctl.policies.swerling_tuning import Tuning
from dwellctl.sar.filtering import correlate

BLOCKS_A_TARGET = 4


@dataclass(frozen=True, eq=False)
class Look:
    side: int
    size: float
    area: float
    kernel: Grid


def target_area(template: Grid) -> float:
    """The cells of the flat template that would average noise as well as this one."""
    return float(template.sum(dtype=float) ** 2 / np.square(template, dtype=float).sum())


def look_in_blocks(template: Grid, shape: tuple[int, int], slack: float = 1.0) -> Look:
    area = target_area(template)
    size = area / min(math.sqrt(area), *shape)
    side = max(round(size / BLOCKS_A_TARGET), 2 if size >= 3 else 1)
    kernel = template.astype(float)
    for _ in range(2):
        cells = np.arange(len(kernel)) - (len(kernel) - 1) / 2
        reach = math.ceil(len(kernel) / 2 / side - 0.5)
        gaps = np.abs(cells - side * np.arange(-reach, reach + 1)[:, None])
        kernel = (np.clip((side + 1) / 2 - gaps, 0, 1) @ kernel).T
    kernel *= kernel.sum() / np.square(kernel).sum()
    cells_a_block = min(side, shape[0]) * min(side, shape[1])
    return Look(
        side,
        slack * size / side,
        slack**2 * area / cells_a_block,
        np.ascontiguousarray(kernel, np.float32),
    )


@dataclass(frozen=True, eq=False)
class Evidence:
    unit: float
    log_odds: Grid
    level: Grid
    full: Grid


def weigh_evidence(echoes: Echoes, look: Look, t: Tuning) -> Evidence | None:
    shape = tuple(-(-length // look.side) for length in echoes.pulses.shape)
    looks, totals = np.empty(shape, np.float32), np.empty(shape)
    arguments = (echoes.pulses, echoes.sums, look.side, t.texture, looks, totals)
    in_bands(kernels.pool, shape[0], echoes.pulses.size // 2, *arguments)
    unit = float(np.sum(np.maximum(totals, 0) / np.maximum(looks, 1e-9))) / max(
        np.count_nonzero(looks), 1
    )
    if unit == 0:
        return None
    sums = (totals / unit).astype(np.float32)
    weight = correlate(looks, look.kernel) + 1
    matched = np.maximum(correlate(sums, look.kernel) + 1, 1e-9) / weight
    noise = 1 / np.sqrt(weight)
    taps = np.exp(-0.5 * (np.arange(-1, 2) / (t.blur * 4)) ** 2)
    blur = np.outer(taps, taps)
    level = np.maximum(correlate(sums, blur) + t.block_looks * matched, 1e-9) / (
        correlate(looks, blur) + t.block_looks
    )
    body, surround = np.log(
        open_by_area(level, (t.least_area * look.area, t.most_area * look.area)) + t.dark
    )
    z = np.log(matched + t.dark)
    near = local_median(z, t.near_window * look.size)
    far = local_median(z, t.far_window * look.size)
    contrast = np.maximum(dilate(z, 1) - near, 0)
    isolation = np.maximum(z - dilate(surround, 1), 0)
    merit = np.maximum(
        np.exp(z / 2) * (1 - t.doubt * noise) - np.exp(np.maximum(far, surround) / 2), 1e-3
    )
    rank = max(merit.size - 1 - int(t.fewest * look.area), 0)
    best = np.partition(merit.ravel(), rank)[rank]
    vote = np.clip(merit / best, 1e-2, 1) ** t.focus
    vote /= vote.sum()
    most = math.log(t.ample)
    tc = min(max(float(np.sum(vote * contrast)), 0.05), most)
    ti = min(max(float(np.sum(vote * isolation)), 0.05), most)
    mu = float(np.sum(vote * z))
    height = np.maximum(dilate(body, 1) - far, 0)
    odds = t.significance_slope * np.log(
        (height / np.hypot(noise, t.roughness) + 0.3) / t.significant
    )
    odds += t.contrast_slope * np.minimum((contrast + t.hope * noise) / (t.enough * tc) - 1, 0)
    odds += t.isolation_slope * np.minimum((isolation + t.hope * noise) / (t.enough * ti) - 1, 0)
    full = t.full * np.exp(np.minimum(far + most, mu))
    return Evidence(unit, odds, level, full)


def judge_cells(echoes: Echoes, evidence: Evidence, side: int, tuning: Tuning) -> tuple[Grid, Grid]:
    """Return each cell's log-odds of lying on a target, and its brightness in `evidence.unit`."""
    rows, columns = shape = echoes.pulses.shape
    places = (np.arange(columns) + 0.5) / side - 0.5
    blocks = [
        stretch(grid, places, 1) for grid in (evidence.log_odds, evidence.level, evidence.full)
    ]
    constants = np.array(
        [tuning.texture, tuning.block_looks, tuning.neighbour_looks, tuning.brightness_slope],
        np.float32,
    )
    log_odds, brightness = np.empty(shape, np.float32), np.empty(shape, np.float32)
    arguments = (echoes.pulses, echoes.sums, evidence.unit, side, *blocks, constants)
    in_bands(kernels.refine, rows, 2 * log_odds.size, *arguments, log_odds, brightness)
    return log_odds, brightness
