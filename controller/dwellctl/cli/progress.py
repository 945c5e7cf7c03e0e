"""What a person sees of long work, on standard error: lines, and on a terminal a bar as well."""

import csv
import json
import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, Self

from tqdm import tqdm

from dwellctl.runs.summary import RunState, StageSummary, Summary
from dwellctl.view.pace import Pace

_REDRAW_S = 0.2
#: How many targets the last lines name, and how each of their places is put.
_STRONGEST = 5
_PLACES = {
    "range_m": "range {:,.1f} m",
    "azimuth_deg": "azimuth {:z.1f} deg",
    "elevation_deg": "elevation {:z.1f} deg",
    "velocity_mps": "velocity {:+z.1f} m/s",
    "bearing_deg": "bearing {:.1f} deg",
    "latitude_deg": "lat {:z.5f}",
    "longitude_deg": "lon {:z.5f}",
}

# tqdm's own lock is one between processes, which a killed process leaves behind.
tqdm.set_lock(threading.RLock())
tqdm.monitor_interval = 0


@contextmanager
def progress_bar(
    total: float, unit: str, label: str = "", done: float = 0
) -> Iterator["tqdm[Any]"]:
    """A bar on standard error, if that is a terminal. Call its `update(n)` as work gets done.

    A thread of its own draws it, so `update` never waits for the terminal.
    """
    stop = threading.Event()

    def draw() -> None:
        while not stop.wait(_REDRAW_S):
            bar.refresh()

    with _bar(total, label, "{n:,.0f}/{total:,.0f} {unit}, {remaining} left", unit, done) as bar:
        drawing = threading.Thread(target=draw, daemon=True)
        drawing.start()
        try:
            yield bar
        finally:
            stop.set()
            drawing.join()


class Progress:
    """Call it with each new summary of a run, and it shows what is new. It is a context manager.

    A thread of its own does the printing, so a call waits for a slow or stopped terminal only once
    the run has stopped.
    """

    def __init__(self) -> None:
        self._news: SimpleQueue[Summary | None] = SimpleQueue()
        self._printer = threading.Thread(target=self._print, daemon=True)
        self._printer.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __call__(self, summary: Summary) -> None:
        self._news.put(summary)
        if not summary.state.active:
            self.close()

    def close(self) -> None:
        """Print what is still to print, and take the bar away."""
        self._news.put(None)
        while self._printer.is_alive():
            self._printer.join(_REDRAW_S)  # Windows takes Ctrl-C only between two waits.

    def _print(self) -> None:
        if (summary := self._news.get()) is None:
            return
        lines, pace = _Lines(), Pace(summary)
        with ExitStack() as stack:
            bar = None
            while summary is not None:
                pace.tell(summary)
                lines.say_new(summary)
                if summary.state.active:
                    now = pace.now()
                    figures = f"{_amount(summary, now.spent, summary.budget)}, {now.timing}"
                    if bar is None:
                        bar = stack.enter_context(
                            _bar(summary.budget, now.doing, "{unit}", figures)
                        )
                    bar.n, bar.desc, bar.unit = now.spent, now.doing, figures
                    bar.refresh()
                with suppress(Empty):
                    summary = self._news.get(timeout=_REDRAW_S)


class _Lines:
    """The lines of one run, each said once."""

    def __init__(self) -> None:
        self._last: Summary | None = None
        self._advised: set[str] = set()

    def say_new(self, summary: Summary) -> None:
        last, self._last = self._last, summary
        if last is None:
            say(
                f"run {summary.run_id}: {summary.policy}, sending {summary.send}, "
                f"{_amount(summary, summary.budget)} on {' x '.join(map(str, summary.shape))} cells"
            )
        for stage in summary.stages[len(last.stages) if last else 0 :]:
            say(_stage_line(summary, stage))
        active = summary.state.active
        if active and summary.message not in ("", last and last.message):
            say(summary.message)
        # A resumed run's warnings are those of its last stop, and may hold no more.
        for line in _advice(summary, warn=not (active and summary.stages)):
            if line not in self._advised:
                self._advised.add(line)
                say(line)


