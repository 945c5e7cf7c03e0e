"""How far a run has come, and how long it has left. A sensor reports nothing during a stage."""

import statistics
import time
from dataclasses import dataclass

from dwellctl.runs.summary import RunState, Summary

#: An estimate never claims more than this share of what was left when the stage began.
_NEARLY = 0.99


@dataclass(frozen=True, kw_only=True)
class Position:
    """Where an active run stands at one moment.

    Attributes:
        doing: What it is doing, in a few words.
        spent: Its pulses or effort so far; an estimate, during a stage.
        timing: The time left if that can be told, else the time that the stage has taken.
    """

    doing: str
    spent: float
    timing: str


class Pace:
    """Follows one run. Tell it of each summary as it comes, and ask it at any moment between."""

    def __init__(self, summary: Summary) -> None:
        self._summary, self._since, self._saw_start = summary, time.monotonic(), False

    def tell(self, summary: Summary) -> None:
        """Take in the run as it stands."""
        before, self._summary = self._summary, summary
        if (len(before.stages), _firing(before)) != (len(summary.stages), _firing(summary)):
            self._since, self._saw_start = time.monotonic(), True

    def now(self) -> Position:
        """Where the run stands."""
        return position(self._summary, time.monotonic() - self._since, exact=self._saw_start)


def position(summary: Summary, elapsed_s: float, *, exact: bool = True) -> Position:
    """Where a run stands, `elapsed_s` into its stage or wait; further, if that is not `exact`."""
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


def silent(summary: Summary) -> bool:
    """Whether a run counts as running, and yet its controller has lost touch with its sensor."""
    return summary.state is RunState.RUNNING and summary.message.startswith("lost touch")


def _firing(summary: Summary) -> bool:
    return summary.state is RunState.RUNNING and (summary.pausing or not summary.message)


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(round(max(seconds, 0)), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"
