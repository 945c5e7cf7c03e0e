"""A working sensor. Run it as: python python_sensor.py [HOST:PORT]"""

import sys

import numpy as np

from dwell_api import Allocation, Description, Returns, Sensor


class MyRadar(Sensor):
    def __init__(self) -> None:
        super().__init__(Description(shape=(96, 128), name="my radar", template=np.ones((6, 10))))
        self.rng = np.random.default_rng(0)

    def fire(self, row: int, column: int, pulses: int) -> float:
        """Your hardware goes here: point, fire, and give the mean power that came back."""
        power = 20.0 if 40 <= row < 46 and 70 <= column < 80 else 1.0
        return float(self.rng.exponential(power, pulses).mean())

    def acquire(self, allocation: Allocation) -> Returns:
        assert allocation.pulses is not None
        means, fired = np.zeros(self.description.shape), np.zeros_like(allocation.pulses)
        for row, column in np.argwhere(allocation.pulses):
            if self.aborted.is_set():
                break
            fired[row, column] = allocation.pulses[row, column]
            means[row, column] = self.fire(row, column, fired[row, column])
        return Returns(means=means, pulses=fired)


if __name__ == "__main__":
    MyRadar().serve(sys.argv[1] if sys.argv[1:] else "127.0.0.1:50051")
