"""Telling whether a table's first row and first column are data, labels or axes."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dwell_api.errors import InputError
from dwell_api.model import Axis
from dwellctl.files.formats.text.numbers import MISSING, Row, rows_to_array
from dwellctl.files.formats.text.trim import first_field, is_word, take_columns
from dwellctl.files.raster import printable

INDEX_HEADING = re.compile(r"|unnamed: 0|index|idx|rows?|id|no\.?|#", re.IGNORECASE)
COORDINATE = re.compile(
    r"(slant.?|ground.?|cross.?|radial.?)?(x|y|i|j|r|t|row|col|column|lat|lon|latitude|longitude"
    r"|range|rng|distance|dist|dop|doppler|fd|velocity|vel|speed|freq|frequency|az|azimuth|angle|theta"
    r"|bearing|el|elevation|time|delay|gate|bin|beam|frame|easting|northing)"
    r"((?![a-z]).*|bin|idx|index)",
    re.IGNORECASE,
)
NAME_AND_UNIT = re.compile(
    r"(.*?)(?:\s*[(\[](.*)[)\]]|[_ /](k?m|[cm]m|[mun]?s|[kMG]?Hz|hz|deg|rad|mps|m[/_]s|km/h))?"
)
LABEL = re.compile(r"(.*?)([-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)(\D*)")
# A first row or column that only rises for this long is no accident; from half of it, it may be.
SURE_COUNT = 8
# An even axis that was rounded strays from a straight line by at most this share of its step.
ROUNDING = 0.3

Values = NDArray[np.float64]


def find_margins(
    rows: list[Row], heading: list[str], separator: str, notes: list[str], warnings: list[str]
) -> tuple[bool, bool]:
    """Return whether the first row, and the first column, only name or place the others."""
    width = rows[0].width
    if width == 1 or (len(rows) == 1 and not is_word(first_field(rows[0]), separator)):
        return False, False
    top, side = rows[0].fields, [first_field(row) for row in rows]
    below, beside = rows[:2][-1].fields, [row.text.split("\t", 2)[1] for row in rows]
    named = all(is_word(label, separator) for label in side[1:] or side)
    across, down = _Line(top, below, separator), _Line(side, beside, separator)
    inner = across.rest(), down.rest()
    if len(rows) > 1 and _is_corner(top[0], *inner, named, bool(heading)):
        said = "the first row and the first column are taken as labels or axes"
        # The edges of a smooth scene are as orderly as axes.
        shown = (
            not top[0] or is_word(top[0], separator) or all(_is_noisy(one.next) for one in inner)
        )
        if named or (shown and _is_sorted(inner[1].values)):
            notes.append(said)
        else:
            warnings.append(f"{said}: if they are data, give --table-axes none")
        return True, True
    rest = (take_columns(row, 1, width) for row in rows)
    if named or _is_headed(heading, width, down) or _is_index(down, rest, "column", warnings):
        notes.append("the first column is taken as labels or an axis")
        return False, True
    if len(rows) > 1 and _is_index(across, rows[1:], "row", warnings):
        notes.append("the first row is taken as labels")
        return True, False
    edges = ((across, "row"), (down, "column")) if len(rows) > 1 else ()
    for line, what in edges:
        if line.is_axis(SURE_COUNT):
            warnings.append(
                f"its first {what} runs from {line.values[0]:g} to {line.values[-1]:g}, and is "
                "taken as an axis: if it is data, give --table-axes none"
            )
            return what == "row", what == "column"
    least = SURE_COUNT // 2 if all(one.is_axis(SURE_COUNT // 2) for one in inner) else SURE_COUNT
    for line, what in edges:
        if line.is_axis(SURE_COUNT // 2) or line.rest().is_axis(least):
            warnings.append(
                f"its first {what} is read as data: if it is an axis, say so with --table-axes"
            )
    return False, False


def check_axes(rows: list[Row], separator: str) -> None:
    """If a table's corner names axes that one entry spoils, refuse that entry, not the corner."""
    if len(rows) < 3 or not is_word(corner := first_field(rows[0]), separator):
        return
    entries = [(rows[0].line, place, text) for place, text in enumerate(rows[0].fields, 1)][1:]
    entries += [(row.line, 1, first_field(row)) for row in rows[1:]]
    for line, place, text in entries:
        if not text or is_word(text, separator):
            found = repr(text[:40]) if text else "a blank"
            raise InputError(
                f"line {line} has {found} as value {place}, where the axes of {corner[:40]!r} need "
                f"a number: give one, or remove that {'row' if place == 1 else 'column'}"
            )


