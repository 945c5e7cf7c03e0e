"""The --out folder: whose it is, and what goes in it."""

import os
from contextlib import ExitStack, suppress
from pathlib import Path

from dwell_api.errors import DwellError, InputError
from dwellctl.engine.loop import Loop
from dwellctl.files.write import write_json
from dwellctl.geometry.earth import can_place
from dwellctl.results.geojson import write_tracks
from dwellctl.results.outputs import OUTPUTS, write_outputs
from dwellctl.results.tracks import TRACKS_CSV, TRACKS_GEOJSON, TrackTable
from dwellctl.runs.file.disk import writing_errors
from dwellctl.runs.file.lock import DriverLock
from dwellctl.runs.file.run_file import RUN_FILE, RunFile
from dwellctl.runs.replay import Difference, Replay
from dwellctl.runs.result import replayed
from dwellctl.runs.summary import NO_RETURNS, Summary
from dwellctl.runs.watch_file import stored_frames

# summary.json comes first: it is removed first and written last, so it marks a whole set.
RESULTS = ("summary.json", *OUTPUTS, TRACKS_CSV, TRACKS_GEOJSON, "report.html")


class OutFolder:
    """A folder for one run's results. Files that are not ours are left alone."""

    def __init__(self, path: str | Path, overwrite: bool = False) -> None:
        self.path = Path(path)
        self.run_file = self.path / RUN_FILE
        self.overwrite = overwrite

    def check(self, run_id: str | None = None) -> None:
        """Refuse a folder that can't take the run `run_id`, or with None a new run."""
        nearest = next(p for p in (self.path, *self.path.absolute().parents) if os.path.lexists(p))
        if not nearest.is_dir():
            raise InputError(f"{nearest} is not a folder: give another --out")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"can't write in {nearest}: give another --out")
        taken = [name for name in (RUN_FILE, *RESULTS) if (self.path / name).exists()]
        for name in taken:
            if (self.path / name).is_dir():
                raise InputError(f"{self.path / name} is a folder: give another --out")
        if taken and not self.may_replace() and not (run_id and self.holds(run_id)):
            resume = ""
            earlier = self._earlier()
            if earlier and earlier.state.resumable and earlier.message != NO_RETURNS:
                resume = " (or carry it on with 'dwellctl resume')"
            raise InputError(
                f"{self.path} already holds {'an earlier run' if earlier else taken[0]}: "
                f"give another --out, or add --overwrite{resume}"
            )

    def may_replace(self) -> bool:
        """Whether the folder's run may go: on request, or if it stopped before any pulse."""
        with suppress(DwellError), RunFile.open(self.run_file) as file:
            if file.summary().state.resumable and _progress(file) == (0, False):
                return True
        return self.overwrite

    def holds(self, run_id: str) -> bool:
        """Whether the folder's run file is that run's."""
        earlier = self._earlier()
        return earlier is not None and earlier.run_id == run_id

    def clear(self, keep: str = "") -> None:
        """Remove results that no longer match the run file."""
        for name in RESULTS:
            if name != keep:
                (self.path / name).unlink(missing_ok=True)

    def check_not_ahead(self, file: RunFile) -> None:
        """Refuse to put an older copy of a run in the place of the folder's own."""
        if self.overwrite or not self.holds(file.run_id) or self.run_file.samefile(file.path):
            return
        with RunFile.open(self.run_file) as own:
            if _progress(own) > _progress(file):
                raise InputError(
                    f"{self.run_file} holds more of this run than {file.path}: use that file, or "
                    "give another --out"
                )

    def take_run_file(self, file: RunFile) -> None:
        """Put a copy of a run file in the folder, unless it is the folder's own.

        Another run's results go with its file.
        """
        if not (self.run_file.exists() and self.run_file.samefile(file.path)):
            self.check(file.run_id)
            self.check_not_ahead(file)
            same = self.holds(file.run_id)
            file.copy_to(self.run_file)
            if not same:
                self.clear()

    def open_tracks(self, file: RunFile) -> TrackTable:
        """Clear a watch's other results, and bring its table up to date: a reader may follow it."""
        self.clear(keep=TRACKS_CSV)
        with ExitStack() as undo:
            table = TrackTable(self.path / TRACKS_CSV, file.summary().frames)
            undo.callback(table.close)
            for frame in stored_frames(file, table.next_frame):
                table.add(frame)
            undo.pop_all()
        return table

    def write_maps(self, loop: Loop) -> None:
        """Write all that comes from the loop."""
        self.clear()
        write_outputs(self.path, loop)

    def write_report(self, summary: Summary) -> None:
        """Write the report, then the summary. Free the loop first: the report makes its own."""
        from dwellctl.report import write_report

        write_report(self.run_file, self.path / "report.html")
        write_json(self.path / "summary.json", summary.to_json())

    def rebuild(self, file: RunFile, *, verify: bool = False) -> tuple[Summary, list[Difference]]:
        """Fill the folder from a run file alone. A damaged one leaves the folder as it was."""
        if (summary := file.summary()).watch:
            self._rebuild_watch(file, summary)
            return summary, []
        replay = Replay(file, verify=verify)
        loop, summary = replayed(replay, file)
        differences = replay.differences
        self.take_run_file(file)
        self.write_maps(loop)
        del loop, replay
        self.write_report(summary)
        return summary, differences

    def _rebuild_watch(self, file: RunFile, summary: Summary) -> None:
        file.check()
        self.take_run_file(file)
        with writing_errors(self.path), DriverLock(self.run_file):  # The table has one writer.
            self.open_tracks(file).close()
        if can_place(file.description(), file.settings().site):
            write_tracks(self.path / TRACKS_GEOJSON, stored_frames(file))
        self.write_report(summary)

    def _earlier(self) -> Summary | None:
        with suppress(DwellError), RunFile.open(self.run_file) as file:
            return file.summary()
        return None


def write_results(run_file: str | Path, out: str | Path, overwrite: bool = False) -> Summary:
    """Fill the folder `out` from a run file, which may be the folder's own."""
    folder = OutFolder(out, overwrite)
    with RunFile.open(run_file) as file:
        folder.check(file.run_id)
        return folder.rebuild(file)[0]


def _progress(file: RunFile) -> tuple[int, bool]:
    return max((stage.stage for stage in file.stages()), default=0), file.pending() is not None
