"""From rows of fields to an image and its axes."""

from collections.abc import Iterable

from dwell_api.errors import InputError
from dwell_api.model import MAX_CELLS
from dwellctl.files.formats.text.axes import (
    COORDINATE,
    INDEX_HEADING,
    check_axes,
    find_margins,
    find_series,
    labels_to_axis,
    split_unit,
)
from dwellctl.files.formats.text.numbers import Row, rows_to_array
from dwellctl.files.formats.text.points import points_to_raster
from dwellctl.files.formats.text.trim import first_field, keep_columns, take_columns, trim_table
from dwellctl.files.options import TABLE_AXES
from dwellctl.files.raster import Raster, array_to_raster, listing


def gather_rows(lines: Iterable[tuple[int, list[str]]]) -> list[Row]:
    """Keep numbered lines of fields. A table has no header, so its cells are counted here."""
    rows, cells = [], 0
    for number, fields in lines:
        cells += len(fields)
        if cells > 1.01 * MAX_CELLS:  # Labels take a little of the count.
            raise InputError(f"it is too large, over the limit of {MAX_CELLS:,} cells: use NPY")
        rows.append(Row(number, "\t".join(fields)))
    return rows


def rows_to_raster(
    rows: list[Row], separator: str, table_axes: str | None, comment: Row | None = None
) -> Raster:
    """Return the matrix among the rows, or the grid of the points that they list.

    The `comment` above them may be their heading, as numpy.savetxt writes one.
    """
    notes: list[str] = []
    warnings: list[str] = []
    rows, above = trim_table(rows, separator, notes, warnings)
    width = rows[0].width
    if comment and comment.width == width and COORDINATE.fullmatch(first_field(comment)):
        above = above or comment
    heading = above.fields if above and above.width in (width, width - 1) else []
    if not table_axes and (raster := points_to_raster(rows, heading, separator, notes, warnings)):
        return raster
    if table_axes:
        has_top, has_side = TABLE_AXES[table_axes]
    elif len(heading) == width and 0 < len(series := find_series(heading)) < width:
        kept = [_choose_side(heading, series, notes, warnings), *series]
        heading, width = [heading[at] for at in kept], len(kept)
        rows = keep_columns(rows, kept)
        has_top, has_side = False, True
    else:
        has_top, has_side = find_margins(rows, heading, separator, notes, warnings)
    if not (table_axes or has_top or has_side):
        check_axes(rows, separator)
    if has_top:
        heading, rows = rows[0].fields, rows[1:]
    if not rows or width == has_side:
        raise InputError("it has nothing but axes: leave out --table-axes")
    side, corner = [], ""
    if has_side:
        side, rows = (
            [first_field(row) for row in rows],
            [take_columns(row, 1, width) for row in rows],
        )
        if len(heading) == width:
            corner, *heading = heading
    values = rows_to_array(rows, separator, notes)
    if not (table_axes or has_top or has_side) and 2 <= width <= 5 and len(rows) > 20 * width:
        warnings.append(
            f"it is read as an image {width} cells wide: if it lists points, head its columns as "
            "in range,doppler,power, and give each cell once"
        )
    # A corner such as "doppler\range" names both.
    down, _, across = corner.partition("\\")
    axes = (
        labels_to_axis(side, down, "row", separator),
        labels_to_axis(heading, across, "column", separator)
        if len(heading) == values.shape[1]
        else None,
    )
    return array_to_raster(values, axes=axes, notes=notes, warnings=warnings)


def _choose_side(
    heading: list[str], series: list[int], notes: list[str], warnings: list[str]
) -> int:
    """Of the columns outside the series, return the likeliest to be the rows' axis."""
    others = sorted({*range(len(heading))} - {*series})
    named = [at for at in others if not INDEX_HEADING.fullmatch(heading[at])]
    placed = [at for at in named if COORDINATE.fullmatch(heading[at])]
    placed.sort(key=lambda at: not split_unit(heading[at])[1])
    tell = notes if named == placed[:1] else warnings
    names = listing([repr(heading[at][:40]) for at in others])
    tell.append(
        f"the columns that are not headed like {heading[series[0]][:40]!r} are not data: {names}"
    )
    return (placed or named or others)[0]