def has_margins(array: NDArray[Any]) -> bool:
    """Whether an array looks like MATLAB's [0 range; doppler RD]."""
    if array.dtype.kind != "f" or min(array.shape) <= SURE_COUNT // 2:
        return False
    return all(_is_even(one[0, 1:], 0.01) and _wanders(one[1, 1:]) for one in (array, array.T))


def labels_to_axis(labels: list[str], title: str, default: str, separator: str) -> Axis | None:
    """Return the axis of labels such as 7.5, "7.5 m" or "range_7.5"; none if they only count."""
    if not labels:
        return None
    values, before, after = _to_numbers(labels, separator), "", ""
    if np.isnan(values).any():
        parts = [match.groups() for label in labels if (match := LABEL.fullmatch(label[:80]))]
        if len(parts) < len(labels) or len({part[::2] for part in parts}) > 1:
            return None
        values, (before, _, after) = _to_numbers([part[1] for part in parts], separator), parts[0]
    if not np.isfinite(values).all() or _is_count([f"{value:g}" for value in values]):
        return None
    name = title if is_word(title, separator) else before.strip(" _=:") if before[1:] else ""
    return name_axis(name or default, values, after.strip(" _"))


def name_axis(title: str, values: NDArray[Any], unit: str = "") -> Axis:
    """Return the axis under a heading such as "range_m" or "Doppler (Hz)"."""
    name, stated = split_unit(title)
    return Axis(name, printable(unit)[:80] or stated, values)


def split_unit(title: str) -> tuple[str, str]:
    """Return a heading's name and its unit, which may be empty."""
    match = NAME_AND_UNIT.fullmatch(printable(title)[:80])
    assert match
    return match[1] or match[0], match[2] or match[3] or ""


def stem(heading: str) -> str:
    """Return a heading less its numbers, which is all that a matrix's columns differ in."""
    return re.sub(r"[-+]?\d[\d.,]*([eE][-+]?\d+)?", "0", heading)


def find_series(heading: list[str]) -> list[int]:
    """Return the columns headed like bin_0, bin_1, bin_2, if no two of the others are alike."""
    stems = list(map(stem, heading))
    (usual, count), (_, runner_up) = [*Counter(stems).most_common(2), ("", 0), ("", 0)][:2]
    found = "0" in usual and runner_up <= 1 and count > max(len(heading) / 2, 2)
    series = [at for at, one in enumerate(stems) if found and one == usual]
    # A title with some numbers in it has them apart.
    return series if series and series[-1] - series[0] < count else []


class _Line:
    """A first row or column, and the one next to it."""

    def __init__(self, fields: list[str], next_fields: list[str], separator: str) -> None:
        self.fields, self.next_fields, self.separator = fields, next_fields, separator
        self.values, self.next = (_to_numbers(line, separator) for line in (fields, next_fields))
        # An FFT's axis runs 0, 1, 2, -3, -2, -1, and is judged as it would be once shifted.
        shifted = np.fft.fftshift(self.values)
        if len(shifted) > 3 and self.values[0] == 0 and _is_even(shifted, ROUNDING):
            self.values = shifted

    def rest(self) -> "_Line":
        return _Line(self.fields[1:], self.next_fields[1:], self.separator)

    def is_axis(self, least: int) -> bool:
        """Whether it is more orderly than the next: even beside uneven, or sorted beside not."""
        if len(self.values) < least:
            return False
        if len(self.values) >= SURE_COUNT and _is_sorted(self.values) and _wanders(self.next):
            return True
        return _is_even(self.values, ROUNDING if _wanders(self.next) else 0.01) and not _is_even(
            self.next, ROUNDING
        )

    def skips_zero(self) -> bool:
        """Whether it is surely an axis, and one that a 0 before it would be no part of."""
        whole = np.append(0, self.values)
        uneven = _is_even(self.values, ROUNDING) and not _is_even(whole, ROUNDING)
        return self.is_axis(SURE_COUNT) and (uneven or not _is_sorted(whole))


