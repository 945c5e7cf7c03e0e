"""What the live page shows. It is worked out on request, so with no page open nothing is read."""

import json
import threading
import time
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import Any

from dwell_api.errors import DwellError, InputError
from dwellctl.report import wording
from dwellctl.report.contents import contents
from dwellctl.report.html import VIEWER_SCRIPTS, Templates
from dwellctl.report.rasters import Allowance
from dwellctl.report.recording import Recorder
from dwellctl.report.watch import LIVE, WatchRecorder
from dwellctl.report.write import MAX_BYTES
from dwellctl.runs.file.run_file import RunFile
from dwellctl.runs.summary import RunState, Summary
from dwellctl.service.client.client import SensorStatus
from dwellctl.view.pace import Pace, Position
from dwellctl.view.sources import MAX_RUNS, Source

#: However many pages are open, the source is asked for its runs no more often than this.
_POLL_S = 0.9
#: After a longer gap between two polls, the start of a stage is not known.
_GAP_S = 5.0
#: After a download, wait this many times as long as it took: the controller has a radar to drive.
_REST = 9
_RETRY_S = 5.0
_SPARE_FRAMES = 8
#: Each run that is followed holds a loop in memory.
_MOST_FOLLOWED = 3


@dataclass(frozen=True, kw_only=True)
class _Listing:
    """What a source said at one time or, if there is `trouble`, last said before that."""

    at: float = -_GAP_S
    runs: list[Summary] = field(default_factory=list)
    sensors: list[SensorStatus] = field(default_factory=list)
    positions: dict[str, Position] = field(default_factory=dict)
    #: When the source last answered, in seconds since 1970.
    heard: float = 0
    trouble: str = ""


class Board:
    """The parts of the live page. Any thread may call it.

    Where a method takes a `run_id`, "" stands for the newest run that has left the queue.
    """

    def __init__(self, source: Source, scratch: Path) -> None:
        self._source, self._scratch = source, scratch
        self._templates = Templates("dwellctl.view")
        self._listing, self._polling = _Listing(), threading.Lock()
        self._paces: dict[str, Pace] = {}
        self._followers: dict[str, _Follower] = {}
        self._following, self._copies = threading.Lock(), count()

    def page(self, run_id: str) -> str:
        """The page, whose script asks for the rest."""
        return self._templates.page(
            "live.html",
            ["report.css", "live.css"],
            [*VIEWER_SCRIPTS, "morph.js", "live.js"],
            title=f"Watching {self._source.name}",
            overview=self.overview(run_id),
        )

    def overview(self, run_id: str) -> str:
        """The sensors and the runs, as HTML."""
        listing = self._poll()
        shown = _choose(listing.runs, run_id)
        trouble, heard = listing.trouble, listing.heard
        if shown and (now := listing.positions.get(shown.run_id)) and now.trouble:
            trouble, heard = _sentence(now.trouble), heard - now.quiet_s if now.quiet_s else 0
        return self._templates.part(
            "overview.html",
            source=self._source.name,
            listing=listing,
            shown=shown and shown.run_id,
            pinned=bool(run_id),
            more=len(listing.runs) == MAX_RUNS,
            wording=wording,
            trouble=trouble,
            heard=heard,
        )

    def report(self, run_id: str, version: str, frames: int) -> str:
        """As JSON, what a page lacks of a run's report, if it has this version and these frames."""
        listing = self._poll()
        try:
            summary = _choose(listing.runs, run_id)
            if listing.trouble or not (summary or run_id):
                return "{}"
            summary = summary or self._source.run(run_id)
            news = self._follower(summary.run_id).news(summary, version, frames)
        except DwellError as error:
            news = {"trouble": _sentence(error)}
        return json.dumps(news, allow_nan=False, separators=(",", ":"))

    def _poll(self) -> _Listing:
        with self._polling:
            age = time.monotonic() - self._listing.at
            if age < _POLL_S:
                return self._listing
            known, self._paces = self._paces if age < _GAP_S else {}, {}
            try:
                runs, sensors = self._source.runs(), self._source.sensors()
            except (DwellError, OSError) as error:
                listing = replace(self._listing, positions={}, trouble=_sentence(error))
            else:
                for run in (run for run in runs if run.state.active):
                    self._paces[run.run_id] = pace = known.get(run.run_id) or Pace(run)
                    pace.tell(run)
                positions = {run_id: pace.now() for run_id, pace in self._paces.items()}
                listing = _Listing(
                    runs=runs, sensors=sensors, positions=positions, heard=time.time()
                )
            self._listing = replace(listing, at=time.monotonic())
            return self._listing

    def _follower(self, run_id: str) -> "_Follower":
        with self._following:
            follower = self._followers.pop(run_id, None) or _Follower(
                self._source, self._templates, self._scratch / f"{next(self._copies)}.sqlite"
            )
            self._followers[run_id] = follower
            if len(self._followers) > _MOST_FOLLOWED:
                self._followers.pop(next(iter(self._followers))).discard()
            return follower


