"""How a run file stores a record: its fields as JSON, and its arrays as rows of `chunks`.

This is independent of the wire format on purpose: files must stay readable when that moves on.
"""

import json
import math
import sqlite3
import zlib
from dataclasses import Field, fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dwell_api.model import MAX_CELLS
from dwell_api.rules import unrepeated
from dwellctl.runs.file.formats import NESTED, fields_in

Record = TypeVar("Record")

CHUNK_CELLS = 2**20
# Picking out the non-zero cells takes time too, so it must save this much to be worth it.
_SPARSE_BYTES_SAVED_PER_CELL = 1.5
_SPARSE_DENSITY = 0.1


class LaterFieldError(ValueError):
    """A record has a field that this version does not know."""


def store(database: sqlite3.Connection, stage: int, name: str, record: object) -> str:
    """Insert the arrays of a dataclass under `stage` and `name`, and return its JSON text."""

    def plain(value: Any, path: str) -> Any:
        if is_dataclass(value):
            names = (each.name for each in fields(value) if _is_stored(value, each))
            return {name: plain(getattr(value, name), f"{path}.{name}") for name in names}
        if isinstance(value, np.ndarray):
            _store_array(database, stage, path, kept := unrepeated(value))
            entry = {"array": path, "dtype": _little(value.dtype).str, "shape": kept.shape}
            return entry if kept.shape == value.shape else entry | {"repeats_to": value.shape}
        if isinstance(value, tuple | list):
            return [plain(item, path) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    return json.dumps(plain(record, name))


def _is_stored(record: Any, field: Field[Any]) -> bool:
    """Format 2's readers need all of its fields, and refuse any other: so those only if set."""
    value = getattr(record, field.name)
    if field.name in fields_in(2, record.__class__):
        return True
    if value is field.default or isinstance(value, np.ndarray):
        return value is not field.default
    return bool(value != getattr(replace(record, **{field.name: field.default}), field.name))


def load(database: sqlite3.Connection, stage: int, kind: type[Record], text: str) -> Record:
    """The inverse of `store`. Damage raises ValueError, TypeError or KeyError."""

    def typed(name: str, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(typed(name, item) for item in value)
        if not isinstance(value, dict):
            return value
        if "array" in value:
            array = _load_array(database, stage, value["array"], value["dtype"], value["shape"])
            return np.broadcast_to(array, value["repeats_to"]) if "repeats_to" in value else array
        return record(NESTED[name], value)

    def record(kind: Any, values: dict[str, Any]) -> Any:
        if unknown := values.keys() - {field.name for field in fields(kind)}:
            raise LaterFieldError(min(unknown))
        return kind(**{name: typed(name, value) for name, value in values.items()})

    return record(kind, dict(json.loads(text)))


def _store_array(database: sqlite3.Connection, stage: int, name: str, array: NDArray[Any]) -> None:
    cells = array.reshape(-1)
    for start in range(0, cells.size, CHUNK_CELLS):
        chunk = np.ascontiguousarray(cells[start : start + CHUNK_CELLS], _little(array.dtype))
        mask, values = _pack(chunk)
        database.execute(
            "INSERT INTO chunks VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            (
                *(stage, name, start, chunk.size, values.dtype.str),
                zlib.crc32(values.data, zlib.crc32(mask or b"")),
                *(mask, values.data),
            ),
        )


def _pack(chunk: NDArray[Any]) -> tuple[bytes | None, NDArray[Any]]:
    """Return a bit for each cell that is kept (None if all are), and those cells' values."""
    if chunk.dtype.kind in "iu" and (chunk.dtype.kind == "u" or chunk.min() >= 0):
        chunk = chunk.astype(_little(np.min_scalar_type(chunk.max())), copy=False)
    kept = chunk.view(f"u{chunk.itemsize}") != 0  # By bits, so that -0.0 comes back as it was.
    density = np.count_nonzero(kept) / chunk.size
    if density > _SPARSE_DENSITY and (1 - density) * chunk.itemsize < _SPARSE_BYTES_SAVED_PER_CELL:
        return None, chunk
    return np.packbits(kept).tobytes(), chunk.take(np.flatnonzero(kept))


def _load_array(
    database: sqlite3.Connection, stage: int, name: str, dtype: str, shape: list[int]
) -> NDArray[Any]:
    if math.prod(shape) > MAX_CELLS:
        raise ValueError(f"{name} is too large")
    cells = np.zeros(math.prod(shape), _number_type(dtype).newbyteorder("="))
    filled = 0
    for start, count, stored, crc, mask, data in database.execute(
        "SELECT start, cells, dtype, crc32, mask, data FROM chunks"
        " WHERE stage = ? AND name = ? ORDER BY start",
        (stage, name),
    ):
        if start != filled or crc != zlib.crc32(data, zlib.crc32(mask or b"")):
            raise ValueError(f"{name} of stage {stage} fails its checksum")
        values, chunk = np.frombuffer(data, _number_type(stored)), cells[start : start + count]
        if mask is None:
            chunk[:] = values
        else:
            kept = np.unpackbits(np.frombuffer(mask, np.uint8), count=chunk.size).view(np.bool_)
            chunk[np.flatnonzero(kept)] = values
        filled += count
    if filled != cells.size:
        raise ValueError(f"{name} of stage {stage} is incomplete")
    return cells.reshape(shape)


def _number_type(text: str) -> np.dtype[Any]:
    dtype = np.dtype(text)
    if dtype.kind not in "biuf":
        raise ValueError(f"{text!r} is not a number type")
    return dtype


def _little(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return dtype.newbyteorder("<")
