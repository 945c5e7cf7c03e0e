"""The data folder: one run file a run, and a lock that keeps a second controller out.

The run files are the only record, so a run can be archived by moving its file. Any thread may call.
"""

import io
import logging
import re
import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Self, TypeVar

import grpc

from dwell_api.errors import DwellError, InputError
from dwell_api.status import StatusError, one_line
from dwellctl.runs.file.lock import DriverLock, RunBusyError
from dwellctl.runs.file.run_file import RunFile, StorageError
from dwellctl.runs.session import Session
from dwellctl.runs.summary import RunState, Summary
from dwellctl.runs.watch_file import stored_frames
from dwellctl.runs.watch_session import WatchSession
from dwellctl.tracking.frame import Frame

log = logging.getLogger("dwellctl.server")

Value = TypeVar("Value")

# Lower case only, since a run id names a file, and some file systems ignore case.
_RUN_ID = re.compile(r"[a-z0-9][a-z0-9_-]{0,63}")
_SUFFIX = ".sqlite"


def check_stored_run_id(run_id: str) -> None:
    """Refuse anything that is not a plain run id, and so any path."""
    if not _RUN_ID.fullmatch(run_id):
        raise InputError(
            f"{run_id[:80]!r} is not a run id: give 1 to 64 of a-z, 0-9, '-' and '_', "
            "starting with a letter or digit"
        )


