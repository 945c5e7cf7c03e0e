"""Writers that leave either the whole new file, safe on disk, or whatever was there before."""

import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dwell_api.model import Georeference
from dwellctl.files.atomic import atomic_file
from dwellctl.files.geotiff import NO_DATA_TAG, georeference_to_tags
from dwellctl.files.strips import strips

FORMULA_STARTS = ("=", "+", "-", "@")


def write_bytes(path: str | Path, data: bytes) -> None:
    """Write bytes."""
    with atomic_file(path) as file:
        file.write(data)


def write_text(path: str | Path, text: str) -> None:
    """Write text as UTF-8."""
    write_bytes(path, text.encode(errors="replace"))


def to_json(value: object) -> str:
    """Return strict JSON: NumPy's types become plain ones, and NaN and infinity null."""
    return json.dumps(plain(value), indent=2, allow_nan=False)


def write_json(path: str | Path, value: object) -> None:
    """Write what `to_json` gives."""
    write_text(path, to_json(value) + "\n")


def plain(value: object) -> object:
    """`value` in the types that strict JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def write_csv(path: str | Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a table. None and NaN are empty, and no text can run as a spreadsheet formula."""
    write_text(path, "".join(map(csv_line, (header, *rows))))


def csv_line(row: Iterable[object]) -> str:
    """One line of such a table."""
    return ",".join(map(_cell, row)) + "\r\n"


def _cell(value: object) -> str:
    if value is None or (isinstance(value, float | np.floating) and math.isnan(value)):
        return ""
    if not isinstance(value, str):
        return str(value)
    if value.lstrip().startswith(FORMULA_STARTS):
        try:
            float(value)
        except ValueError:
            value = "'" + value
    # Where semicolons or tabs part the columns, a cell starts after each, whatever the quotes.
    value = re.sub(r"""(?<!^')([;\t\r\n][ "]*)(?=[-=+@])""", r"\1'", value)
    return '"{}"'.format(value.replace('"', '""')) if re.search(r'[,;"\t\r\n]', value) else value


def write_npy(path: str | Path, array: NDArray[Any]) -> None:
    """Write an NPY file."""
    array = np.asarray(array, order="C")
    with atomic_file(path) as file:
        # np.save would report a full disk with no errno.
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
        file.write(array.reshape(-1).view(np.uint8).data)


def write_tiff(
    path: str | Path, image: NDArray[Any], georeference: Georeference | None = None
) -> None:
    """Write a grid as a float32 TIFF whose no-data value is NaN; integers stay as they are."""
    import tifffile

    grid = np.atleast_2d(image)
    tags = georeference_to_tags(georeference) if georeference else []
    dtype = np.dtype({"f": "f4", "b": "u1"}.get(grid.dtype.kind, grid.dtype.name))
    if dtype.kind == "f":
        tags.append((NO_DATA_TAG, "s", 0, "nan", True))
    parts = list(strips(*grid.shape))
    with atomic_file(path) as file:
        tifffile.imwrite(
            file,
            (grid[part].astype(dtype, copy=False).tobytes() for part in parts),
            shape=grid.shape,
            dtype=dtype,
            rowsperstrip=parts[0].stop,
            photometric="minisblack",
            software="dwellctl",
            metadata=None,
            extratags=tags,
        )


def write_mat(path: str | Path, variables: Mapping[str, NDArray[Any] | str]) -> None:
    """Write grids and texts as a MAT v5 file."""
    with mat_file(path) as add:
        for name, value in variables.items():
            add(name, value)


@contextmanager
def mat_file(path: str | Path) -> Iterator[Callable[[str, NDArray[Any] | str], None]]:
    """Yield a function that adds one variable, so that only one need be in memory."""
    from scipy.io import savemat

    with atomic_file(path) as file:
        yield lambda name, value: savemat(file, {name: value})
        file.seek(0)  # SciPy's heading has the time, and the same run must give the same bytes.
        file.write(b"MATLAB 5.0 MAT-file, written by dwellctl".ljust(116))
