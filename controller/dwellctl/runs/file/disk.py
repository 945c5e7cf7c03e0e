"""Opening, creating and removing SQLite files so that a crash leaves no half of one."""

import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from dwell_api.errors import DwellError
from dwell_api.system import sqlite_uri
from dwellctl.files.atomic import SQLITE_COMPANIONS, atomic_path


class StorageError(DwellError):
    """The run file can't be written. What it held before is intact."""


@contextmanager
def driving(path: Path) -> Iterator[sqlite3.Connection]:
    """Open an existing database to write, from any thread. At the end, fold its log away."""
    path, logged = path.resolve(), False
    try:
        with _connect(path, "rw") as database:
            try:
                yield database
            finally:
                # With a reader present or the disk full the log stays, and nothing is lost.
                with suppress(sqlite3.Error):
                    logged = database.execute("PRAGMA journal_mode").fetchone()[0] == "wal"
                    database.execute("PRAGMA busy_timeout = 0")
                    logged = database.execute("PRAGMA journal_mode = DELETE").fetchone()[0] == "wal"
    finally:
        with suppress(OSError):
            if logged:  # If that reader has just left, SQLite has removed it: it would seem lost.
                Path(f"{path}-wal").touch()


@contextmanager
def reading(path: Path, *, without_log: bool) -> Iterator[sqlite3.Connection]:
    """Open an existing database to read, from any thread. Read-only media can be read."""
    path = path.resolve()
    with ExitStack() as stack:
        database = stack.enter_context(_connect(path, "ro&immutable=1" if without_log else "ro"))
        if _lacks_index(database):
            if Path(f"{path}-wal").exists():
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="dwellctl-"))
                database = stack.enter_context(_connect(_copy_with_log(path, Path(folder)), "ro"))
            else:
                database = stack.enter_context(_connect(path, "ro&immutable=1"))
        yield database


def lacks_log(path: Path, driven: Callable[[], bool]) -> bool:
    """Whether a run that is not over has been parted from its write-ahead log."""
    path = path.resolve()
    if driven() or Path(f"{path}-wal").exists():
        return False
    # Without locks SQLite can't open a file whose header names a log, and it makes no empty one.
    with _connect(path, "ro&nolock=1") as database:
        try:
            database.execute("PRAGMA user_version")
            return False
        except sqlite3.Error as error:
            if error.sqlite_errorname != "SQLITE_CANTOPEN":
                return False
    with _connect(path, "ro&immutable=1") as database, suppress(sqlite3.Error):
        over = "SELECT count(*) FROM run WHERE state IN ('completed', 'cancelled')"
        if not database.execute(over).fetchone()[0]:
            return not (driven() or Path(f"{path}-wal").exists())
    return False


def _connect(path: Path, mode: str) -> "closing[sqlite3.Connection]":
    database = sqlite3.connect(
        f"{sqlite_uri(path)}?mode={mode}", uri=True, isolation_level=None, check_same_thread=False
    )
    database.row_factory = sqlite3.Row
    return closing(database)


def _lacks_index(database: sqlite3.Connection) -> bool:
    """Whether SQLite can't make the index of the write-ahead log beside the database."""
    try:
        database.execute("PRAGMA user_version")
    except sqlite3.OperationalError as error:
        if not error.sqlite_errorname.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY")):
            raise
        return True
    return False


def _copy_with_log(path: Path, folder: Path) -> Path:
    copy = folder / "run"
    try:
        for suffix in ("", "-wal"):
            shutil.copyfile(f"{path}{suffix}", f"{copy}{suffix}")
    except OSError as error:
        raise StorageError(
            f"can't read {path} and its -wal file by way of {folder.parent} ({error.strerror}): "
            "copy both to a folder that you can write in"
        ) from None
    return copy


@contextmanager
def new_database(path: Path) -> Iterator[sqlite3.Connection]:
    """Yield an empty database that takes the place of `path` once it is complete and synced."""
    with (
        atomic_path(path, SQLITE_COMPANIONS) as draft,
        closing(sqlite3.connect(draft, isolation_level=None)) as database,
    ):
        yield database


@contextmanager
def writing_errors(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into a `StorageError`."""
    try:
        yield
    except (sqlite3.OperationalError, OSError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise StorageError(
            f"can't write {path} ({cause}): free some disk space, or check the permissions"
        ) from None


def remove(path: Path, *suffixes: str) -> None:
    """Remove the files named `path` plus each suffix, where they exist."""
    for suffix in suffixes:
        Path(f"{path}{suffix}").unlink(missing_ok=True)