def advise(summary: Summary) -> None:
    """Print the notes and warnings of a run that no `Progress` has followed."""
    for line in _advice(summary):
        say(line)


def finish(summary: Summary, out: Path | None, as_json: bool) -> int:
    """Print the outcome. Return 0 if the run is complete, else 1."""
    if as_json:
        print(json.dumps(summary.to_json(), indent=2, allow_nan=False))
    else:
        stages = f"{len(summary.stages)} of {summary.stages_planned} stages"
        line = f"{summary.state}: {_amount(summary, summary.pulses_total)} in {stages}"
        if watch := summary.watch:
            line = f"{summary.state}: {_count(watch.frames, 'frame')}, "
            line += f"{_count(watch.tracks, 'track')}, {_amount(summary, watch.pulses)}"
            if watch.firing_share is not None:
                line += f"; the radar fired {watch.firing_share:.1%} of the time"
        elif summary.unobserved_fraction is not None:
            line += f", {summary.unobserved_fraction:.0%} of cells unobserved"
        print(line if out is None else f"{line}; results in {_printable(str(out))}")
        if out and summary.unobserved_fraction != 1 and (out / "detections.csv").is_file():
            print(*_targets(out / "detections.csv"), sep="\n")
    return int(summary.state is not RunState.COMPLETED)


def say(text: str) -> None:
    """Print one line on standard error. A closed terminal or pipe must not stop a run."""
    with suppress(OSError), tqdm.external_write_mode(sys.stderr):
        print(_printable(text), file=sys.stderr, flush=True)


def _bar(total: float, label: str, figures: str, unit: str, done: float = 0) -> "tqdm[Any]":
    """A bar that only `refresh` draws again, and that leaves no trace."""
    # A serial console says that it has no rows, and tqdm would draw nothing on it.
    sized = False
    with suppress(OSError, ValueError):
        sized = all(os.get_terminal_size(sys.stderr.fileno()))
    return tqdm(
        total=total,
        initial=done,
        unit=unit,
        desc=label,
        bar_format=f"{{l_bar}}{{bar}}| {figures}",
        disable=None,
        leave=False,
        dynamic_ncols=sized,
        ncols=79,
        nrows=24,
        mininterval=math.inf,
        smoothing=0,
    )


def _advice(summary: Summary, *, warn: bool = True) -> list[str]:
    warnings = [f"warning: {warning}" for warning in summary.warnings if warn]
    return [*(f"note: {note}" for note in summary.notes), *warnings]


def _targets(table: Path) -> Iterator[str]:
    """How many targets the table lists, and where the strongest are."""
    with table.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    rows.sort(key=lambda row: -float(row["snr_db"] or row["brightness"] or 0))
    count = f"{_count(len(rows), 'target')} listed"
    yield count + ("; the strongest:" if len(rows) > _STRONGEST else ":" if rows else "")
    for row in rows[:_STRONGEST]:
        forms = {"snr_db": "SNR {:z.1f} dB"} if row["snr_db"] else {"brightness": "power {:.3g}"}
        if not (row["range_m"] and (row["azimuth_deg"] or row["velocity_mps"])):
            forms |= {"row": "row {:.1f}", "column": "column {:.1f}"}
        known = ((form, row[name]) for name, form in (forms | _PLACES).items() if row[name])
        yield "  " + ", ".join(form.format(float(text)) for form, text in known)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def _stage_line(summary: Summary, stage: StageSummary) -> str:
    line = f"stage {stage.stage}/{summary.stages_planned}: {_amount(summary, stage.pulses)}"
    if stage.lost:
        return f"{line} counted as spent; the returns are lost"
    if summary.radar and stage.pulses < stage.asked:
        line += f" of {stage.asked:,} asked"
    return f"{line}, decided in {stage.decision_s * 1e3:.1f} ms, sensor {stage.sensor_s:.3f} s"


def _amount(summary: Summary, *amounts: float) -> str:
    """One amount, or one out of another."""
    words, form = ("{} pulses", ",.0f") if summary.radar else ("effort {}", ",.6g")
    return words.format("/".join(format(amount, form) for amount in amounts))
