"""MAT v5, which is also what MATLAB's -v6 and -v7 write.

SciPy decodes the values. It can't see into a struct or a cell without decoding all of it, so the
headers are walked here, and sizes are known first.
"""

import math
import os
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from dwellctl.files.raster import Index, Raster, check_decodable, check_length

HEADER_BYTES = 128
BLOCK_BYTES = 2**16
MATRIX, COMPRESSED = 14, 15
NUMERIC_TAGS = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13)
CELL, STRUCT, SPARSE = 1, 2, 5
TYPES = dict(enumerate(["f8", "f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], SPARSE))
LOGICAL_FLAG, COMPLEX_FLAG = 0x200, 0x800

# The way to an array: its variable, then for each container an element's number and field.
Route = tuple[Any, ...]


class _Stream:
    """One variable's bytes, read forwards and inflated on the way if need be."""

    def __init__(self, file: BinaryIO, order: str, compressed: bool) -> None:
        self.file, self.order = file, order
        self.inflater = zlib.decompressobj() if compressed else None
        self.position = 0

    def read(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            wanted = min(size - len(data), BLOCK_BYTES)
            if self.inflater is None:
                source = more = self.file.read(wanted)
            else:
                source = self.inflater.unconsumed_tail or self.file.read(BLOCK_BYTES)
                more = self.inflater.decompress(source, wanted)
            if not more and (not source or (self.inflater and self.inflater.eof)):
                raise EOFError("a variable ends early")
            data += more
        self.position += size
        return data

    def skip_to(self, position: int) -> None:
        while self.position < position:
            self.read(min(position - self.position, BLOCK_BYTES))

    def tag(self) -> tuple[int, int, bytes | None]:
        """Return an element's type, its size, and its data if that is packed into the tag."""
        data = self.read(8)
        kind, size = struct.unpack(self.order + "2I", data)
        if kind >> 16:
            return kind & 0xFFFF, kind >> 16, data[4 : 4 + (kind >> 16)]
        return kind, size, None

    def element(self) -> bytes:
        _, size, packed = self.tag()
        if size > 16 * BLOCK_BYTES:
            raise ValueError("a header is too long")
        return self.read(size + -size % 8)[:size] if packed is None else packed

    def integers(self) -> list[int]:
        return np.frombuffer(self.element(), self.order + "u4").tolist()


def list_rasters(file: BinaryIO, closer: ExitStack) -> list[Raster]:
    """Describe the numeric arrays, those in structs and cells too."""
    order = "<" if file.read(HEADER_BYTES).endswith(b"IM") else ">"
    length, position = file.seek(0, os.SEEK_END), HEADER_BYTES
    check_length(HEADER_BYTES, length)
    rasters = []
    while position < length:
        check_length(position + 8, length)
        file.seek(position)
        kind, size = struct.unpack(order + "2I", file.read(8))
        check_length(position + 8 + size, length)
        if kind != COMPRESSED:
            file.seek(position)
        found = list(_walk(_Stream(file, order, kind == COMPRESSED), "", ()))
        total = sum(math.prod(shape) for _, _, shape, _ in found)
        rasters += [
            Raster(name=name, shape=shape, dtype=dtype, read=partial(_read, file, route, total))
            for name, route, shape, dtype in found
        ]
        position += 8 + size
    return rasters


def _walk(
    stream: _Stream, name: str, route: Route
) -> Iterator[tuple[str, Route, tuple[int, ...], np.dtype[Any]]]:
    """Yield the name, route, shape and type of each numeric array in the next matrix."""
    kind, size, _ = stream.tag()
    end = stream.position + size
    if kind != MATRIX:
        raise ValueError("a variable is not a matrix")
    flags = stream.integers()[0] if size else 0
    array_class = flags & 0xFF
    if array_class in (CELL, STRUCT, *TYPES):
        shape = tuple(stream.integers())
        label = stream.element().decode("latin-1")
        if not route:
            if not label:  # MATLAB's own store for objects.
                return
            name, route = label, (label,)
        if array_class in TYPES:
            if stream.tag()[0] not in NUMERIC_TAGS:
                raise ValueError("a matrix has an unknown data type")
            dtype = np.dtype(bool if flags & LOGICAL_FLAG else TYPES[array_class])
            yield name, route, shape, np.result_type(dtype, 1j) if flags & COMPLEX_FLAG else dtype
        elif array_class == CELL:
            for number in range(math.prod(shape)):
                yield from _walk(stream, f"{name}{{{number + 1}}}", (*route, (number, None)))
        else:
            width, names = stream.integers()[0], stream.element()
            fields = [names[at : at + width].split(b"\0")[0] for at in range(0, len(names), width)]
            for number in range(math.prod(shape) if fields else 0):
                element = name if math.prod(shape) == 1 else f"{name}({number + 1})"
                for place, field in enumerate(fields):
                    member = f"{element}.{field.decode('latin-1')}"
                    yield from _walk(stream, member, (*route, (number, place)))
    if len(route) > 1:
        stream.skip_to(end)


def _read(file: BinaryIO, route: Route, total: int, index: Index) -> NDArray[Any]:
    from scipy.io import loadmat

    variable, *steps = route
    check_decodable([total], f"the variable {variable}")
    file.seek(0)
    with warnings.catch_warnings(action="ignore"):
        value = loadmat(file, variable_names=[variable])[variable]
    for number, place in steps:
        value = value.ravel("F")[number]
        value = value if place is None else value[place]
    return (value if isinstance(value, np.ndarray) else value.toarray())[index]
