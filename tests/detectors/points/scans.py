"""Scenes of range bins by beams, and ways to scan them."""

import numpy as np

from dwell_api.model import Axis, Description, Limits, Returns
from dwellctl.detectors.points.detector import PointDetector
from dwellctl.engine.loop import Loop
from dwellctl.geometry.footprint import Footprint
from dwellctl.grids import Echoes
from dwellctl.settings import Settings


def falling(bins, beams, db=30):
    return np.tile(10 ** (np.linspace(db, 0, bins)[:, None] / 10), beams)


def steep(bins, beams, first=1):
    return np.tile(1 + 1e5 * (first / (first + np.arange(bins)[:, None])) ** 3, beams)


def within(box, values, shape=(128, 48)):
    """Noise, with `values` inside `box`."""
    scene = np.ones(shape)
    scene[box] = np.broadcast_to(values, shape)[box]
    return scene


def with_targets(background, seed, snr_db=12):
    """`background` with up to four targets on a diagonal, and their cells."""
    rng, (bins, beams) = np.random.default_rng(seed), background.shape
    count = min(max(background.size // 300, 1), 4, max(min(bins, beams) // 3, 1))
    cells = [
        [rng.choice(part[1:-1] if len(part) > 2 else part) for part in np.array_split(side, count)]
        for side in (np.arange(bins), np.arange(beams))
    ]
    scene = background.copy()
    scene[tuple(cells)] *= 1 + 10 ** (snr_db / 10)
    return scene, np.transpose(cells)


def radar(shape, beam=None, no_data=None, axes=(), **limits):
    limits = Limits(beam=beam or (shape[0], 1), **limits)
    return Description(shape=shape, limits=limits, no_data=no_data, axes=axes)


def full_circle(bins, beams):
    return Axis("range", "m", range(bins)), Axis("azimuth", "deg", np.arange(beams) * 360 / beams)


def listed(scene, pulses=16, seed=0, false_alarm=1e-6, looks=None, change=None, axes=(), **echoes):
    """The detections of one scan with fixed counts, whose means are worth `looks`."""
    pulses = np.broadcast_to(pulses, scene.shape).astype(np.uint32)
    looks = np.broadcast_to(looks or np.maximum(pulses, 1), scene.shape)
    means = scene * np.random.default_rng(seed).standard_gamma(looks) / looks
    sums = pulses * (change(means) if change else means)
    footprint = Footprint(radar(scene.shape, axes=axes))
    detector = PointDetector(footprint.geometry, false_alarm, 1e-4)
    return detector.detect(Echoes(pulses=pulses, sums=sums, **echoes))


def search(scene, description=None, seed=0, lose=(), fire=None, spoil=None, **settings):
    """A whole run, and each stage's pulses. `fire` gives the pulses that fall of those asked.

    `spoil` gives what another radar adds to a stage's sums, given the stage from 1.
    """
    settings = Settings(**{"policy": "olfc-search", "pulses": 8, "seed": seed} | settings)
    loop, stages = Loop(description or radar(scene.shape), settings), []
    rng = np.random.default_rng(seed)
    while not loop.done:
        pulses = fire(loop.ask().pulses) if fire else loop.ask().pulses
        stages.append(pulses)
        if loop.stage + 1 in lose:
            loop.lose()
        else:
            sums = scene * rng.standard_gamma(pulses) + (spoil(loop.stage + 1) if spoil else 0)
            means = sums * (pulses > 0) / np.maximum(pulses, 1)
            loop.tell(Returns(means=means, pulses=pulses))
    return loop, np.array(stages)


def score(detections, cells):
    """How many of the targets at `cells` are listed, and how many detections are left over."""
    places = np.reshape([(each.row, each.column) for each in detections], (-1, 1, 2))
    found = int((np.abs(places - cells).max(2) <= 1).any(0).sum())
    return np.array([found, len(detections) - found])
