"""The Gaussian sensor's arithmetic, compiled: in NumPy it would be half of a trial's time."""

from typing import Any

import numpy as np

from dwellctl.kernels.compile import SINGLE, band_kernel, reads, writes
from dwellctl.kernels.elementary import f32, i32, log32


@band_kernel(reads("uint64"), SINGLE, writes("float32"))
def to_normals(start: int, stop: int, bits: Any, deviation: float, out: Any) -> None:
    """Turn each 64 random bits into two normal draws, by Box and Muller's method.

    A row of `out` is twice as long as one of `bits`. No draw lies beyond 6.7 deviations.
    """
    pairs = bits.shape[1]
    for row in range(start, stop):
        words, first, second = bits[row], out[row, :pairs], out[row, pairs:]
        for pair in range(pairs):
            word = words[pair]
            uniform = (f32(i32(word >> np.uint64(33))) + f32(0.5)) * f32(2.0**-31)
            radius = deviation * np.sqrt(abs(f32(2) * log32(uniform)))
            # Half of the angle lies within a quarter turn of 0, where short series are exact.
            half = f32(i32(word)) * f32(np.pi * 2.0**-32)
            square, sine, cosine = half * half, f32(1), f32(1)
            for term in range(6, 0, -1):
                sine = f32(1) - sine * square * f32(1 / (2 * term * (2 * term + 1)))
                cosine = f32(1) - cosine * square * f32(1 / (2 * term * (2 * term - 1)))
            sine *= half
            first[pair] = radius * (cosine * cosine - sine * sine)
            second[pair] = radius * f32(2) * sine * cosine


@band_kernel(reads("float32", 1), reads("float32", 1), reads("float32", 1), writes("float32", 1))
def observe(start: int, stop: int, signal: Any, noise: Any, precision: Any, out: Any) -> None:
    """y = signal + noise / sqrt(h(effort)), and 0 where there was no effort."""
    for cell in range(np.uint64(start), np.uint64(stop)):
        seen = signal[cell] + noise[cell] / np.sqrt(max(precision[cell], f32(1e-20)))
        out[cell] = seen if precision[cell] > 0 else f32(0)
