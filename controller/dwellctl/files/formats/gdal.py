"""The formats that rasterio reads for us.

GDAL can open URLs, and a VRT can run code. So it is held to one named driver, and never sees a
path or a folder: it gets the file and its header, under names of ours, and can find no other.
"""

import io
import itertools
import math
import re
import warnings
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from dwell_api.errors import InputError
from dwell_api.model import Georeference
from dwellctl.files.decoding import parse_xml, read_beside
from dwellctl.files.formats.conventions import warn_unapplied
from dwellctl.files.formats.palette import apply_palette
from dwellctl.files.geotiff import RPC_WARNING, tags_to_georeference
from dwellctl.files.raster import (
    Index,
    Raster,
    Source,
    check_decodable,
    check_length,
    read_stacked,
)

Dataset = Any
DRIVERS = {
    "ENVI": "ENVI",
    "ESRI raw raster": "EHdr",
    "ISCE": "ISCE",
    "ROI_PAC": "ROI_PAC",
    "NITF": "NITF",
    "SIDD": "NITF",
    "JPEG 2000": "JP2OpenJPEG",
    "GRIB": "GRIB",
}
SETTINGS = {
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "GDAL_PAM_ENABLED": "NO",
    "GDAL_VRT_ENABLE_PYTHON": "NO",
    # The GML in a JPEG 2000 may give its coordinate system as a URL.
    "GDAL_GEOREF_SOURCES": "NONE",
    # Other threads could not reach the files.
    "GDAL_NUM_THREADS": "1",
    # The length is checked here, with a message that says what is wrong.
    "RAW_CHECK_FILE_SIZE": "NO",
}
APPLIED_ENVI_ENTRIES = ("data_gain_values", "data_offset_values")


def list_rasters(source: Source) -> list[Raster]:
    """Describe the image, or each of a NITF's."""
    try:
        import rasterio
    except ModuleNotFoundError:
        raise InputError(
            f"{source.format} is read through rasterio, the extra dwellctl[rasterio], which is "
            "not installed: run 'pip install rasterio'"
        ) from None
    keep, driver = source.closer.enter_context, DRIVERS[source.format]
    keep(rasterio.Env(**SETTINGS))
    keep(warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning))
    files = _name_files(source)
    try:
        first = keep(rasterio.open(next(iter(files)), driver=driver, opener=partial(_open, files)))
    except rasterio.errors.RasterioIOError as error:
        reason = re.sub(r"/vsi\S*/image[.\w]*", source.path.name.replace("\\", "/"), str(error))
        if source.header:
            raise InputError(
                f"its header {source.header.name} can't be used ({reason}): mend it"
            ) from None
        raise ValueError(reason) from error
    if driver == "NITF" and len(first.subdatasets) > 1:
        names = (f"NITF_IM:{number}:{first.name}" for number in range(len(first.subdatasets)))
        return _describe_segments([keep(rasterio.open(name, driver=driver)) for name in names])
    raster = _describe(first)
    if source.header:
        _check_raw(source, first, raster)
    # GDAL takes any ISCE coordinates for degrees, but in radar geometry they count samples.
    if driver == "ISCE" and raster.georeference and not _is_on_earth(first):
        raster.georeference = None
        raster.notes.append("it is in radar coordinates, so it has no georeference")
    if driver == "JP2OpenJPEG":
        raster.notes.append("any georeferencing in a JPEG 2000 is left out")
    return [raster]


def _name_files(source: Source) -> dict[str, Path | bytes]:
    """Return the files that GDAL may open, by the names that it looks for; the image first."""
    # ROI_PAC and ESRI tell a pixel's type by the suffix.
    image = "image" + re.sub(r"[^.\w]", "", source.path.suffix.lower())
    if not source.header:
        return {image: source.path}
    header = read_beside(source.header)  # GDAL takes no byte-order mark, and no UTF-16.
    if source.format == "ISCE":
        parse_xml(header)
    stem = "image" if source.format == "ESRI raw raster" else image
    return {image: source.path, stem + source.header.suffix.lower(): f"{header}\n".encode()}


def _open(files: dict[str, Path | bytes], name: str, mode: str = "rb") -> BinaryIO:
    if name not in files:
        raise FileNotFoundError(name)
    file = files[name]
    return io.BytesIO(file) if isinstance(file, bytes) else file.open("rb")


