"""How far a run has come, and how long it has left. A sensor reports nothing during a stage."""

import math
import statistics
import time
from dataclasses import dataclass, replace

from dwellctl.runs.summary import RunState, Summary

#: An estimate never claims more than this share of what was left when the stage began.
_NEARLY = 0.99
#: A frame is overdue after so many of the usual, and so many seconds more.
_OVERDUE, _OVERDUE_S = 3, 3.0


@dataclass(frozen=True, kw_only=True)
class Position:
    """Where an active run stands at one moment.

    Attributes:
        doing: What it is doing, in a few words.
        spent: Its pulses or effort so far; an estimate, during a stage.
        timing: The time left if that can be told, else the time that the stage has taken.
        trouble: Why no news comes, though it counts as running.
        quiet_s: For how long none has come, if that is known.
    """

    doing: str
    spent: float
    timing: str
    trouble: str = ""
    quiet_s: float | None = None


class Pace:
    """Follows one run. Tell it of each summary as it comes, and ask it at any moment between."""

    def __init__(self, summary: Summary) -> None:
        self._summary, self._since, self._saw_start = summary, time.monotonic(), False

    def tell(self, summary: Summary) -> None:
        """Take in the run as it stands."""
        before, self._summary = self._summary, summary
        if (before.frames, _firing(before)) != (summary.frames, _firing(summary)):
            self._since, self._saw_start = time.monotonic(), True

    def now(self) -> Position:
        """Where the run stands."""
        elapsed_s = time.monotonic() - self._since
        now = position(self._summary, elapsed_s, exact=self._saw_start)
        trouble = _trouble(self._summary, elapsed_s)
        return replace(now, trouble=trouble, quiet_s=elapsed_s if self._saw_start else None)


def position(summary: Summary, elapsed_s: float, *, exact: bool = True) -> Position:
    """Where a run stands, `elapsed_s` into its stage or wait; further, if that is not `exact`."""
    if summary.watch:
        spent = summary.budget * summary.frames / (summary.stages_planned or math.inf)
        timing = f"{summary.watch.tracks:,} tracks so far"
        return Position(doing=f"frame {summary.frames + 1:,}", spent=spent, timing=timing)
    spent = summary.pulses_total
    stage = min(len(summary.stages) + 1, summary.stages_planned)
    doing = f"stage {stage}/{summary.stages_planned}"
    if summary.pausing:
        doing = f"pausing after {doing}"
    over, under = ("", "") if exact else ("over ", "under ")
    if not _firing(summary):
        return Position(doing=f"waiting for {doing}", spent=spent, timing=_clock(elapsed_s))
    timing = f"{over}{_clock(elapsed_s)} in this stage"
    if left_s := seconds_left(summary):
        spent += (summary.budget - spent) * min(elapsed_s / left_s, _NEARLY)
        if elapsed_s < left_s + 1:
            timing = f"{under}{_clock(left_s - elapsed_s)} left"
    return Position(doing=doing, spent=spent, timing=timing)


def seconds_left(summary: Summary) -> float | None:
    """The time from the end of the last finished stage to the end of the run, if it can be told.

    The stages so far set the pace. Before the first, the declared pulse rate and beam moves do.
    """
    timed = [stage for stage in summary.stages if stage.pulses and not stage.lost]
    rate, sweep_s, deciding_s = summary.pulse_rate_hz, summary.sweep_s, 0.0
    if timed:
        pulses, sensor_s = sum(s.pulses for s in timed), sum(s.sensor_s for s in timed)
        # What the pulse rate leaves unexplained goes to the beam's moves, up to a sweep.
        sweep_s = min(max(sensor_s - pulses / rate, 0) / len(timed), sweep_s) if rate else 0.0
        pulse_s = (sensor_s - sweep_s * len(timed)) / pulses
        deciding_s = statistics.median_low(stage.decision_s for stage in timed)
    elif rate:
        pulse_s = 1 / rate
    else:
        return None
    stages = summary.stages_planned - len(summary.stages)
    left, moves_s = summary.budget - summary.pulses_total, stages * sweep_s
    if summary.seconds is not None and rate:  # The moves are paid for from the budget.
        left -= rate * sweep_s * summary.stages_planned
    return max(left, 0) * pulse_s + moves_s + stages * deciding_s


def _trouble(summary: Summary, elapsed_s: float) -> str:
    watch, running = summary.watch, summary.state is RunState.RUNNING
    if running and summary.message.startswith("lost touch"):
        return summary.message
    usual_s = (watch.firing_s + watch.idle_s) / watch.frames if watch and watch.frames else math.inf
    overdue = running and elapsed_s > _OVERDUE * usual_s + _OVERDUE_S
    return "the next frame is overdue: see whether the radar or its controller is frozen" * overdue


def _firing(summary: Summary) -> bool:
    return summary.state is RunState.RUNNING and (summary.pausing or not summary.message)


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(round(max(seconds, 0)), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"
