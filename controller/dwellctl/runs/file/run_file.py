"""The run file: a run's settings, allocations and returns in SQLite, written stage by stage.

docs/reference/run-file.md specifies the format. While a run is driven, commits go to a write-ahead
log: each costs one sync, and readers never hold the driver up. Closing folds the log away.
"""

import dataclasses
import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, Literal, Self

from dwell_api.errors import InputError
from dwell_api.model import Allocation, Description, Returns
from dwellctl.runs.file import formats, frames, integrity, snapshot, summaries
from dwellctl.runs.file.disk import (
    StorageError,
    driving,
    lacks_log,
    new_database,
    reading,
    remove,
    writing_errors,
)
from dwellctl.runs.file.formats import APPLICATION_ID, FORMAT_VERSION
from dwellctl.runs.file.lock import DriverLock, RunBusyError, is_driven
from dwellctl.runs.file.records import LaterFieldError, load, store
from dwellctl.runs.summary import RunState, StageSummary, Summary, pending_warning
from dwellctl.settings import Settings

__all__ = ["FORMAT_VERSION", "RUN_FILE", "RunBusyError", "RunFile", "StorageError"]

#: How a stage ended. A "split" one was answered in part, and the rest is the next stage.
Outcome = Literal["answered", "split", "lost"]

RUN_FILE = "run.sqlite"
ABANDONED = "the controller stopped before the run was over"


