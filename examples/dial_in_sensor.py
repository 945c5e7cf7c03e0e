"""A sensor that can't host a server, and so calls the controller.

Start `dwellctl serve`, then run: python dial_in_sensor.py [HOST:PORT]
"""

import sys

import numpy as np

import dwellctl
from dwell_api import Allocation, Description, Returns

RADAR = Description(shape=(96, 128), name="my radar", template=np.ones((6, 10)))


def acquire(allocation: Allocation) -> Returns:
    """Your hardware goes here: fire each cell's pulses, and give their mean power."""
    assert allocation.pulses is not None
    power = np.ones(RADAR.shape)
    power[40:46, 70:80] = 20.0
    sums = np.random.default_rng(allocation.dither_seed).gamma(allocation.pulses, power)
    return Returns(means=sums / np.maximum(allocation.pulses, 1))


if __name__ == "__main__":
    with dwellctl.Client(sys.argv[1] if sys.argv[1:] else "127.0.0.1:50070") as client:
        run = dwellctl.dial_in(client, RADAR, acquire, dwellctl.Settings(pulses=2))
        print(f"run {run.run_id} is {run.state}, with {run.pulses_total} pulses")
        for target in client.result(run.run_id).detections:
            print(f"target at row {target.row:.0f}, column {target.column:.0f}")