def _is_corner(corner: str, across: _Line, down: _Line, named: bool, headed: bool) -> bool:
    """Whether the first cell is the corner between a row of headings and a column of labels."""
    blank = corner.lower() in MISSING
    if not blank and not is_word(corner, across.separator):  # As in MATLAB's [0 range; doppler RD].
        zero = not corner.strip("0.,eE+")
        long = max(len(across.values), len(down.values)) >= SURE_COUNT
        both = (zero or long) and all(line.is_axis(SURE_COUNT // 2) for line in (across, down))
        return not headed and (both or (zero and (across.skips_zero() or down.skips_zero())))
    if _is_count(across.fields) and (_is_count(down.fields) or (named and blank)):
        return True
    if blank and _is_even(across.next, 0.01):  # A ramp whose first cell has no data.
        return False
    if named:
        return (blank and _is_sorted(across.values)) or across.is_axis(SURE_COUNT // 2)
    # One letter may be a mistyped digit.
    least = 2 if len(corner) > 1 and not blank else 3
    sorted_both = _is_sorted(across.values) and _is_sorted(down.values)
    return (sorted_both and min(len(across.values), len(down.values)) >= least) or (
        across.is_axis(SURE_COUNT)
        and not np.isnan(down.values).any()
        and (not blank or sorted_both)
    )


def _is_headed(heading: list[str], width: int, down: _Line) -> bool:
    """Whether the headings show that the first column is not like the others."""
    if len(heading) != width:
        return bool(heading) and _is_count(down.fields)
    if not heading[0] or (INDEX_HEADING.fullmatch(heading[0]) and _is_count(down.fields)):
        return True
    coordinate = bool(COORDINATE.fullmatch(heading[0])) and heading[0].lower() != "i"
    return coordinate and stem(heading[0]) != stem(heading[1]) and _is_sorted(down.values)


def _is_index(line: _Line, rest: Iterable[Row], what: str, warnings: list[str]) -> bool:
    """Whether a first row or column of 0, 1, 2... is pandas' numbering, and not data."""
    count = len(line.fields)
    if count < 3 or not _is_count(line.fields, (0,)) or _is_count(line.next_fields):
        return False
    left_out = (
        f"its first {what} counts from 0, and is left out: if it is data, give --table-axes none"
    )
    if not any(re.search(r"(^|\t)[-+]?\d+(\t|$)", row.text) for row in rest):
        if not _wanders(line.next):
            warnings.append(left_out)
        return True  # No other number is written as an integer.
    if np.ptp(np.diff(line.next)) < 1e-9 or count < SURE_COUNT // 2:
        return False
    if count < SURE_COUNT:
        raise InputError(
            f"its first {what} counts from 0, which is ambiguous, as it may be labels or data: "
            f"give --table-axes first-{what} or none, or write its 0 as 0.0 if it is data"
        )
    warnings.append(left_out)
    return True


def _to_numbers(fields: list[str], separator: str) -> Values:
    """Return the fields as numbers; all NaN unless all are real ones."""
    try:
        values = rows_to_array([Row(0, "\t".join(fields))], separator, [])[0]
    except InputError:
        return np.full(len(fields), np.nan)
    return np.where(np.isfinite(values) & np.isreal(values), values.real, np.nan)


def _is_count(fields: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    return any(
        all(field == str(number) for number, field in enumerate(fields, start)) for start in starts
    )


def _is_sorted(values: Values) -> bool:
    return bool(np.all(values[1:] > values[:-1]) or np.all(values[1:] < values[:-1]))


def _wanders(values: Values) -> bool:
    """Whether the values both rise and fall, or have gaps, as measured ones do."""
    return not (np.all(values[1:] >= values[:-1]) or np.all(values[1:] <= values[:-1]))


def _is_noisy(values: Values) -> bool:
    """Whether the values turn more often than those of a smooth scene with a target in it."""
    steps = np.diff(values)
    turns = np.count_nonzero(~(steps[1:] * steps[:-1] >= 0))
    return bool(turns > 2)


def _is_even(values: Values, tolerance: float) -> bool:
    if len(values) < 2 or not _is_sorted(values):
        return False
    with np.errstate(all="ignore"):
        line, step = np.linspace(values[0], values[-1], len(values), retstep=True)
        return bool(np.abs(values - line).max() <= tolerance * abs(step))
