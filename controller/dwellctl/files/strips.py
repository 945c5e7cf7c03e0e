"""Walking a large grid a few rows at a time, so that temporary arrays stay small."""

from collections.abc import Iterator

STRIP_CELLS = 2**18


def strips(rows: int, columns: int, multiple: int = 1) -> Iterator[slice]:
    """Yield slices that cover the rows; all but the last hold a multiple of `multiple` rows."""
    step = max(STRIP_CELLS // max(columns * multiple, 1), 1) * multiple
    for start in range(0, rows, step):
        yield slice(start, min(start + step, rows))
