"""Single-precision exp and log that vectorise. The C library's would be called cell by cell."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from dwellctl.kernels.compile import inlined

f32 = np.float32
i32 = np.int32


def _reinterpreter(source: Any, target: Any) -> Any:
    def typer(_context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typer)


_bits = _reinterpreter(types.float32, types.int32)
_from_bits = _reinterpreter(types.int32, types.float32)


@inlined
def exp32(x: Any) -> Any:
    """exp(x) for x from -87 to 88, to a few units in the last place."""
    twos = np.floor(x * f32(1.4426950408889634) + f32(0.5))
    # log 2 is split so that the first product is exact.
    rest = x - twos * f32(0.693359375) + twos * f32(2.1219444e-4)
    series = f32(1 / 120) + rest * f32(1 / 720)
    series = f32(1 / 6) + rest * (f32(1 / 24) + rest * series)
    series = f32(1) + rest * (f32(1) + rest * (f32(0.5) + rest * series))
    return series * _from_bits(i32((i32(twos) + i32(127)) << i32(23)))


@inlined
def log32(x: Any) -> Any:
    """log(x) for a positive, normal x, from the series of 2 artanh((m - 1) / (m + 1))."""
    twos = i32(i32(_bits(x) - i32(0x3F3504F3)) >> i32(23))  # leaves m within sqrt(2) of 1
    mantissa = _from_bits(i32(_bits(x) - i32(twos << i32(23))))
    ratio = (mantissa - f32(1)) / (mantissa + f32(1))
    square = ratio * ratio
    series = f32(2) + square * (f32(2 / 3) + square * (f32(2 / 5) + square * f32(2 / 7)))
    return ratio * series + f32(twos) * f32(0.6931471805599453)
