"""The array codec: NumPy arrays to chunks and back. See v1/array.proto for the format."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dwell_api.errors import ContractError
from dwell_api.model import MAX_AXES, MAX_CELLS
from dwell_api.rules import unrepeated
from dwell_api.v1 import array_pb2
from dwell_api.v1.array_pb2 import ArrayChunk

MAX_CHUNK_BYTES = 2**20
# Picking cells out costs about as much as sending them, so a bitmap must save at least this share.
SPARSE_SAVING = 0.5

Array = NDArray[Any]
Content = Literal["counts", "mask", "real"]

DTYPES: Mapping[int, np.dtype[Any]] = {
    array_pb2.ELEMENT_TYPE_UINT8: np.dtype("u1"),
    array_pb2.ELEMENT_TYPE_UINT16: np.dtype("<u2"),
    array_pb2.ELEMENT_TYPE_UINT32: np.dtype("<u4"),
    array_pb2.ELEMENT_TYPE_FLOAT32: np.dtype("<f4"),
    array_pb2.ELEMENT_TYPE_FLOAT64: np.dtype("<f8"),
}


@dataclass(frozen=True)
class Expected:
    """What a receiver accepts under one name.

    Attributes:
        content: Counts decode as uint32 and masks as bool. Real numbers decode as float32 if that
            holds every value of the type that was sent, else as float64.
        shape: The only shape allowed, or None for any. Counts of over two axes may have length 1
            along some, and decode as a view that repeats them.
        max_cells: The most cells, if any shape is allowed.
    """

    content: Content
    shape: tuple[int, ...] | None = None
    max_cells: int = MAX_CELLS


def encode_array(
    name: str, array: Array, content: Content, *, compact: bool = True
) -> Iterator[ArrayChunk]:
    """Yield an array's chunks, with no loss. It works in strips, and so needs little memory."""
    array = np.asarray(array)
    if array.dtype.kind not in "buif" or not (0 < array.ndim <= MAX_AXES and array.size):
        raise ContractError(
            f"{name} has type {array.dtype} and shape {array.shape}: "
            f"give a real array of 1 to {MAX_AXES} dimensions"
        )
    array = unrepeated(array) if content == "counts" else array
    element = _element_type(name, array, content, compact)
    dtype, flat = DTYPES[element], array.reshape(-1)
    step = MAX_CHUNK_BYTES // dtype.itemsize
    for offset in range(0, flat.size, step):
        strip = flat[offset : offset + step].astype(dtype, copy=False)
        data, bitmap = _squeeze(strip) if compact else (strip.tobytes(), b"")
        yield ArrayChunk(
            name=name,
            type=element,
            shape=array.shape,
            offset=offset,
            count=strip.size,
            data=data,
            bitmap=bitmap,
        )


def _element_type(
    name: str, array: Array, content: Content, compact: bool
) -> "array_pb2.ElementType.ValueType":
    if content == "real":
        single = compact and np.can_cast(array.dtype, np.float32)
        return array_pb2.ELEMENT_TYPE_FLOAT32 if single else array_pb2.ELEMENT_TYPE_FLOAT64
    most, top = array.max().item(), 1 if content == "mask" else 2**32 - 1
    negative = array.dtype.kind in "if" and array.min() < 0
    if negative or not most <= top or (array.dtype.kind == "f" and np.any(array % 1)):
        raise ContractError(f"{name} must hold whole numbers from 0 to {top}")
    if content == "mask" or (compact and most < 2**8):
        return array_pb2.ELEMENT_TYPE_UINT8
    if compact and most < 2**16:
        return array_pb2.ELEMENT_TYPE_UINT16
    return array_pb2.ELEMENT_TYPE_UINT32


def _squeeze(strip: Array) -> tuple[bytes, bytes]:
    """A strip's data and bitmap; the bitmap is empty where it would not pay."""
    present = strip.view(f"u{strip.itemsize}") != 0  # By bits, so that -0.0 survives.
    sparse_bytes = np.count_nonzero(present) * strip.itemsize + strip.size / 8
    if sparse_bytes > (1 - SPARSE_SAVING) * strip.nbytes:
        return strip.tobytes(), b""
    values = strip.take(np.flatnonzero(present), mode="clip")
    return values.tobytes(), np.packbits(present, bitorder="little").tobytes()


