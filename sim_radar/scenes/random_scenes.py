"""Seeded SAR scenes of many kinds, on which a policy's constants are set.

A scene is drawn in amplitude, with the open sea or field at 1: a smooth backdrop, times gamma
texture and speckle (so K-distributed clutter), with targets laid over it. It is then stored as
a radar processor or a display would store it.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from dwell_api.model import Mask

Terrain = Literal["sea", "coast", "harbour", "field"]
Storage = Literal["amplitude", "power", "display"]
TERRAINS: tuple[Terrain, ...] = ("sea", "coast", "harbour", "field")

_Image = NDArray[np.float64]
_Shape = tuple[int, int]


@dataclass(frozen=True, kw_only=True, eq=False)
class RandomScene:
    """A scene with its truth.

    Attributes:
        scene: Each cell's mean return.
        template: The smoothed average of the targets; a lone target's outline if there is none.
        targets: True on the targets, with the loose margin that a person's outline has.
        terrain: What the targets stand on.
        storage: How the values are stored.
    """

    scene: _Image
    template: _Image
    targets: Mask
    terrain: Terrain
    storage: Storage


def random_scene(
    seed: int,
    shape: _Shape = (400, 400),
    *,
    terrain: Terrain | None = None,
    storage: Storage | None = None,
    cover: float | None = None,
    contrast: float | None = None,
) -> RandomScene:
    """Draw a scene. The seed picks whatever is not given.

    Args:
        seed: The scene's number. Consecutive seeds take the terrains in turn.
        shape: Rows and columns.
        terrain: Open sea, sea with some land, a crowded harbour, or a field with woods.
        storage: Linear amplitude or power, or 8 bits with saturation and perhaps exact zeros.
        cover: The share of cells to put targets on, as far as they fit; 0 for none.
        contrast: A typical target's amplitude over that of the open sea or field.
    """
    rng = np.random.default_rng(seed)
    terrain = terrain or TERRAINS[seed % len(TERRAINS)]
    storages: tuple[Storage, ...] = ("amplitude", "power", "display")
    storage = storage or storages[rng.choice(3, p=(0.2, 0.1, 0.7))]
    crowded, ashore = terrain == "harbour", terrain == "field"
    area = min(_log_uniform(rng, 40, 300 if crowded else 700), shape[0] * shape[1] / 100)
    if cover is None:
        cover = _log_uniform(rng, *((0.01, 0.05) if crowded else (0.002, 0.02)))
    if contrast is None:
        contrast = _log_uniform(rng, *((2.8, 6) if ashore else (3.5, 15)))

    if ashore:
        backdrop, blocked = _field(rng, shape, area, contrast)
    else:
        land = {"sea": 0, "coast": rng.uniform(0.1, 0.4), "harbour": rng.uniform(0.2, 0.5)}
        backdrop, blocked = _waters(rng, shape, area, contrast, land[terrain])
    bodies, targets, centres = _fleet(rng, blocked, area, cover, terrain)
    if ashore:
        reach = round(np.sqrt(area))
        shadow = ndimage.maximum_filter1d(bodies > 0, 2 * reach + 1, axis=0, origin=reach)
        backdrop[shadow] *= rng.uniform(0.2, 0.6)

    grain = _log_uniform(rng, 0.4, 1.4)
    clutter = backdrop * np.sqrt(_gamma_field(rng, shape, _log_uniform(rng, 2, 30), 3 * grain))
    glints = np.exp(rng.uniform(0.2, 0.6) * _smooth_noise(rng, shape, max(grain, area**0.5 / 12)))
    power = np.where(bodies > 0, 0, clutter**2) + (contrast * bodies * glints) ** 2
    power = ndimage.gaussian_filter(power, 0.7 * grain)
    power *= _gamma_field(rng, shape, rng.choice([1, 1, 2, 4]), grain)
    power *= np.geomspace(1, _log_uniform(rng, 0.2, 1), shape[1])
    scene = _store(rng, np.sqrt(power), storage, contrast)
    return RandomScene(
        scene=scene,
        template=_average(scene, targets, centres, area),
        targets=targets,
        terrain=terrain,
        storage=storage,
    )


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _smooth_noise(rng: np.random.Generator, shape: _Shape, length: float) -> _Image:
    """Return standard normal noise that is correlated over `length` cells."""
    spectrum = ndimage.fourier_gaussian(np.fft.rfft2(rng.normal(size=shape)), length, shape[1])
    noise = np.fft.irfft2(spectrum, shape)
    return (noise - noise.mean()) / max(noise.std(), 1e-300)


def _gamma_field(rng: np.random.Generator, shape: _Shape, order: float, length: float) -> _Image:
    """Return correlated gamma noise of mean 1."""
    scores = np.linspace(-6, 6, 241)
    quantiles = special.gammaincinv(order, special.ndtr(scores)) / order
    return np.interp(_smooth_noise(rng, shape, length), scores, quantiles)


def _patches(rng: np.random.Generator, shape: _Shape, length: float, share: float) -> Mask:
    """Return ragged patches, some `length` cells across, over `share` of the cells."""
    height = _smooth_noise(rng, shape, length) + 0.2 * _smooth_noise(rng, shape, length / 5)
    return height > np.quantile(height, 1 - share)


def _waters(
    rng: np.random.Generator, shape: _Shape, area: float, contrast: float, land_share: float
) -> tuple[_Image, Mask]:
    """Return the amplitude of wind-streaked sea and built-up land, and where the land is."""
    sea = np.exp(rng.uniform(0, 0.2) * _smooth_noise(rng, shape, _log_uniform(rng, 8, 50)))
    land = _patches(rng, shape, max(shape) / rng.uniform(6, 12), land_share)
    relief = rng.uniform(0.08, 0.18) * _smooth_noise(rng, shape, area**0.5)
    buildings = rng.uniform(0.1, 0.28) * _smooth_noise(rng, shape, _log_uniform(rng, 1, 3))
    ground = contrast ** (rng.uniform(0.3, 0.65) + relief + buildings)
    return np.where(land, ground, sea), land


def _field(
    rng: np.random.Generator, shape: _Shape, area: float, contrast: float
) -> tuple[_Image, Mask]:
    """Return the amplitude of a field with woods, bushes and dark ground, and where woods are."""
    size = area**0.5
    ground = np.exp(rng.uniform(0.05, 0.2) * _smooth_noise(rng, shape, 2 * size))
    ground[_patches(rng, shape, 2 * size, rng.uniform(0, 0.25))] *= rng.uniform(0.3, 0.7)
    woods = _patches(rng, shape, rng.uniform(0.8, 2) * size, rng.uniform(0, 0.25))
    bushes = _patches(rng, shape, size / 7, rng.uniform(0, 0.05))
    ground[np.roll(woods, round(size), 0) | np.roll(bushes, round(size / 4), 0)] *= 0.4
    ground[woods | bushes] = contrast ** rng.uniform(0.25, 0.6)
    return ground, woods


def _hull(area: float, aspect: float, heading: float) -> Mask:
    """Return a rounded box of about `area` cells, centred in an odd square with a margin."""
    length, width = np.sqrt(area * aspect / 3.5), max(np.sqrt(area / aspect / 3.5), 0.8)
    reach = int(np.hypot(length, width)) + 3
    rows, columns = np.ogrid[-reach : reach + 1, -reach : reach + 1]
    along = columns * np.cos(heading) + rows * np.sin(heading)
    across = rows * np.cos(heading) - columns * np.sin(heading)
    return np.abs(along / length) ** 3 + np.abs(across / width) ** 3 <= 1


def _fleet(
    rng: np.random.Generator, blocked: Mask, area: float, cover: float, terrain: Terrain
) -> tuple[_Image, Mask, list[_Shape]]:
    """Place targets off `blocked`. Return their relative amplitudes, outlines and centres."""
    alike = terrain == "field"
    aspect = rng.uniform(1.2, 2.5) if alike else rng.uniform(2, 6)
    size_spread = rng.uniform(0, 0.3 if alike else 0.7)
    amplitude_spread = rng.uniform(0.03, 0.15 if alike else 0.45)
    heading, heading_spread = rng.uniform(0, np.pi), rng.choice([0.1, 0.4, 3])
    loose = rng.random() < 0.5
    offshore = ndimage.distance_transform_edt(~blocked)
    bodies, outlines = np.zeros(blocked.shape), np.zeros(blocked.shape, bool)
    centres: list[_Shape] = []
    wanted, covered = cover * blocked.size, 0
    for _ in range(int(100 * wanted / area) + 200):
        if cover == 0 or (covered >= wanted and len(centres) >= 2):
            break
        row, column = (int(rng.integers(side)) for side in blocked.shape)
        if terrain == "harbour" and offshore[row, column] > area**0.5 and rng.random() < 0.7:
            continue
        hull = _hull(
            area * np.exp(size_spread * np.clip(rng.normal(), -2, 2)),
            aspect,
            rng.normal(heading, heading_spread),
        )
        outline = ndimage.binary_dilation(hull) if loose else hull
        reach = hull.shape[0] // 2
        window = np.s_[row - reach : row + reach + 1, column - reach : column + reach + 1]
        if min(row, column) < reach or blocked[window].shape != hull.shape:
            continue
        if np.any((blocked[window] | outlines[window]) & ndimage.binary_dilation(outline)):
            continue
        bodies[window] += hull * np.exp(amplitude_spread * np.clip(rng.normal(), -2, 2))
        outlines[window] |= outline
        covered += int(outline.sum())
        centres.append((row, column))
    return bodies, outlines, centres


def _store(rng: np.random.Generator, values: _Image, storage: Storage, contrast: float) -> _Image:
    """Turn amplitudes into stored values."""
    if storage != "display":
        return values**2 if storage == "power" else values
    black = rng.uniform(0.2, 0.7) if rng.random() < 0.25 else 0
    white = max(contrast * _log_uniform(rng, 0.6, 2), 2.5)
    shade = np.clip((values - black) / (white - black), 0, 1)
    return np.round(255 * shade ** rng.uniform(0.75, 1))


def _average(scene: _Image, targets: Mask, centres: list[_Shape], area: float) -> _Image:
    """Return the targets' smoothed average, cut to where a third of them reach."""
    if not centres:
        return _trim(_hull(area, 2, 0).astype(float))
    reach = round(3 * area**0.5)
    labels = np.pad(ndimage.label(targets, np.ones((3, 3)))[0], reach)
    padded = np.pad(scene, reach)
    total, count = np.zeros((2, 2 * reach + 1, 2 * reach + 1))
    for row, column in centres:
        window = np.s_[row : row + 2 * reach + 1, column : column + 2 * reach + 1]
        own = labels[window] == labels[row + reach, column + reach]
        total += padded[window] * own
        count += own
    return _trim(ndimage.gaussian_filter(total, 1) * (count >= len(centres) / 3))


def _trim(image: _Image) -> _Image:
    return image[ndimage.find_objects((image > 0).astype(int))[0]] / image.max()
