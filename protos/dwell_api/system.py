"""All that differs between Unix and Windows. Private.

Each call is looked up, not assumed from the platform's name, so that a test can take it away.
"""

import math
import os
import re
import shlex
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePath
from types import FrameType
from typing import Any

#: Ctrl-C, kill, a dropped login, Ctrl-\\, and on Windows Ctrl-Break. Closing a console there ends
#: the process before Python can run a handler.
STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
_STOP_DUE_S = 5.0


@contextmanager
def on_stop_signals(
    stop: Callable[[], object], names: tuple[str, ...] = STOP_SIGNALS
) -> Iterator[list[int]]:
    """Call `stop` at the first of these signals, and yield the list of those caught.

    Another one ends the process at once, as a crash would, but only if the stop is overdue.
    Windows runs a handler only between two waits, so the main thread must wait in short steps.
    """
    caught: list[int] = []
    overdue_at = math.inf

    def handle(number: int, _: FrameType | None) -> None:
        nonlocal overdue_at
        if time.monotonic() > overdue_at:
            os._exit(128 + number)
        caught.append(number)
        if len(caught) == 1:
            overdue_at = time.monotonic() + _STOP_DUE_S
            stop()

    with ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():
            for name in names:
                number = getattr(signal, name, None)
                # Under nohup, a hang-up is meant to be ignored.
                if number and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):
                    undo.callback(signal.signal, number, signal.signal(number, handle))
        yield caught


@contextmanager
def interrupts_held() -> Iterator[None]:
    """Hold back Ctrl-C, where that is possible. Processes started meanwhile never get it."""
    mask = getattr(signal, "pthread_sigmask", None)
    if mask is None:
        yield
        return
    before = mask(vars(signal)["SIG_BLOCK"], {signal.SIGINT})
    try:
        yield
    finally:
        mask(vars(signal)["SIG_SETMASK"], before)


def apart_from_terminal() -> dict[str, Any]:
    """The `Popen` options for a process that the terminal's Ctrl-C does not reach."""
    group = getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", None)
    return {"start_new_session": True} if group is None else {"creationflags": group}


def ask_to_end(process: "subprocess.Popen[bytes]") -> None:
    """Let a process that was started `apart_from_terminal` end in good order, even if frozen."""
    process.send_signal(getattr(signal, "CTRL_BREAK_EVENT", signal.SIGTERM))
    if thaw := getattr(signal, "SIGCONT", None):
        process.send_signal(thaw)


def command_line(words: Sequence[str]) -> str:
    """A command for the user to paste into this system's shell."""
    if os.name != "nt":
        return shlex.join(words)
    # cmd.exe knows only double quotes, and no file's name can hold one.
    return " ".join(word if re.fullmatch(r"[\w\\/:.=-]+", word) else f'"{word}"' for word in words)


def core_count() -> int:
    """The cores that this process may use."""
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def give_way() -> None:
    """Let other processes have the cores first, where the system allows it."""
    if lower := getattr(os, "nice", None):
        with suppress(OSError):
            lower(10)


def sync_folder(folder: Path) -> None:
    """Make a folder's names durable. Windows and some network file systems have no need or way."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def sqlite_uri(path: PurePath) -> str:
    """An absolute path as SQLite takes it. A UNC path's server must not become the URI's host."""
    place = path.as_uri().removeprefix("file://")
    return f"file://{place}" if place.startswith("/") else f"file:////{place}"