class RunFile:
    """An open run file. Any thread may call it. Each write is durable when it returns."""

    def __init__(self, path: Path, lock: DriverLock | None) -> None:
        self.path = path
        self._lock = lock
        self._turn = threading.RLock()
        self._closed, self._version = False, 0
        with ExitStack() as undo, self._reading_errors():
            parted = lacks_log(path, lambda: not lock and is_driven(path))
            #: What to warn of whenever this file is read.
            self.warnings = (_missing_log(path),) * parted
            if parted and lock:
                raise InputError(_missing_log(path))
            opened = driving(path) if lock else reading(path, without_log=parted)
            self._database = undo.enter_context(opened)
            version = self._version = self._check_format()
            self.run_id: str = self._one("SELECT run_id FROM run")[0]
            if parted and not self._one("SELECT count(*) FROM stages")[0]:
                raise InputError(_missing_log(path))
            if lock:
                integrity.check_rows(self._database)  # Or a write would seal the damage in.
                with writing_errors(path):
                    self._database.executescript(
                        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
                        "PRAGMA fullfsync = ON; PRAGMA wal_autocheckpoint = 0;"
                        "SELECT count(*) FROM run;"  # Makes the log's index, which needs room.
                    )
                if version < FORMAT_VERSION:
                    with self.transaction() as database:
                        formats.upgrade(database)
                    self._version = FORMAT_VERSION
            self._disconnect = undo.pop_all().close

    @classmethod
    def open(cls, path: str | Path, *, drive: bool = False) -> Self:
        """Open a run file, or its folder, to read it or, as its only driver, to carry it on."""
        path = Path(path)
        if (path / RUN_FILE).is_file():
            path /= RUN_FILE
        if not path.is_file():
            cause = "is a folder" if path.is_dir() else "does not exist"
            raise InputError(f"{path} {cause}: give the path of a run's run.sqlite")
        if not drive:
            return cls(path, None)
        with ExitStack() as undo:
            with writing_errors(path):
                lock = DriverLock(path)
            undo.callback(lock.release)
            file = cls(path, lock)
            undo.pop_all()
        return file

    @classmethod
    def create(
        cls,
        path: Path,
        description: Description,
        settings: Settings,
        summary: Summary,
        *,
        replace: bool = False,
        orders: Iterable[Allocation] = (),
        totals: frames.Totals | None = None,
    ) -> Self:
        """Record a new run, whole or not at all, and open it as its driver.

        `orders` are the allocations of an earlier run that it is to send again. A watch has
        `totals`.
        """
        with ExitStack() as undo:
            with writing_errors(path):
                path.parent.mkdir(parents=True, exist_ok=True)
                lock = DriverLock(path)
                undo.callback(lock.release)
                if path.exists() and not replace:
                    raise InputError(f"{path} holds an earlier run: choose another path")
                with new_database(path) as database:
                    database.executescript(formats.SCHEMA)
                    summaries.insert_run(
                        database,
                        summary,
                        store(database, 0, "description", description),
                        store(database, 0, "settings", settings),
                    )
                    if totals is not None:
                        database.executescript(frames.SCHEMA)
                        frames.write_totals(database, totals)
                    for order in orders:
                        text = store(database, -order.stage, "orders", order)
                        database.execute("INSERT INTO orders VALUES (?, ?)", (order.stage, text))
            undo.callback(remove, path, "", "-wal", "-shm")
            file = cls(path, lock)
            undo.pop_all()
        return file

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the file. A driver leaves it as one self-contained file."""
        with self._turn:
            if self._closed:
                return
            self._closed = True
            if self._lock:
                self.checkpoint()
            self._disconnect()
            if self._lock:
                self._lock.release()

    def description(self) -> Description:
        """What the sensor said it was when the run began."""
        with self.reading():
            return load(self._database, 0, Description, *self._one("SELECT description FROM run"))

    def settings(self) -> Settings:
        """The user's settings."""
        with self.reading():
            text = formats.settings_as_they_ran(*self._one("SELECT settings FROM run"))
            return load(self._database, 0, Settings, text)

    def summary(self) -> Summary:
        """The run so far. No array is read."""
        driven = self._lock is not None or is_driven(self.path)
        with self.reading():
            summary = summaries.read_summary(self._database)
        summary = dataclasses.replace(summary, warnings=(*self.warnings, *summary.warnings))
        if summary.state.active and not driven and not is_driven(self.path):
            warnings = (*summary.warnings, *pending_warning(self.pending()))
            return dataclasses.replace(
                summary, state=RunState.INTERRUPTED, message=ABANDONED, warnings=warnings
            )
        return summary

    def check(self) -> None:
        """Refuse a file with any damage. The arrays are checked as they are read."""
        with self.reading():
            integrity.check_pages(self._database)

    def follows(self) -> bool:
        """Whether the run sends an earlier run's allocations again."""
        with self.reading():
            return self._version >= 3 and self._one("SELECT count(*) FROM orders")[0] > 0

    def order(self, stage: int) -> Allocation:
        """That earlier run's allocation of a stage."""
        with self.reading():
            (text,) = self._one("SELECT allocation FROM orders WHERE stage = ?", stage)
            return load(self._database, -stage, Allocation, text)

    def stages(self) -> list[StageSummary]:
        """The finished stages, in order."""
        with self.reading():
            return summaries.read_stages(self._database)

    def split_stages(self) -> list[int]:
        """The stages whose unfired part became one more stage."""
        with self.reading():
            return summaries.read_split_stages(self._database)

    def pending(self) -> int | None:
        """The stage that is recorded but not answered, if there is one."""
        with self.reading():
            return self._one("SELECT max(stage) FROM stages WHERE outcome = 'pending'")[0]

    def sent(self, stage: int) -> tuple[str, float]:
        """The sensor instance that a stage is meant for, and the stage's `decision_s`."""
        with self.reading():
            row = self._one("SELECT instance, decision_s FROM stages WHERE stage = ?", stage)
            return row[0], row[1]

    def allocation(self, stage: int) -> Allocation:
        """The allocation of a stage, counted from 1."""
        with self.reading():
            (text,) = self._one("SELECT allocation FROM stages WHERE stage = ?", stage)
            return load(self._database, stage, Allocation, text)

    def returns(self, stage: int) -> Returns | None:
        """The returns of a stage, counted from 1; None if it is pending.

        A lost stage has none, or only the `pulses` of a sensor that fired more than was asked.
        """
        with self.reading():
            (text,) = self._one("SELECT returns FROM stages WHERE stage = ?", stage)
            return None if text is None else load(self._database, stage, Returns, text)

    def copy_to(
        self,
        path: str | Path,
        newest_format: int = FORMAT_VERSION,
        stopped: str = "",
        last_frames: int = 0,
    ) -> None:
        """Write a self-contained snapshot, whole or not at all.

        With `stopped`, the copy says that the run is interrupted, and gives that as the reason.
        With `last_frames`, the copy of a watch has only so many.
        """
        path = Path(path)
        with self._turn, writing_errors(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with DriverLock(path), new_database(path) as copy:
                self._copy_into(copy, newest_format, stopped, last_frames)

    def copy_in_memory(self, newest_format: int, stopped: str, last_frames: int = 0) -> bytes:
        """The same snapshot, for when no disk has room for it."""
        with self._turn, closing(sqlite3.connect(":memory:", isolation_level=None)) as copy:
            copy.execute(f"PRAGMA page_size = {self._one('PRAGMA page_size')[0]}")
            self._copy_into(copy, newest_format, stopped, last_frames)
            data = copy.serialize()
        return data[:18] + b"\1\1" + data[20:]  # These two bytes say that it has no log.

    def _copy_into(
        self, copy: sqlite3.Connection, newest_format: int, stopped: str, frames: int
    ) -> None:
        with self.reading() as database:
            summary = self.summary()  # Cutting the copy down must not hide damage.
            snapshot.fill(copy, database, frames if summary.watch else 0)
        snapshot.finish(copy, summary, newest_format, stopped)

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """Make all the writes in this block durable with one sync at its end, or none of them."""
        with self._turn, writing_errors(self.path):
            if self._database.in_transaction:
                yield self._database
            else:
                with self._database:
                    self._database.execute("BEGIN IMMEDIATE")
                    yield self._database

    def add_allocation(self, allocation: Allocation, instance: str, decision_s: float) -> None:
        """Record a stage that is about to be sent to the sensor instance `instance`."""
        with self.transaction() as database:
            text = store(database, allocation.stage, "allocation", allocation)
            database.execute(
                "INSERT INTO stages VALUES (?, 'pending', ?, ?, NULL, ?, NULL, ?, NULL)",
                (allocation.stage, instance, float(allocation.total), decision_s, text),
            )
            integrity.seal(database, allocation.stage)

    def withdraw(self, stage: int) -> None:
        """Forget the pending stage, which certainly has not fired."""
        with self.transaction() as database:
            database.execute("DELETE FROM chunks WHERE stage = ?", (stage,))
            database.execute("DELETE FROM stages WHERE stage = ?", (stage,))
            integrity.seal(database, stage)

    def add_returns(
        self,
        stage: int,
        returns: Returns | None,
        sensor_s: float,
        verdict: Callable[[], tuple[Outcome, float]],
    ) -> None:
        """Record how a stage ended. `verdict`, which is called last, gives that and its cost."""
        with self.transaction() as database:
            text = None if returns is None else store(database, stage, "returns", returns)
            database.execute(
                "UPDATE stages SET outcome = ?, spent = ?, sensor_s = ?, returns = ?"
                " WHERE stage = ?",
                (*verdict(), sensor_s, text, stage),
            )
            integrity.seal(database, stage)

    def set_state(self, state: RunState, message: str = "") -> None:
        """Record where the run stands, unless it is over for good."""
        self.set_summary(dataclasses.replace(self.summary(), state=state, message=message))

    def set_summary(self, summary: Summary) -> None:
        """The same, with those figures of `summary` that would otherwise take a replay."""
        with self.transaction() as database:
            summaries.update_run(database, summary)

    def checkpoint(self) -> None:
        """Move the log into the file itself, as far as readers and disk space allow."""
        with self._turn, suppress(sqlite3.Error):
            self._database.execute("PRAGMA wal_checkpoint(PASSIVE)")

    def _check_format(self) -> int:
        if self._one("PRAGMA application_id")[0] != APPLICATION_ID:
            raise _not_a_run_file(self.path)
        if (version := self._one("PRAGMA user_version")[0]) > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has run file format {version}, and this dwellctl reads up to format "
                f"{FORMAT_VERSION}: upgrade dwellctl"
            )
        return version

    def _one(self, query: str, *values: object) -> Any:
        rows = self._database.execute(query, values).fetchall()
        if not rows:
            raise ValueError("a record is missing")
        return rows[0]

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """Read one state of the file, and take what can't be read in this block for damage."""
        with self._turn, self._reading_errors():
            self._database.execute("SAVEPOINT reading")
            try:
                yield self._database
            finally:
                if self._database.in_transaction:  # An I/O error ends it by itself.
                    self._database.execute("RELEASE reading")

    @contextmanager
    def _reading_errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, ValueError, TypeError, LookupError) as error:
            name = getattr(error, "sqlite_errorname", "")
            if isinstance(error, InputError | sqlite3.ProgrammingError):
                raise
            if isinstance(error, LaterFieldError) and self._version >= 3:
                raise InputError(
                    f"{self.path} uses {str(error)[:80]!r}, which this dwellctl does not know: "
                    "upgrade dwellctl"
                ) from None
            if name == "SQLITE_NOTADB":
                raise _not_a_run_file(self.path) from None
            if name.startswith(("SQLITE_CANTOPEN", "SQLITE_BUSY", "SQLITE_IOERR", "SQLITE_FULL")):
                raise StorageError(
                    f"can't open {self.path} ({error}): check its permissions and free disk space"
                ) from None
            raise InputError(
                f"{self.path} is damaged ({error}): use another copy of the run file"
            ) from None


def _missing_log(path: Path) -> str:
    return (
        f"{path}-wal is missing, and may hold this run's latest stages: copy it beside the run "
        "file. If it is lost, a resume could fire them again; to risk that, make it an empty file"
    )


def _not_a_run_file(path: Path) -> InputError:
    return InputError(
        f"{path} is not a dwellctl run file, or is damaged: give the path of a run's run.sqlite"
    )