def _describe(dataset: Dataset) -> Raster:
    kind, colours = dataset.dtypes[0], [colour.name for colour in dataset.colorinterp]
    raster = Raster(
        shape=(dataset.height, dataset.width, dataset.count),
        dtype=np.dtype("complex64" if kind == "complex_int16" else kind),
        stored_type=kind.replace("_", " "),
        read=partial(_read, dataset),
        windowed=True,
        band_axis=2,
        band_names=[
            name or (colour if colour in ("red", "green", "blue") else "")
            for name, colour in zip(dataset.descriptions, colours, strict=True)
        ],
        alpha=colours[1:][-1:] == ["alpha"],
        lossy="JPEG" in dataset.tags(ns="IMAGE_STRUCTURE").get("COMPRESSION", ""),
        no_data=[] if dataset.nodata is None else [dataset.nodata],
        packing=dict(enumerate(zip(dataset.scales, dataset.offsets, strict=True))),
        units=dataset.units[0] or dataset.tags(1).get("GRIB_UNIT", ""),
        georeference=_georeference(dataset),
        warnings=[RPC_WARNING] if dataset.tags(ns="RPC") else [],
    )
    # In an ENVI classification the colours only show the classes.
    if colours == ["palette"] and dataset.driver != "ENVI":
        table = dataset.colormap(1)
        apply_palette(raster, np.array([table[entry][:3] for entry in range(len(table))]))
    return raster


def _read(dataset: Dataset, index: Index) -> NDArray[Any]:
    check_decodable(dataset.block_shapes[0], "each of its blocks")
    rows, columns, bands = ((span.start, span.stop) for span in index)
    numbers = list(range(bands[0] + 1, bands[1] + 1))
    return np.moveaxis(dataset.read(numbers, window=(rows, columns)), 0, 2)


def _describe_segments(segments: list[Dataset]) -> list[Raster]:
    """A large SIDD product is split by rows, into SIDD001001, SIDD001002 and so on."""

    def product(segment: Dataset) -> object:
        match = re.fullmatch(r"(SIDD\d{3})\d{3}", segment.tags().get("NITF_IID1", ""))
        return (match[1], segment.width) if match else segment

    images = [segment for segment in segments if segment.tags().get("NITF_ICAT") != "LEG"]
    rasters = []
    for number, (_, group) in enumerate(itertools.groupby(images, product), 1):
        raster, *rest = parts = [_describe(segment) for segment in group]
        raster.name = f"image{number}"
        raster.read = partial(read_stacked, [(part.shape[0], part.read) for part in parts])
        raster.shape = (sum(part.shape[0] for part in parts), *raster.shape[1:])
        if rest and raster.georeference:
            raster.notes.append("its georeference is that of its first segment")
        rasters.append(raster)
    return rasters


def _check_raw(source: Source, dataset: Dataset, raster: Raster) -> None:
    """GDAL reads zeros past the end of a raw file, and lets a header's mistakes pass."""
    envi = {name.lower(): value for name, value in dataset.tags(ns="ENVI").items()}
    if "read_procedures" in envi or envi.get("file_compression", "0") != "0":
        raise InputError("its header says that it is not plain raw data: export it as GeoTIFF")
    size = 4 if dataset.dtypes[0] == "complex_int16" else np.dtype(dataset.dtypes[0]).itemsize
    skipped = int(envi.get("header_offset", 0))
    if dataset.driver == "EHdr" and source.header:
        stated = re.search(r"(?im)^\s*SKIPBYTES\s+(\d{1,18})", read_beside(source.header))
        skipped = int(stated[1]) if stated else 0
    needed = math.prod(dataset.shape) * dataset.count * size + skipped
    check_length(needed, source.length)
    if source.length - needed >= min(dataset.shape) * size:
        raster.warnings.append(
            f"it has {source.length:,} bytes, and its header describes only {needed:,}: check that "
            "the header is its own"
        )
    if envi and size > 1 and "byte_order" not in envi:
        raster.warnings.append("its header has no 'byte order', so it is taken as little-endian")
    warn_unapplied(raster, {name: envi[name] for name in envi if name not in APPLIED_ENVI_ENTRIES})


def _is_on_earth(dataset: Dataset) -> bool:
    """Whether its coordinates could be longitudes and latitudes, with cells under a degree."""
    west, south, east, north = map(abs, dataset.bounds)
    return max(dataset.res) < 1 and max(south, north) <= 91 and max(west, east) <= 361


def _georeference(dataset: Dataset) -> Georeference | None:
    """Return the GeoTIFF tags that GDAL would write."""
    import tifffile
    from rasterio.io import MemoryFile

    points, crs = dataset.gcps
    if not dataset.transform.is_identity:
        place = {"transform": dataset.transform, "crs": dataset.crs}
    elif points:
        place = {"gcps": points, "crs": crs}
    else:
        return None
    with MemoryFile() as memory:
        memory.open(driver="GTiff", width=1, height=1, count=1, dtype="uint8", **place).close()
        with tifffile.TiffFile(io.BytesIO(memory.read())) as tiff:
            return tags_to_georeference(tiff.pages.first.tags.valueof)
