"""Time a Doppler search's decisions against `np.exp`, and the kit against a bare FFT."""

import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import TypeVar

import numpy as np

from dwell_api import BeamSensor, Description, Doppler, Limits
from dwellctl.engine.loop import Loop
from dwellctl.settings import Settings
from scripts.plain import Array

BINS, INTERVAL, BEAMS, LOOKS = 512, 64, 128, 4
Answer = TypeVar("Answer")


class Radar(BeamSensor):
    """Still clutter of 35 dB, and a mover in one beam of 16. It keeps all that it fires."""

    def __init__(self) -> None:
        description = Description(shape=(BINS, BEAMS), limits=Limits(pulse_rate_hz=4000))
        super().__init__(description, doppler=Doppler(INTERVAL, 9.4e9))
        self.rng = np.random.default_rng(0)
        self.ground = 56 * self.noise(BEAMS)
        self.firing_s = self.bare_s = 0.0

    def noise(self, rows: int) -> Array:
        return self.rng.normal(size=(rows, 2 * BINS)).view(complex)

    def fire(self, beam: int, pulses: int) -> Array:
        started = time.process_time()
        iq = self.noise(pulses) + self.ground[beam]
        iq[:, 3 * beam] += (beam % 16 == 0) * np.exp(1.3j * np.arange(pulses))
        self.bare_s += timed(partial(bare_fft, iq))[0]
        self.firing_s += time.process_time() - started
        return iq


def bare_fft(iq: Array) -> Array:
    trains = iq.reshape(-1, INTERVAL, BINS) * np.hanning(INTERVAL)[:, None]
    return (np.abs(np.fft.fft(trains, axis=1)) ** 2).mean(0)


def timed(work: Callable[[], Answer]) -> tuple[float, Answer]:
    """The CPU seconds of all threads, and the answer."""
    started = time.process_time()
    answer = work()
    return time.process_time() - started, answer


def one_run() -> list[float]:
    radar, decisions, kit_s = Radar(), [], 0.0
    loop = Loop(radar.description, Settings(pulses=LOOKS * INTERVAL))
    while not loop.done:
        seconds, returns = timed(partial(radar.acquire, loop.ask()))
        kit_s += seconds
        seconds = timed(partial(loop.tell, returns))[0]
        decisions += [] if loop.done else [seconds + timed(loop.ask)[0]]
    cells = np.ones(radar.description.shape, np.float32)
    exp_s = median(timed(partial(np.exp, cells))[0] for _ in range(15))
    return [(kit_s - radar.firing_s) / radar.bare_s, *np.divide(decisions, exp_s)]


def main() -> None:
    kit, *decisions = np.median([one_run() for _ in range(5)], axis=0)
    print(
        f"{BINS} x {INTERVAL} x {BEAMS}, medians of 5 runs: the decisions take "
        f"{', '.join(f'{each:.0f}' for each in decisions)} times np.exp, and the kit {kit:.1f} "
        "times a bare windowed FFT"
    )
