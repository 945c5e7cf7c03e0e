"""A radar in the test's own process, to drive a loop with."""

import numpy as np

from dwell_api.model import Description, Returns
from dwellctl.engine.dwell import DwellFrontEnd
from dwellctl.engine.loop import Loop
from dwellctl.settings import Settings

TEMPLATE = np.ones((5, 7))


def field(shape=(60, 84)):
    """A scene with three bright targets, and their mask."""
    scene = np.random.default_rng(0).uniform(0.8, 1.2, shape)
    targets = np.zeros(shape, bool)
    for row, column in [(8, 10), (30, 50), (47, 21)]:
        targets[row : row + 5, column : column + 7] = True
    return np.where(targets, 8 * scene, scene), targets


def radar(scene, **fields):
    fields = {"kinds": ("dwell", "pulses"), "template": TEMPLATE} | fields
    return Description(shape=scene.shape, **fields)


def fire(loop, scene, keep=1.0):
    """Carry out the loop's next stage; return the pulses fired and the returns."""
    allocation, front = loop.ask(), DwellFrontEnd(loop.description)
    rng = np.random.default_rng(allocation.dither_seed)
    fired = allocation.pulses if allocation.kind == "pulses" else front.to_pulses(allocation)
    if keep < 1:
        fired = rng.binomial(fired, keep)
    means = scene * rng.standard_gamma(fired) / np.maximum(fired, 1)
    if allocation.kind == "pulses":
        return fired, Returns(means=means, pulses=fired)
    return fired, front.to_returns(allocation, fired, means)


def run(scene, description=None, keep=1.0, lose=(), **settings):
    """Drive a whole run; return the loop and each stage's pulses."""
    loop, stages = Loop(description or radar(scene), Settings(**settings)), []
    while not loop.done:
        fired, returns = fire(loop, scene, keep)
        stages.append(fired)
        if loop.stage + 1 in lose:
            loop.lose()
        else:
            loop.tell(returns)
    return loop, np.array(stages)
