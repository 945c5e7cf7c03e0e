"""Opening a file, and choosing the array in it that the user means."""

import math
import re
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Literal

from dwell_api.errors import InputError
from dwellctl.files.formats import identify
from dwellctl.files.raster import Raster, listing, shape_to_text

Role = Literal["scene", "stack of looks", "template", "mask", "prior map"]

# Beside a real image, a matrix this narrow is a table: corners, boxes, a transform, a colour map.
TABLE_SIDE = 4
COORDINATES = re.compile(r"(.*[./])?(lat|latitude|lon|long|longitude)s?", re.IGNORECASE)


@contextmanager
def open_raster(path: str | Path, variable: str | None, role: Role) -> Iterator[tuple[str, Raster]]:
    """Yield a file's format and the chosen array, which can be read inside the block.

    `path` may be FILE:VARIABLE. Any failure in the block leaves as an InputError of one printable
    line that names the file.
    """
    name = "file"
    try:
        with ExitStack() as closer:
            path, named = split_variable(path)
            variable = variable or named
            length = _length(path)
            file = closer.enter_context(path.open("rb"))
            name, module = identify(file, length)
            file.seek(0)
            rasters = import_module(f"dwellctl.files.formats.{module}").list_rasters(file, closer)
            rasters = [raster for raster in rasters if math.prod(raster.shape)]
            if not rasters:
                raise InputError("it holds no numeric array: save the image as a plain matrix")
            how = "--variable NAME" if role in ("scene", "stack of looks") else f"{path}:NAME"
            yield name, _named(rasters, variable) if variable else _likeliest(rasters, role, how)
    except InputError as error:
        raise InputError(printable(f"can't use {path} as the {role}: {error}")) from None
    except Exception as error:  # Decoders raise all sorts of things for a damaged file.
        raise InputError(printable(f"can't read {path}: {_explain(error, name)}")) from error


def printable(text: str) -> str:
    """Return text on one line, with nothing from a file in it that could steer a terminal."""
    return "".join(char if char.isprintable() else "?" for char in " ".join(text.split()))


def _explain(error: Exception, name: str) -> str:
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return "no such file: check the path"
    if isinstance(error, PermissionError):
        return "permission denied: make it readable"
    if isinstance(error, MemoryError):
        return "there is not enough memory: take a window with --crop"
    if isinstance(error, ImportError):
        return f"{name} needs {error.name}: run 'pip install --force-reinstall dwellctl'"
    detail = str(error)[:160] or type(error).__name__
    return f"this {name} is truncated or damaged ({detail}): copy or save it again"


def split_variable(name: str | Path) -> tuple[Path, str | None]:
    """Return the file and the variable of FILE:VARIABLE, unless a file has that whole name."""
    path = Path(name).expanduser()
    if not path.exists():
        for colon in re.finditer(":", str(path)):
            file = Path(str(path)[: colon.start()])
            if file.is_file():
                return file, str(path)[colon.end() :]
    return path, None


def _length(path: Path) -> int:
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        what = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
        raise InputError(f"it is {what}: give a file")
    if not status.st_size:
        raise InputError("it is empty: copy or save it again")
    return status.st_size


def _named(rasters: list[Raster], variable: str) -> Raster:
    """Find an array by its whole name, or else by how its name begins or ends."""
    if not rasters[0].name:
        raise InputError(f"it holds one array, with no name: leave out the variable {variable!r}")
    wanted = variable.strip("/")
    part = re.compile(rf"(^|[./]){re.escape(wanted)}($|[./({{])")
    found = [raster for raster in rasters if raster.name == wanted]
    found = found or [raster for raster in rasters if part.search(raster.name)]
    found = _prefer(found, lambda raster: len(_sides(raster)) >= 2)
    if len(found) != 1:
        problem = "several arrays match" if found else "it has no numeric array named"
        raise InputError(f"{problem} {variable!r}: give one of {_list(found or rasters)}")
    return found[0]


def _likeliest(rasters: list[Raster], role: Role, how: str) -> Raster:
    found = _prefer(rasters, _sides)
    found = _prefer(found, lambda raster: len(_sides(raster)) >= 2)
    if role == "stack of looks":
        found = _prefer(found, lambda raster: len(_sides(raster)) == 3)
    if role != "template":
        found = _prefer(found, lambda raster: min(_sides(raster)[-2:], default=1) > TABLE_SIDE)
    found = _prefer(found, lambda raster: not COORDINATES.fullmatch(raster.name))
    if role in ("scene", "mask"):
        found = _prefer(found, lambda raster: (raster.dtype.kind == "b") == (role == "mask"))
    if len(found) > 1:
        raise InputError(f"it holds several images, so pick one with {how}: {_list(found)}")
    if others := [raster for raster in rasters if raster is not found[0] and _sides(raster)]:
        found[0].notes.append(f"passed over as no {role}: {_list(others)}")
    return found[0]


def _prefer(rasters: list[Raster], test: Callable[[Raster], object]) -> list[Raster]:
    return [raster for raster in rasters if test(raster)] or rasters


def _sides(raster: Raster) -> list[int]:
    return sorted(side for side in raster.shape if side > 1)


def _list(rasters: list[Raster]) -> str:
    def shape(raster: Raster) -> str:
        one_band = raster.band_axis == 2 and raster.shape[2] == 1
        return shape_to_text(raster.shape[:2] if one_band else raster.shape)

    return listing([f"{raster.name} ({shape(raster)} {raster.type_name})" for raster in rasters])
