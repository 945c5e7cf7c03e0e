"""A watch's run file as what its page shows: the latest returns, and the tracks with trails."""

import math
from collections import deque
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from dwellctl.geometry.footprint import Footprint
from dwellctl.report import plan, wording
from dwellctl.report.clutter import shaded
from dwellctl.report.rasters import Allowance, Layer, Packed
from dwellctl.runs.file.run_file import RunFile
from dwellctl.runs.summary import Summary
from dwellctl.runs.watch_file import latest_echoes, stored_frames
from dwellctl.tracking.frame import Frame, Track

#: Clutter and pulses are those of so many frames.
_RAW_FRAMES = 8
_MOST_ENDED = 300
#: A trail's points lie this share of the greatest range apart.
_TRAIL_STEP = 1 / 200


@dataclass(frozen=True)
class Memory:
    """How many `frames` a page looks back, a trail's `points`, and how long ended tracks stay."""

    frames: int
    points: int
    ended_frames: int


LIVE, REPORT = Memory(200, 30, 20), Memory(2000, 400, 2000)


@dataclass
class _Trail:
    track: Track
    frame: Frame
    marks: deque[list[float]]


class WatchRecorder:
    """Reads each frame once, however often it is asked. Its memory and its time are bounded."""

    def __init__(self, file: RunFile, memory: Memory) -> None:
        self._description, self._settings = file.description(), file.settings()
        self._footprint, self._memory = Footprint(self._description), memory
        axes = plan.plan_axes(self._description.axes, self._footprint.geometry)
        self._polar = plan.polar(axes, self._settings.site or self._description.site)
        self._step_m = _TRAIL_STEP * max(self._polar["ranges"]) if self._polar else 0
        self._trails: dict[int, _Trail] = {}
        self._last: Frame | None = None

    def wanted(self, summary: Summary) -> int:
        """How many of the latest frames it has still to read."""
        return max(summary.frames - self._next(summary), 0)

    def contents(self, file: RunFile, summary: Summary) -> dict[str, Any]:
        """The variables of the template watch.html. `data` is what the scripts draw."""
        for frame in stored_frames(file, self._next(summary)):
            self._add(frame)
        last, trails = self._last, sorted(self._trails.values(), key=lambda each: each.track.id)
        held = [each for each in trails if last and each.frame.index == last.index]
        ended = [each for each in trails if last and each.frame.index < last.index]
        listed = held + ended * (self._memory is REPORT)
        table = plan.table([each.track for each in listed], [each.track.id for each in listed])
        if len(listed) > len(held):
            ends = ["held"] * len(held) + [_clock(each.frame) for each in ended]
            table["headings"].insert(0, "Ended (UTC)")
            table["rows"] = [
                (row[0], end, *row[1:]) for row, end in zip(table["rows"], ends, strict=True)
            ]
        targets = [_target(each, ended=False) for each in held]
        targets += [_target(each, ended=True) for each in ended]
        data = {"frame": last and last.index, "polar": self._polar, **self._pictures(file)}
        return {
            "title": wording.title_of(summary),
            "watch": wording.describe_watch(summary, self._description, self._settings, len(held)),
            "when": last and f"Frame {last.index + 1:,}, at {_clock(last)} UTC",
            "looks_back": self._memory.frames if summary.frames > self._memory.frames else 0,
            "units": self._description.units[:40] or "sensor units",
            "table": table,
            "data": data | {"targets": targets if self._polar else []},
        }

    def _next(self, summary: Summary) -> int:
        return max(self._last.index + 1 if self._last else 0, summary.frames - self._memory.frames)

    def _add(self, frame: Frame) -> None:
        self._last, bare = frame, replace(frame, tracks=())
        for track in frame.tracks:
            old = self._trails.pop(track.id, None)
            marks = old.marks if old else deque(maxlen=self._memory.points)
            self._trails[track.id] = _Trail(track, bare, marks)
            if (at := plan.mark(track)) and (not marks or _apart(marks[-1], at) > self._step_m):
                marks.append(at)
        # The trails stand in the order of their last frames.
        while oldest := next(iter(self._trails.values()), None):
            crowded = len(self._trails) > len(frame.tracks) + _MOST_ENDED
            if not (crowded or frame.index - oldest.frame.index > self._memory.ended_frames):
                break
            del self._trails[oldest.track.id]

    def _pictures(self, file: RunFile) -> dict[str, Any]:
        if not self._polar:
            return {"layers": {}, "limits": [0, 1]}
        with file.reading():
            newest, recent = latest_echoes(file, 1), latest_echoes(file, _RAW_FRAMES)
            frames = max(min(len(file.stages()), _RAW_FRAMES), 1)
        footprint, geometry = self._footprint, self._footprint.geometry
        with np.errstate(
            invalid="ignore"
        ):  # A beam that the last frame left out is a little older.
            image = np.where(
                newest.pulses, newest.sums / newest.pulses, recent.sums / recent.pulses
            )
        looks = replace(recent, pulses=footprint.looks(recent.pulses))
        image, clutter = shaded(image, replace(looks, sums=looks.sums / footprint.look), geometry)
        layers = {
            "image": Layer(image.view, peak=True),
            "clutter": Layer(lambda: clutter, levels=17, even=True),
            "pulses": Layer(lambda: plan.to_plan(recent.pulses, geometry) / frames, peak=True),
        }
        packed: dict[str, Packed] = Allowance(3_000_000, 1).pack(
            layers, image.shape, weight=1, most_cells=2**20
        )
        return {"layers": packed, "limits": plan.db_limits(image)}


def _target(trail: _Trail, *, ended: bool) -> dict[str, Any]:
    track = trail.track
    moves = {"speed": track.speed_mps, "course": track.course_deg} if track.speed_mps else {}
    return {"id": track.id, "ended": ended, "trail": [*trail.marks, plan.mark(track)], **moves}


def _apart(one: list[float], other: list[float]) -> float:
    turn = math.remainder(one[1] - other[1], 360)
    return math.hypot(one[0] - other[0], one[0] * math.radians(turn))


def _clock(frame: Frame) -> str:
    return f"{datetime.fromtimestamp(frame.utc_s, UTC):%H:%M:%S}"