class _Follower:
    """One run's report, brought up to date by replaying only the stages that are new."""

    def __init__(self, source: Source, templates: Templates, scratch: Path) -> None:
        self._source, self._templates, self._scratch = source, templates, scratch
        self._busy, self._due = threading.Lock(), 0.0
        self._replaying: tuple[Recorder, Allowance] | None = None
        self._watching: WatchRecorder | None = None
        self._drawn: Summary | None = None
        self._latest: dict[str, Any] = {}
        self._trouble = ""

    def news(self, summary: Summary, version: str, frames: int) -> dict[str, Any]:
        """The report, if it is not `version`, less the frames that the page has for good."""
        if self._busy.acquire(blocking=False):
            try:
                if summary != self._drawn and time.monotonic() >= self._due:
                    self._draw(summary)
                    self._trouble = ""
            except (DwellError, OSError, MemoryError) as error:
                self._trouble, self._due = _sentence(error), time.monotonic() + _RETRY_S
            finally:
                self._busy.release()
        latest = self._latest
        if self._trouble or latest.get("version", version) == version:
            return {"trouble": self._trouble}
        if summary.watch:
            return latest
        (run,) = latest["data"]["runs"]
        # The page's last frame was packed in more detail than an earlier stage is.
        kept = max(min(frames, len(run["frames"])) - 1, 0)
        data = latest["data"] | {"runs": [run | {"frames": run["frames"][kept:]}]}
        return latest | {"data": data, "kept": kept}

    def discard(self) -> None:
        """Remove the copy of the run file, unless it is in use."""
        if self._busy.acquire(blocking=False):
            self._scratch.unlink(missing_ok=True)

    def _draw(self, summary: Summary) -> None:
        if self._drawn and summary.frames < self._drawn.frames:  # An older copy.
            self._replaying = self._watching = None
        wanted = self._watching.wanted(summary) if self._watching else LIVE.frames
        start = time.monotonic()
        # A watch moves on while it is fetched, so ask for more than is missing.
        frames = 2 * wanted + _SPARE_FRAMES if summary.watch else 0
        file = self._source.file(summary.run_id, self._scratch, frames)
        self._due = time.monotonic() + _REST * (time.monotonic() - start)
        content = self._of_watch(file, summary) if summary.watch else self._of_run(file, summary)
        self._drawn = summary
        self._latest = {
            "run": summary.run_id,
            "version": f"{summary.run_id} {time.time_ns()}",
            "title": content["title"],
            "html": self._templates.part("watch.html" if summary.watch else "runs.html", **content),
            "data": content["data"],
        }

    def _of_run(self, file: RunFile, summary: Summary) -> dict[str, Any]:
        # A replay that fails half-way is not used again.
        replaying, self._replaying = self._replaying, None
        recorder, earlier = replaying or (
            Recorder(file),
            Allowance(MAX_BYTES // 2, summary.stages_planned),
        )
        recorder.advance(earlier)
        active = summary if summary.state.active else None
        run = recorder.recording(Allowance(MAX_BYTES // 2, 1), 1, active=active)
        self._replaying = None if summary.state.final else (recorder, earlier)
        return contents({summary.policy: run}, wording.title_of(summary))

    def _of_watch(self, source: RunFile, summary: Summary) -> dict[str, Any]:
        with RunFile.open(source.path) as file:
            if file.run_id != summary.run_id:
                raise InputError(f"another run has taken the place of this one in {source.path}")
            self._watching = self._watching or WatchRecorder(file, LIVE)
            return self._watching.contents(file, summary)


def _choose(runs: list[Summary], run_id: str) -> Summary | None:
    if run_id:
        return next((run for run in runs if run.run_id == run_id), None)
    begun = (run for run in runs if run.frames or run.state is RunState.RUNNING)
    return next(begun, runs[0] if runs else None)


def _sentence(error: Exception | str) -> str:
    text = "memory is short: free some" if isinstance(error, MemoryError) else str(error)
    return (
        f"{text[:1].upper()}{text[1:]}." if text.split(" ")[0].replace("'", "").isalpha() else text
    )
