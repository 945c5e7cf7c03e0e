"""What a person sees of a watch, on standard error: its tracks, and how the radar is doing."""

import os
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Self

from dwellctl.cli.progress import say
from dwellctl.runs.summary import Summary
from dwellctl.tracking.frame import Frame

_REDRAW_S = 0.25
#: Where standard error is no terminal, the figures are one line, so often.
_LOG_S = 10.0
_MOST_ROWS = 12
#: Each column's field, heading and format. One that no track has is left out.
_COLUMNS = (
    ("id", "track", "d"),
    ("range_m", "range, m", ",.0f"),
    ("azimuth_deg", "azimuth", ".1f"),
    ("elevation_deg", "elevation", ".1f"),
    ("row", "row", ".1f"),
    ("column", "column", ".1f"),
    ("speed_mps", "speed, m/s", ".1f"),
    ("course_deg", "course", ".0f"),
    ("snr_db", "SNR, dB", ".0f"),
    ("probability", "chance", ".0%"),
)


class TrackBoard:
    """A context manager. A thread of its own prints, so that a stopped terminal holds no radar."""

    def __init__(self) -> None:
        self._summary: Summary | None = None
        self._frame: Frame | None = None
        self._more: Sequence[str] = ()
        self._over = threading.Event()
        self._printer = threading.Thread(target=self._print, daemon=True)
        self._printer.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        while self._printer.is_alive():
            self._printer.join(_REDRAW_S)

    def show(
        self, summary: Summary | None, frame: Frame | None = None, warnings: Sequence[str] = ()
    ) -> None:
        """Take in the watch as it stands, its latest frame, or warnings beside its own."""
        self._summary, self._frame = summary or self._summary, frame or self._frame
        self._more = warnings or self._more

    def _print(self) -> None:
        said: set[str] = set()
        drawn, logged_at, live, last = 0, time.monotonic(), sys.stderr.isatty(), False
        while not last:
            last = self._over.wait(_REDRAW_S)
            if (summary := self._summary) is None:
                continue
            with suppress(OSError):
                sys.stderr.write("\x1b[F\x1b[K" * drawn)
            for line in (*_news(summary), *(f"warning: {each}" for each in self._more)):
                # A line whose counts have moved on is no news.
                if (words := "".join(filter(str.isalpha, line))) not in said:
                    said.add(words)
                    say(line)
            lines = [figures(summary, self._frame), *_table(self._frame)]
            if not (live or last):
                due = time.monotonic() > logged_at + _LOG_S
                lines, logged_at = lines[:due], time.monotonic() if due else logged_at
            columns, rows = _size()
            for line in (lines := lines[last : rows - 1]):
                say(line[: columns - 1] if live else line)
            drawn = len(lines) * live


def figures(summary: Summary, frame: Frame | None) -> str:
    """How far a watch has come, and how much of the time its radar fires."""
    planned = f" of {summary.stages_planned:,}" if summary.stages_planned else ""
    if summary.message and summary.state.active:
        return f"stalled at frame {summary.frames:,}: {summary.message}"
    held = len(frame.tracks) if frame else 0
    line = f"frame {summary.frames:,}{planned}: {held} track{'s' * (held != 1)}"
    share = summary.watch and summary.watch.firing_share
    return line if share is None else f"{line}; the radar fires {share:.1%} of the time"


def _size() -> tuple[int, int]:
    """That of standard error's terminal, wherever the output goes. A serial console has none."""
    with suppress(OSError, ValueError):
        columns, rows = os.get_terminal_size(sys.stderr.fileno())
        return columns or 80, rows or 24
    return 80, 24


def _news(summary: Summary) -> list[str]:
    return [
        f"watch {summary.run_id}: {summary.policy}, {summary.budget:,.0f} pulses a frame on "
        f"{' x '.join(map(str, summary.shape))} cells",
        *(f"note: {note}" for note in summary.notes),
        *(f"warning: {warning}" for warning in summary.warnings),
        *([summary.message] if summary.message and summary.state.active else []),
    ]


def _table(frame: Frame | None) -> list[str]:
    if frame is None or not frame.tracks:
        return []
    shown = sorted(frame.tracks, key=lambda track: -track.snr_db)[:_MOST_ROWS]
    shown.sort(key=lambda track: track.id)
    placed = shown[0].range_m is not None and shown[0].azimuth_deg is not None
    columns = [
        [heading, *("" if value is None else format(value, form) for value in values)]
        for name, heading, form in _COLUMNS
        if set(values := [getattr(track, name) for track in shown]) != {None}
        and not (placed and name in ("row", "column"))
    ]
    aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    more = len(frame.tracks) - len(shown)
    return [*map("  ".join, zip(*aligned, strict=True)), *[f"and {more} weaker"] * bool(more)]
