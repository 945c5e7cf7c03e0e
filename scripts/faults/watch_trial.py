"""One watch through its faults. It keeps a run's promises, and those of its tracks."""

import csv
import math
import sys
from pathlib import Path

from dwellctl.runs.file.run_file import RunFile
from dwellctl.runs.watch_file import stored_frames
from scripts.faults import children
from scripts.faults.plan import FRAMES, Plan

assert sys.platform != "win32"

from scripts.faults.trial import Child, Trial  # noqa: E402

#: The scene's targets are still. An id that moves further than this, in cells, has changed hands.
_SAME_TARGET = 4


class WatchTrial(Trial):
    """Call `run` once."""

    def __init__(self, plan: Plan, folder: Path) -> None:
        super().__init__(plan, folder)
        self._given: set[str] = set()

    def _command(self) -> list[str]:
        return ["track", "--frames", str(FRAMES)]

    def _reached(
        self, child: Child, point: str, stage: int, fingerprint: str, pulses: float
    ) -> None:
        if point == "tracks given out":
            self._given.add(fingerprint)
        super()._reached(child, point, stage, fingerprint, pulses)

    def _judge(self) -> None:
        expect = self._expect
        with RunFile.open(self._run_file) as file:
            summary, frames, stages = file.summary(), list(stored_frames(file)), file.stages()
            kept = {each.stage: children.digest(file.returns(each.stage)) for each in stages}
        self._judge_returns(summary, kept, FRAMES * summary.budget)
        spent = sum(each.asked if each.lost else self._pulses[each.stage] for each in stages)
        expect(summary.pulses_total == spent, "the ledger does not add up to what was fired")
        expect([frame.index for frame in frames] == list(range(FRAMES)), "a frame is missing")
        expect(self._given <= set(map(repr, frames)), "tracks that were given out are not stored")
        times = [frame.utc_s for frame in frames]
        expect(times == sorted(set(times)), "time does not rise")
        points = [(frame.index, track) for frame in frames for track in frame.tracks]
        expect(bool(points), "there is no track")
        first = {track.id: (track.row, track.column) for _, track in reversed(points)}
        moves = (math.dist(first[each.id], (each.row, each.column)) for _, each in points)
        expect(max(moves, default=0) <= _SAME_TARGET, "an id was used again")
        with (self._out / "tracks.csv").open(newline="", encoding="utf-8") as table:
            rows = [(int(row["frame"]), int(row["id"])) for row in csv.DictReader(table)]
        expect(rows == [(index, each.id) for index, each in points], "tracks.csv is not the store")
