"""A search radar with two strong ships, which any release can serve: python harbour.py ADDRESS."""

import sys
import time
from dataclasses import replace

import numpy as np

from dwell_api import Description, Limits, Returns, Sensor

RANGES, BEAMS, BIN_M, FRAME_S = 48, 12, 30.0, 2.0
#: Each ship's beam, and the bin about which it circles slowly in range.
SHIPS = ((3, 14.0), (8, 32.0))


def ship_bins(frame):
    return [middle + 4 * np.sin(frame / 20) for _, middle in SHIPS]


class Harbour(Sensor):
    """It keeps each stage's run id, number and pulses by beam, and calls `before` ahead of each."""

    def __init__(self, *, timed=True, site=None, frame_s=0.0, **limits):
        description = Description(shape=(RANGES, BEAMS), limits=Limits(beam=(RANGES, 1), **limits))
        self.timed = timed and "time_s" in Returns.__dataclass_fields__
        if self.timed:
            from dwell_api import Axis

            ranges = Axis("range", "m", 3000 + BIN_M * np.arange(RANGES))
            axes = ranges, Axis("azimuth", "deg", 2.0 * np.arange(BEAMS))
            description = replace(description, axes=axes, site=site)
        super().__init__(description)
        self.fired, self.aborts, self.clock_s, self.frame_s = [], 0, 100.0, frame_s
        self.before, self.after = (lambda allocation: None), (lambda returns: returns)
        self._rng = np.random.default_rng(0)

    def acquire(self, allocation):
        pulses = np.array(allocation.pulses)
        self.fired.append((allocation.run_id, allocation.stage, pulses.max(0)))
        self.clock_s += FRAME_S
        self.before(allocation)
        self.aborted.wait(self.frame_s)
        power = np.ones((RANGES, BEAMS))
        for (beam, _), place in zip(SHIPS, ship_bins(len(self.fired) - 1), strict=True):
            power[:, beam] += 300 * np.exp(-1.2 * (np.arange(RANGES) - place) ** 2)
        returns = Returns(means=power * self._rng.gamma(pulses) / np.maximum(pulses, 1))
        return self.after(replace(returns, time_s=self.clock_s) if self.timed else returns)

    def abort(self):
        self.aborts += 1

    @property
    def pulses(self):
        return np.array([pulses for *_, pulses in self.fired], int)


def eventually(condition):
    give_up = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < give_up
        time.sleep(0.005)


if __name__ == "__main__":
    harbour = Harbour()
    harbour.before = lambda each: print(
        "fired", each.run_id, each.stage, file=sys.stderr, flush=True
    )
    harbour.serve(sys.argv[1])
