"""What a file declares of its values: packing, no-data and units, by CF and by ODIM."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dwellctl.files.raster import Raster, listing

Entries = Mapping[str, Any]

RANGE_ENTRIES = ("valid_range", "valid_min", "valid_max")
CF_ENTRIES = ("_FillValue", "missing_value", "scale_factor", "add_offset", *RANGE_ENTRIES)
# The names of entries that would change the values, or blank some.
CALIBRATION = re.compile(
    r".*(calibration.?(form|fact|const|coef)|rescal|dyn_range|no.?data|missing.?(data|val)"
    r"|fill.?val|undetect|out_of_image|range.?folded|valid_(range|min|max)|scal(e|ing).?factor).*"
    r"|(add|data|image)?.?(gain|offset|scale|slope|intercept|missing)(.?values?)?",
    re.IGNORECASE,
)
ODIM_DECIBELS = re.compile(r"DBZ[HV]?(_\w+)?|(DB)?T[HV]|U?ZDR|LDR|SNR\w*|CCOR[HV]?")


def apply_cf(raster: Raster, attributes: Entries, default_fill: float | None) -> dict[str, Any]:
    """Apply netCDF's attributes. No-data is found in the stored values, before they are unpacked.

    `default_fill` is what cells that were never written hold. Return the other attributes.
    """
    stored, wrap = raster.dtype, 0
    if stored.kind == "i" and to_text(attributes.get("_Unsigned")).lower() == "true":
        read, wrap = raster.read, 2 ** (8 * stored.itemsize)
        raster.dtype = np.dtype(f"u{stored.itemsize}")
        raster.read = lambda index: read(index).astype(raster.dtype)

    def as_stored(name: str) -> list[float]:
        return [value + wrap * (value < 0) for value in to_numbers(attributes.get(name))]

    raster.no_data = [*as_stored("_FillValue"), *as_stored("missing_value")]
    # For bytes, and in the middle of an unsigned range, the default is an ordinary value too.
    if default_fill and stored.itemsize > 1 and not wrap and "_FillValue" not in attributes:
        raster.no_data = [*raster.no_data, default_fill]
    raster.packing[None] = _packing(attributes, "scale_factor", "add_offset")
    raster.units = to_text(attributes.get("units", attributes.get("Units")))
    _apply_valid_range(raster, attributes, as_stored)
    return {name: value for name, value in attributes.items() if name not in CF_ENTRIES}


def _apply_valid_range(
    raster: Raster, attributes: Entries, as_stored: Callable[[str], list[float]]
) -> None:
    stored, (factor, offset) = raster.dtype, raster.packing[None]
    names = [name for name in RANGE_ENTRIES if name in attributes]
    # CF gives the range in stored values, but many programs give it unpacked, as floats.
    unpacked = (
        stored.kind in "iu"
        and (factor, offset) != (1, 0)
        and any(np.asarray(attributes[name]).dtype.kind == "f" for name in names)
    )
    given = {name: to_numbers(attributes[name]) if unpacked else as_stored(name) for name in names}
    low = [*given.get("valid_range", ()), *given.get("valid_min", ()), -math.inf][0]
    high = [*given.get("valid_range", ())[1:], *given.get("valid_max", ()), math.inf][0]
    if low > high:
        raster.warnings.append(f"its valid range, {low:g} to {high:g}, is empty and is not applied")
    elif unpacked and factor:
        raster.warnings.append(
            f"its valid range, {low:g} to {high:g}, is in floats, so it is taken as unpacked values"
        )
        low, high = sorted((end - offset) / factor for end in (low, high))
        raster.valid_range = low - 0.5, high + 0.5
    elif names:
        raster.notes.append(f"stored values outside {low:g} to {high:g} are no-data")
        with np.errstate(over="ignore"):
            ends = np.array([low, high]).astype(stored if stored.kind == "f" else float)
        raster.valid_range = float(ends[0]), float(ends[1])


def apply_odim(raster: Raster, what: Entries) -> None:
    """Apply the attributes of ODIM's `what` groups."""
    if "gain" in what or "offset" in what:
        raster.packing[None] = _packing(what, "gain", "offset")
    raster.no_data = [*raster.no_data, *to_numbers(what.get("nodata"))]
    raster.no_echo = to_numbers(what.get("undetect"))
    if raster.no_echo:
        raster.notes.append(f"its undetect value, {raster.no_echo[0]:g}, is read as zero power")
    if quantity := to_text(what.get("quantity")):
        raster.alias = f"{raster.name.partition('/')[0]}/{quantity}"
        raster.notes.append(f"its quantity is {quantity}")
        if ODIM_DECIBELS.fullmatch(quantity):
            raster.units = "dB"


def warn_unapplied(raster: Raster, entries: Entries) -> None:
    """Name the entries that look like a calibration or a no-data value, and would do something."""
    found = []
    for name in filter(CALIBRATION.fullmatch, entries):
        numbers, text = to_numbers(entries[name]), to_text(entries[name])
        if re.search("gain|scal|slope|factor", name, re.IGNORECASE):
            idle = {1.0}
        else:
            idle = (
                {0.0} if re.search("offset|intercept", name, re.IGNORECASE) else {*raster.no_data}
            )
        if text and not (numbers and all(math.isnan(one) or one in idle for one in numbers)):
            found.append(f"{name} = {text[:60]}")
    if found:
        raster.warnings.append(
            f"it has calibration or no-data entries that are not applied ({listing(found)}), so "
            "the values may not be the measured ones: convert them first, or give --nodata"
        )


def to_text(value: Any) -> str:
    """Return an attribute as text, be it bytes, a string, or an array of those or of numbers."""
    items = np.ravel(() if value is None else value)[:8].tolist()
    words = (item.decode("latin-1") if isinstance(item, bytes) else str(item) for item in items)
    return " ".join(words).strip("\0 ")


def to_numbers(value: Any) -> list[float]:
    """Return an attribute's numbers, which may be written as text; none if it has none."""
    values = np.ravel(() if value is None else value)
    if values.dtype.kind in "iufc":
        return values.real.astype(float).tolist()
    try:
        return [float(word) for word in to_text(value).replace(",", " ").split()]
    except ValueError:
        return []


def _packing(entries: Entries, factor: str, offset: str) -> tuple[float, float]:
    return [*to_numbers(entries.get(factor)), 1.0][0], [*to_numbers(entries.get(offset)), 0.0][0]
