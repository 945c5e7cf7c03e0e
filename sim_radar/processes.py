"""Start servers as real processes, and leave none behind."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from dwell_api.errors import DwellError
from dwell_api.system import apart_from_terminal, ask_to_end

START_TIMEOUT_S = 120.0
STOP_TIMEOUT_S = 10.0
_GUARD = """
import os, sys
sys.stdin.read()
try:
    os.kill(int(sys.argv[1]), 9)
finally:
    import shutil
    shutil.rmtree(sys.argv[2], ignore_errors=True)
"""


class ServerProcess:
    """A process that prints "listening on HOST:PORT" once it is ready. It is a context manager.

    It has a session of its own, so Ctrl-C reaches only its parent, and it dies with that parent.

    Attributes:
        process: The process itself.
    """

    def __init__(
        self, command: Sequence[object], *, wait: bool = True, env: Mapping[str, str] | None = None
    ) -> None:
        """Start `command`, with `env` added to the environment; if `wait`, until it listens."""
        self._command = [str(word) for word in command]
        self._env = {**os.environ, **(env or {})}
        self._start(self._command, wait)

    def _start(self, command: list[str], wait: bool) -> None:
        self._address = self._last_log = ""
        # Files, since a pipe that nobody reads would fill up and block the server.
        self._folder = tempfile.TemporaryDirectory(prefix="dwellctl-", ignore_cleanup_errors=True)
        self._output, self._errors = (Path(self._folder.name, name) for name in ("out", "err"))
        try:
            with self._output.open("wb") as output, self._errors.open("wb") as errors:
                self.process = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=errors,
                    env=self._env,
                    **apart_from_terminal(),
                )
        except BaseException:
            self._folder.cleanup()
            raise
        self._guard: subprocess.Popen[bytes] | None = None
        try:
            # The read ends when our end of the pipe closes, which it does however we die.
            self._guard = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _GUARD, str(self.pid), self._folder.name],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                **apart_from_terminal(),
            )
            if wait:
                _ = self.address
        except BaseException:
            self.kill()
            raise

    @property
    def pid(self) -> int:
        """The process's id."""
        return self.process.pid

    @property
    def address(self) -> str:
        """Where it listens. This waits until it does, and raises DwellError if it never will."""
        deadline = time.monotonic() + START_TIMEOUT_S
        while not self._address:
            ended = self.process.poll() is not None
            if found := re.search(r"^listening on (\S+)\n", _text(self._output), re.MULTILINE):
                self._address = found[1]
            elif ended or time.monotonic() > deadline:
                self.kill()
                silence = f"it ended with status {self.process.returncode}"
                lines = self.log().strip().splitlines() or [
                    silence if ended else "it took too long"
                ]
                raise DwellError(f"a server did not start: {lines[-1]}")
            else:
                time.sleep(0.01)
        return self._address

    def log(self) -> str:
        """What it has written to standard error."""
        return _text(self._errors) or self._last_log

    def stop(self) -> None:
        """Ask it to end, and kill it if it does not."""
        try:
            ask_to_end(self.process)
            self.process.wait(STOP_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            pass
        finally:
            self.kill()

    def kill(self) -> None:
        """End it at once."""
        self.process.kill()
        if self._guard is not None:
            with self._guard:
                self._guard.kill()
        self.process.wait()
        self._last_log = self.log()
        self._folder.cleanup()

    def restart(self) -> None:
        """Kill it, and start it again on the same port by adding `--listen HOST:PORT`.

        A last argument of the form HOST:0 is given that port instead. If the process still comes
        back on another, it is stopped, and this raises DwellError.
        """
        address = self.address
        self.kill()
        *words, last = self._command
        any_port = last.endswith(":0") and "--listen" not in words
        self._start([*words, address] if any_port else [*words, last, "--listen", address], True)
        if self.address != address:
            self.stop()
            raise DwellError(
                f"the server came back on {self.address}, not {address}: have it take "
                "--listen HOST:PORT, or give it a fixed port"
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except FileNotFoundError:
        return ""


def start_simulator(
    *arguments: object, wait: bool = True, env: Mapping[str, str] | None = None
) -> ServerProcess:
    """Start `sim-radar serve` with these arguments, on a free loopback port."""
    return _serve("sim_radar", arguments, wait, env)


def start_controller(
    *arguments: object, wait: bool = True, env: Mapping[str, str] | None = None
) -> ServerProcess:
    """Start `dwellctl serve` with these arguments, on a free loopback port."""
    return _serve("dwellctl", arguments, wait, env)


def _serve(
    package: str, arguments: Sequence[object], wait: bool, env: Mapping[str, str] | None
) -> ServerProcess:
    # -P keeps a stray numpy.py or the like in the working folder out of the server.
    command = [sys.executable, "-P", "-m", package, "serve", "--listen", "127.0.0.1:0", *arguments]
    return ServerProcess(command, wait=wait, env=env)
