"""A SIMD value for kernels. numba's own vectoriser can't keep a block of sums in registers."""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from dwellctl.kernels.compile import inlined

#: LLVM splits a value over as many registers as it needs. Four sums must fit in them, with room.
LANES = 32 if binding.get_host_cpu_features().get("avx512f") else 16

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INDICES = ir.VectorType(ir.IntType(32), LANES)


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


_VECTOR = _Vector()
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _FLOATS.as_pointer())


def _zeros(_context: Any) -> Any:
    return _VECTOR(), lambda *_: ir.Constant(_FLOATS, None)


def _load(_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _VECTOR(array, types.int64), generate


def _store(_context: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.void(array, types.int64, _VECTOR), generate


def _add_scaled(_context: Any, total: Any, factor: Any, vector: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        blank = ir.Constant(_FLOATS, ir.Undefined)
        first = builder.insert_element(blank, arguments[1], ir.IntType(32)(0))
        factors = builder.shuffle_vector(first, blank, ir.Constant(_INDICES, None))
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_FLOATS, [_FLOATS] * 3), f"llvm.fmuladd.v{LANES}f32"
        )
        return builder.call(fused, [factors, arguments[2], arguments[0]])

    return _VECTOR(_VECTOR, types.float32, _VECTOR), generate


def _nonzero(_context: Any, vector: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        words = builder.bitcast(arguments[0], _INDICES)
        lanes = builder.icmp_unsigned("!=", words, ir.Constant(_INDICES, None))
        bits = builder.bitcast(lanes, ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, ir.IntType(LANES)(0))

    return types.boolean(_VECTOR), generate


#: nonzero(vector) is whether any bit is set.
nonzero = intrinsic(_nonzero)
#: zeros() is a vector of zeros.
zeros = intrinsic(_zeros)
#: load(array, index) reads LANES values of a 32-bit array from a flat index, unchecked.
load = intrinsic(_load)
#: store(array, index, vector) writes them, unchecked.
store = intrinsic(_store)
#: add_scaled(total, factor, vector) is total + factor * vector.
add_scaled = intrinsic(_add_scaled)


@inlined
def next_lit(grid: Any, row: int, column: Any) -> Any:
    """The first and last columns of the row's next stretch that may hold anything but zeros.

    After its first stage a run lights few cells, so most of a row can be skipped.
    """
    columns, run = grid.shape[1], 32
    first = last = np.int64(column)
    while last + run <= columns:
        at = row * columns + last
        if not (nonzero(load(grid, at)) | nonzero(load(grid, at + run - LANES))):
            if last > first:
                return np.uint64(first), np.uint64(last)
            first += run
        last += run
    return np.uint64(first), np.uint64(columns)
