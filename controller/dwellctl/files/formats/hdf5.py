"""HDF5, and so netCDF-4 and MAT v7.3, through h5py. Nothing outside the file is ever opened."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from dwell_api.errors import InputError
from dwellctl.files.formats.conventions import apply_cf, apply_odim, to_text, warn_unapplied
from dwellctl.files.raster import Index, Raster, Source, check_decodable, is_numeric

MAX_DEPTH = 32
MAX_CELL_ENTRIES = 10_000
MATLAB_INTERNALS = ("#refs#", "#subsystem#")
MATLAB_NOT_NUMBERS = ("MATLAB_empty", "MATLAB_object_decode")


def list_rasters(source: Source) -> list[Raster]:
    """Describe the numeric datasets."""
    file = source.file
    matlab = file.read(6) == b"MATLAB"
    # With no lock, a file can be read on a network share, or while a viewer has it open.
    root = source.closer.enter_context(h5py.File(file.name, "r", locking=False))
    outside: list[str] = []
    rasters = list(_Walk(matlab, outside).group(root, "", 0, _Context({}, {})))
    if outside and not any(len(raster.shape) > 1 for raster in rasters):
        raise InputError(
            f"its {outside[0]} is kept in another file, and links are not followed: give that file"
        )
    return rasters


class _Context(NamedTuple):
    """What the groups about a dataset say: ODIM's `what`, and all their other entries."""

    what: dict[str, Any]
    entries: dict[str, Any]


class _Walk:
    """A walk over a file that meets each object once, and lists what it leaves `outside`."""

    def __init__(self, matlab: bool, outside: list[str]) -> None:
        self.matlab, self.outside = matlab, outside
        self.seen: set[object] = set()

    def group(self, group: Any, name: str, depth: int, above: _Context) -> Iterator[Raster]:
        context = above if self.matlab else _enter(group, name, above)
        for key in group:
            member = f"{name}{'.' if self.matlab else '/'}{key}" if name else str(key)
            link = group.get(key, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                self.outside.append(member)
            elif isinstance(link, h5py.HardLink) and key not in MATLAB_INTERNALS:
                yield from self.node(group[key], member, depth + 1, context)

    def node(self, node: Any, name: str, depth: int, context: _Context) -> Iterator[Raster]:
        if node.id in self.seen or depth > MAX_DEPTH:
            return
        self.seen.add(node.id)
        if isinstance(node, h5py.Group):
            if "MATLAB_sparse" in node.attrs:
                yield _describe_sparse(node, name)
            else:
                yield from self.group(node, name, depth, context)
        elif not isinstance(node, h5py.Dataset) or not node.size:
            return
        elif _is_elsewhere(node):
            self.outside.append(name)
        elif self.matlab and h5py.check_ref_dtype(node.dtype) and node.size <= MAX_CELL_ENTRIES:
            for number, reference in enumerate(np.ravel(node[()]), 1):
                yield from self.node(
                    node.file[reference], f"{name}{{{number}}}", depth + 1, context
                )
        elif _holds_numbers(node):
            yield _describe(node, name, self.matlab, context)


def _enter(group: Any, name: str, above: _Context) -> _Context:
    """The nearest group's word holds. An ODIM quality field is not packed as its data is."""
    what = {} if name.rpartition("/")[2].startswith("quality") else above.what
    entries = above.entries | _attributes(group)
    for key in group:
        wanted = key == "what" or str(key).lower().startswith("calibration")
        if not wanted or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        node = group[key]
        if key == "what":
            what = what | _attributes(node)
        elif isinstance(node, h5py.Group):
            entries |= _attributes(node)
        elif node.size == 1 and not _is_elsewhere(node):
            entries[key] = node[()]
    return _Context(what, entries)


def _attributes(node: Any) -> dict[str, Any]:
    attributes = {}
    for name in node.attrs:
        with suppress(OSError, TypeError):  # It is of a type that NumPy lacks.
            attributes[str(name)] = node.attrs[name]
    return attributes


def _is_elsewhere(dataset: Any) -> bool:
    return bool(dataset.is_virtual or dataset.external)


def _holds_numbers(dataset: Any) -> bool:
    return (
        is_numeric(dataset.dtype)
        and _text(dataset, "MATLAB_class") != "char"
        and not any(name in dataset.attrs for name in MATLAB_NOT_NUMBERS)
    )


def _describe(dataset: Any, name: str, matlab: bool, context: _Context) -> Raster:
    """MATLAB stores columns first, so its datasets are transposed."""

    def read(index: Index) -> NDArray[Any]:
        check_decodable(dataset.chunks or (), "each of its chunks")
        _check_filters(dataset)
        if not dataset.shape:
            return np.atleast_1d(dataset[()])
        return dataset[index[::-1]].T if matlab else dataset[index]

    raster = Raster(
        name=name,
        shape=dataset.shape[:: -1 if matlab else 1] or (1,),
        dtype=np.dtype(bool) if _text(dataset, "MATLAB_class") == "logical" else dataset.dtype,
        read=read,
        windowed=True,
    )
    attributes = _attributes(dataset)
    fill = None if "_FillValue" in attributes else _marker_of_unwritten(dataset, raster)
    unused = apply_cf(raster, attributes, fill)
    apply_odim(raster, context.what)
    warn_unapplied(raster, context.entries | unused)
    return raster


def _marker_of_unwritten(dataset: Any, raster: Raster) -> float | None:
    """The value of cells that were never written, unless a measured cell could have it too."""
    kind = dataset.dtype.kind
    if kind not in "iuf" or not (fill := float(dataset.fillvalue)):
        return None
    # netCDF's defaults lie at the ends of their types.
    if not 0 < fill < (1e30 if kind == "f" else np.iinfo(dataset.dtype).max - 1):
        return fill
    raster.warnings.append(
        f"its fill value, {fill:g}, is read as data: if it marks none, give --nodata={fill:g}"
    )
    return None


def _describe_sparse(group: Any, name: str) -> Raster:
    """Describe a MATLAB sparse matrix: column starts `jc`, rows `ir` and values `data`."""

    def part(key: str) -> Any:
        if not isinstance(group.get(key, getlink=True), h5py.HardLink) or _is_elsewhere(group[key]):
            raise ValueError("a sparse matrix lacks a part")
        return group[key]

    shape = int(group.attrs["MATLAB_sparse"]), part("jc").size - 1
    dtype = part("data").dtype if "data" in group else np.dtype(float)

    def read(index: Index) -> NDArray[Any]:
        dense = np.zeros(shape, dtype)
        if "data" in group:
            counts = np.diff(part("jc")[()].astype(np.int64))
            stored = int(counts.sum())
            if stored > math.prod(shape):
                raise ValueError("a sparse matrix has more values than cells")
            columns = np.repeat(np.arange(shape[1]), counts)
            dense[part("ir")[:stored], columns] = part("data")[:stored]
        return dense[index]

    logical = _text(group, "MATLAB_class") == "logical"
    return Raster(name=name, shape=shape, dtype=np.dtype(bool) if logical else dtype, read=read)


def _check_filters(dataset: Any) -> None:
    settings = dataset.id.get_create_plist()
    for number in range(settings.get_nfilters()):
        code, *_, name = settings.get_filter(number)
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"its compression ({name.decode('latin-1')[:20] or code}) needs an HDF5 plugin: "
                "set HDF5_PLUGIN_PATH, or save it with gzip"
            )


def _text(node: Any, attribute: str) -> str:
    return to_text(node.attrs.get(attribute))
