"""Radars whose returns are spoilt on their way out, and a run of any radar in this process."""

import numpy as np

from dwellctl.engine.loop import Loop
from dwellctl.settings import Settings
from sim_radar.sensors.radar import SimulatedRadar


class Spoilt(SimulatedRadar):
    """Sends `spoil(means, pulses, cells, stage)` for its lit cells' means, and no scatter."""

    def __init__(self, spoil, *arguments, **options):
        super().__init__(*arguments, **options)
        self.spoil = spoil

    def measure(self, allocation, cells, pulses, rng):
        means = super().measure(allocation, cells, pulses, rng)[0]
        return [self.spoil(means, pulses, cells, allocation.stage) + np.zeros(len(cells))]


FRAME = np.random.default_rng(0).exponential(size=2**16)
#: Each fault, and the words that name it.
BROKEN = {
    "zeros": (lambda *_: 0, "is zero"),
    "stuck": (lambda *_: 4095, "stuck at 4095"),
    "decibels": (lambda means, *_: 10 * np.log10(means) + 90, "decibels"),
    "doubled decibels": (lambda means, *_: 20 * np.log10(means) + 180, "decibels"),
    "whole decibels": (lambda means, *_: np.rint(10 * np.log10(means) + 90), "decibels"),
    "sums": (lambda means, pulses, *_: means * pulses, "sums"),
    "same frame": (lambda means, pulses, cells, stage: FRAME[cells], "same frame"),
}


def run(radar, **settings):
    loop = Loop(radar.description, Settings(**settings))
    while not loop.done:
        loop.tell(radar.acquire(loop.ask()))
    return loop