class ArrayReader:
    """Puts a stream's arrays together, and raises ContractError at the first bad chunk.

    An array is allocated only once its name, type and shape have passed.
    """

    def __init__(self, names: Sequence[str], expected: Mapping[str, Expected]) -> None:
        """`names` are the arrays that the stream announced, in order."""
        for name in names:
            if name not in expected:
                raise ContractError(
                    f"no array is called {name[:40]!r} here: send only {', '.join(expected)}"
                )
        if len(set(names)) < len(names):
            raise ContractError("an array is announced twice: name each once")
        self._due = list(names)
        self._expected = expected
        self._arrays: dict[str, Array] = {}
        self._filled = 0
        self._element = 0

    def add(self, chunk: ArrayChunk) -> None:
        """Take the next chunk."""
        if not self._due or chunk.name != self._due[0]:
            due = f"cell {self._filled} of {self._due[0]}" if self._due else "the stream's end"
            raise ContractError(
                f"a chunk of {chunk.name[:40]!r} came in place of {due}: "
                "send the announced arrays whole and in order"
            )
        name, shape, start = chunk.name, shape_of(chunk), self._filled
        if not start:
            _check_form(chunk, shape, self._expected[name])
        elif (chunk.type, shape) != (self._element, self._arrays[name].shape):
            raise ContractError(f"{name} changes type or shape: keep them the same in every chunk")
        stop, cells = start + chunk.count, math.prod(shape)
        if chunk.offset != start or not start < stop <= cells:
            raise ContractError(
                f"a chunk of {name} has {chunk.count} cells from {chunk.offset}, but cell {start} "
                f"of {cells} is due: send each cell once, in order"
            )
        values, present = _unpack(chunk)
        content = self._expected[name].content
        if content == "mask" and values.max(initial=0) > 1:
            raise ContractError(f"{name} is a mask: send only 0 and 1")
        if not start:
            self._element = chunk.type
            self._arrays[name] = np.zeros(shape, _decoded_type(content, values.dtype))
        strip = self._arrays[name].reshape(-1)[start:stop]
        if present is None:
            strip[:] = values
        else:
            strip[np.flatnonzero(present)] = values.astype(strip.dtype, copy=False)
        self._filled = stop % cells
        if stop == cells:
            del self._due[0]
            if (grid := self._expected[name].shape) and grid != shape:
                self._arrays[name] = np.broadcast_to(self._arrays[name], grid)

    def finish(self) -> dict[str, Array]:
        """The arrays by name, once the stream has ended."""
        if self._due:
            raise ContractError(
                f"the stream ended at cell {self._filled} of {self._due[0]}: "
                "send every announced array whole"
            )
        return self._arrays


def _check_form(chunk: ArrayChunk, shape: tuple[int, ...], expected: Expected) -> None:
    if chunk.type not in DTYPES:
        raise ContractError(f"{chunk.name} has element type {chunk.type}: set a known type")
    if expected.content != "real" and DTYPES[chunk.type].kind == "f":
        raise ContractError(f"{chunk.name} came as floats: send it as unsigned integers")
    if expected.shape is None:
        check_shape(chunk.name, shape, expected.max_cells)
    elif shape != expected.shape and not (
        expected.content == "counts"
        and len(shape) == len(expected.shape) > 2
        and all(size in (1, whole) for size, whole in zip(shape, expected.shape, strict=True))
    ):
        raise ContractError(f"{chunk.name} has shape {shape}: send the grid's, {expected.shape}")


def shape_of(message: Any) -> tuple[int, ...]:
    """A message's shape, or enough of it for `check_shape` to refuse."""
    return tuple(message.shape[: MAX_AXES + 1])


def check_shape(name: str, shape: tuple[int, ...], max_cells: int = MAX_CELLS) -> None:
    """Refuse a shape that is empty, too large, or of too many dimensions."""
    if not 0 < len(shape) <= MAX_AXES or min(shape) < 1:
        raise ContractError(
            f"{name} has shape {shape}: give 1 to {MAX_AXES} dimensions, none empty"
        )
    if math.prod(shape) > max_cells:
        raise ContractError(
            f"{name} has shape {shape}, which is too large: give at most {max_cells:,} cells"
        )


def _unpack(chunk: ArrayChunk) -> tuple[Array, NDArray[np.bool_] | None]:
    """A chunk's values, and for a sparse one, which of its cells they belong to."""
    data, bitmap, dtype = chunk.data, chunk.bitmap, DTYPES[chunk.type]
    if len(data) + len(bitmap) > MAX_CHUNK_BYTES:
        raise ContractError(
            f"a chunk of {chunk.name} has {len(data) + len(bitmap)} bytes: send at most 1 MiB"
        )
    present, elements = None, chunk.count
    if bitmap:
        present = np.unpackbits(np.frombuffer(bitmap, np.uint8), bitorder="little").view(np.bool_)
        if len(bitmap) != (chunk.count + 7) // 8 or present[chunk.count :].any():
            raise ContractError(
                f"a bitmap of {chunk.name} does not fit {chunk.count} cells: "
                "send one bit a cell, padded with zeros"
            )
        elements = int(np.count_nonzero(present))
    if len(data) != elements * dtype.itemsize:
        raise ContractError(
            f"a chunk of {chunk.name} has {len(data)} bytes for {elements} elements: "
            f"send {elements * dtype.itemsize}"
        )
    return np.frombuffer(data, dtype), present


def _decoded_type(content: Content, sent: np.dtype[Any]) -> np.dtype[Any]:
    if content == "real":
        return np.promote_types(sent, np.float32)
    return np.dtype(np.bool_ if content == "mask" else np.uint32)