class Store:
    """A data folder, held from construction to the end of its `with` block."""

    def __init__(self, folder: Path, policies: Collection[str] = ()) -> None:
        #: The users' policies that the operator has named.
        self.policies = policies
        self._runs, self._scratch = folder / "runs", folder / ".dwellctl-scratch"
        self._created: dict[str, float] = {}
        try:
            self._runs.mkdir(parents=True, exist_ok=True)
            self._lock = DriverLock(folder / "controller")
        except RunBusyError:
            raise InputError(
                f"another controller is serving {folder}: stop it, or give another --data"
            ) from None
        except (OSError, sqlite3.Error) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(
                f"can't keep runs in {folder} ({cause}): give another --data"
            ) from None
        shutil.rmtree(self._scratch, ignore_errors=True)
        self._scratch.mkdir(exist_ok=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        shutil.rmtree(self._scratch, ignore_errors=True)
        self._lock.release()

    def path(self, run_id: str) -> Path:
        """Where a run's file is, or would be."""
        check_stored_run_id(run_id)
        return self._runs / f"{run_id}{_SUFFIX}"

    @contextmanager
    def open(self, run_id: str, *, drive: bool = False) -> Iterator[RunFile]:
        """Open a run's file."""
        path = self.path(run_id)
        if not path.exists():
            raise StatusError(
                grpc.StatusCode.NOT_FOUND, f"there is no run {run_id}: 'dwellctl runs' lists them"
            )
        try:
            with RunFile.open(path, drive=drive) as file:
                if file.run_id != run_id:
                    raise InputError(f"{path} holds run {file.run_id}: name the file after that")
                yield file
        except RunBusyError as error:
            raise StatusError(grpc.StatusCode.FAILED_PRECONDITION, str(error)) from None
        except InputError as error:
            raise StatusError(grpc.StatusCode.DATA_LOSS, str(error)) from None

    def resume(self, run_id: str) -> Session:
        """Open a run of so many stages for driving."""
        return Session.resume(self.path(run_id), offered=self.policies)

    def resume_any(self, run: Summary) -> Session | WatchSession:
        """Open a run or a watch for driving."""
        kind = WatchSession if run.watch else Session
        return kind.resume(self.path(run.run_id), offered=self.policies)

    def frames(self, run_id: str, first: int) -> list[Frame]:
        """A watch's frames from index `first` on."""
        with self.open(run_id) as file:
            return list(stored_frames(file, first))

    def summary(self, run_id: str) -> Summary:
        """A run as its file has it."""
        with self.open(run_id) as file:
            return file.summary()

    def pending(self, run_id: str) -> int | None:
        """The stage that a run has given out with no answer yet, if there is one."""
        with self.open(run_id) as file:
            return file.pending()

    def mark(self, run_id: str, state: RunState, message: str = "") -> Summary:
        """Record the state of a run that nobody drives, unless it is over for good."""
        with self.open(run_id, drive=True) as file:
            file.set_state(state, message)
            return file.summary()

    def record_break(self, broken: Summary) -> Summary:
        """A run that an error has stopped, as its file has it if that can be read and written."""
        with suppress(DwellError):
            return self.mark(broken.run_id, broken.state, broken.message)
        return broken

    def page(self, size: int, token: str) -> tuple[list[Summary], str]:
        """Up to `size` runs, newest first, from where `token` left off; and the next token."""
        places = sorted(((when, run_id) for run_id, when in self._scan().items()), reverse=True)
        if token:
            when, _, run_id = token.partition("/")
            try:
                last = (float(when), run_id)
            except ValueError:
                raise InputError("the page token is not ours: leave it empty to start") from None
            places = [place for place in places if place < last]
        found = [summary for _, run_id in places[:size] if (summary := self._readable(run_id))]
        return found, "{!r}/{}".format(*places[size - 1]) if len(places) > size else ""

    @contextmanager
    def snapshot(
        self, run: Summary, newest_format: int, last_frames: int = 0
    ) -> Iterator[IO[bytes]]:
        """A self-contained copy of a run's file, open for reading."""
        note = f"this is a snapshot, taken while the run was {run.state}" * run.state.active
        with ExitStack() as stack:
            with self.open(run.run_id) as file:
                try:
                    folder = tempfile.TemporaryDirectory(
                        dir=self._scratch, ignore_cleanup_errors=True
                    )
                    copy = Path(stack.enter_context(folder), "run")
                    file.copy_to(copy, newest_format, note, last_frames)
                    data: IO[bytes] = stack.enter_context(copy.open("rb"))
                except (OSError, StorageError):  # A full disk is when runs most need fetching.
                    data = io.BytesIO(file.copy_in_memory(newest_format, note, last_frames))
            yield data

    def spooled(self, write: Callable[[IO[bytes]], Value]) -> tuple[Value, IO[bytes]]:
        """What `write` gives, and the nameless file that it wrote; in memory, on a full disk."""
        with suppress(OSError), ExitStack() as undo:
            spool = undo.enter_context(tempfile.TemporaryFile(dir=self._scratch))
            value = write(spool)
            spool.flush()
            undo.pop_all()
            return value, spool
        return write(memory := io.BytesIO()), memory

    def _scan(self) -> dict[str, float]:
        """When each run was created. Only files that are new since the last scan are opened."""
        known, found = self._created, {}
        for path in self._runs.glob(f"*{_SUFFIX}"):
            if path.stem in known:
                found[path.stem] = known[path.stem]
            elif summary := self._readable(path.stem):
                found[path.stem] = summary.created
        self._created = found
        return found

    def _readable(self, run_id: str) -> Summary | None:
        """A run for the list. One whose file is damaged has failed, and has no shape."""
        try:
            return self.summary(run_id)
        except DwellError as error:
            if getattr(error, "code", None) is grpc.StatusCode.DATA_LOSS:
                with suppress(OSError):
                    return _damaged(run_id, str(error), self.path(run_id).stat().st_mtime)
            log.warning("run %r is left out of the list: %s", run_id, error)
            return None


def _damaged(run_id: str, message: str, when: float) -> Summary:
    return Summary(
        run_id=run_id,
        state=RunState.FAILED,
        message=one_line(message),
        created=when,
        send="pulses",
        shape=(),
        radar=True,
        stages_planned=0,
        budget=0,
        name="",
        sensor="",
        policy="",
    )
