"""The choices that say how to read a scene, and their command-line flags."""

import argparse
import re
from dataclasses import dataclass

from dwell_api.errors import InputError

SCALES = ("linear", "amplitude", "db")
WINDOW_METAVAR = "ROW:ROW,COL:COL"

Window = tuple[slice, slice]


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a scene. None means "as the file has it".

    Attributes:
        scale: What the values are: linear (kept), amplitude (squared) or db (made power).
        variable: The array to read, in a file with several.
        band: The band to read: its number from 1, its name, or "iq" for two that are I and Q.
        crop: The rows and columns to keep.
        no_data: A stored value that marks cells with no data, if the file declares none.
    """

    scale: str | None = None
    variable: str | None = None
    band: int | str | None = None
    crop: Window | None = None
    no_data: float | None = None

    def __post_init__(self) -> None:
        if self.scale is not None and self.scale not in SCALES:
            raise InputError(f"scale is {self.scale!r}: give one of {', '.join(SCALES)}")


def add_read_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `read_options` gathers."""
    group = parser.add_argument_group("reading the scene")
    group.add_argument(
        "--scale",
        type=str.lower,
        choices=SCALES,
        help="what the values are: linear (kept as they are; the default), amplitude (squared) "
        "or db; complex data always reads as power",
    )
    group.add_argument("--variable", metavar="NAME", help="the array to read, if there are several")
    group.add_argument(
        "--band",
        help="the band to read, by name or by number from 1; 'iq' reads two bands as I and Q",
    )
    group.add_argument(
        "--crop",
        type=parse_window,
        metavar=WINDOW_METAVAR,
        help="read only this window, as in 100:600,0:800 (from 0, ends left out)",
    )
    group.add_argument(
        "--nodata",
        type=float,
        metavar="VALUE",
        help="a stored value that marks cells with no data, if the file does not declare it",
    )


def read_options(args: argparse.Namespace) -> ReadOptions:
    """Gather the flags of `add_read_options`."""
    return ReadOptions(
        scale=args.scale,
        variable=args.variable,
        band=args.band,
        crop=args.crop,
        no_data=args.nodata,
    )


def parse_window(text: str) -> Window:
    """Parse ROW:ROW,COL:COL as an argparse type. An end may be left out, as in NumPy."""
    match = re.fullmatch(r"\[?(\d*):(\d*),(\d*):(\d*)\]?", text.replace(" ", ""))
    if not match:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a window: give {WINDOW_METAVAR}, as in 100:600,0:800"
        )
    top, bottom, left, right = (int(end) if end else None for end in match.groups())
    return slice(top, bottom), slice(left, right)


def fit_window(window: Window | None, shape: tuple[int, ...], flag: str = "--crop") -> Window:
    """Return the window with both ends given, having checked that it lies in the grid."""
    fitted = []
    for name, span, size in zip(
        ("rows", "columns"), window or (slice(None),) * 2, shape, strict=True
    ):
        start, stop = span.start or 0, size if span.stop is None else span.stop
        if not 0 <= start < stop <= size:
            raise InputError(
                f"{flag} asks for {name} {start}:{stop} of a {shape[0]} x {shape[1]} image: "
                f"give a range within 0:{size} that is not empty"
            )
        fitted.append(slice(start, stop))
    return fitted[0], fitted[1]
