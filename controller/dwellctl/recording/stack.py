"""An NPY file that grows by a look at a time, and can be read whenever its writer dies."""

import math
import os
import shutil
from pathlib import Path
from typing import Self

import numpy as np

from dwell_api.errors import InputError
from dwell_api.model import Floats

_TYPE = "<f4"


class StackFile:
    """A context manager. It never replaces a file, and leaves none if no look is added.

    Attributes:
        looks: How many looks it holds.
        signed: Whether any value is negative.
    """

    def __init__(self, path: Path, shape: tuple[int, ...], planned: int) -> None:
        self._path, self._shape = path, shape
        self.looks, self.signed = 0, False
        path.parent.mkdir(parents=True, exist_ok=True)
        size, free = 4 * planned * math.prod(shape), shutil.disk_usage(path.parent).free
        if size > free:
            raise InputError(
                f"the stack needs {size / 1e6:,.0f} MB, and the disk of {path} has "
                f"{free / 1e6:,.0f} MB free: give fewer looks, or another --out"
            )
        try:
            self._file = path.open("xb")
        except FileExistsError:
            raise InputError(f"{path} exists, and is left alone: give another --out") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._file:
            os.fsync(self._file.fileno())
        if not self.looks:
            self._path.unlink()

    def add(self, look: Floats) -> None:
        """Append a look. The header counts it only once it is there."""
        if not self.looks:
            self._write_header(0)
        self._file.seek(0, os.SEEK_END)
        self._file.write(np.ascontiguousarray(look, _TYPE).data)
        self._write_header(self.looks + 1)
        self.looks += 1
        self.signed |= bool(np.any(look < 0))

    def _write_header(self, looks: int) -> None:
        # NumPy pads the header so that its first dimension can grow in place.
        header = {"descr": _TYPE, "fortran_order": False, "shape": (looks, *self._shape)}
        self._file.seek(0)
        np.lib.format.write_array_header_1_0(self._file, header)
        self._file.flush()
