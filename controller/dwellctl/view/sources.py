"""Where the live page learns of runs: one run file, or a served controller. Both are only read."""

import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol, cast

from dwell_api.errors import DwellError, InputError
from dwellctl.runs.file.run_file import RUN_FILE, RunFile
from dwellctl.runs.summary import Summary
from dwellctl.service.client.client import Client, SensorStatus

MAX_RUNS = 50
#: Asking a controller about its sensors makes it call each of them.
_SENSORS_EVERY_S = 15.0


class Source(Protocol):
    """Any thread may call it. A `DwellError` says why there is nothing to show just now."""

    @property
    def name(self) -> str:
        """What is being watched, for people."""

    def runs(self) -> list[Summary]:
        """The newest runs, newest first."""

    def run(self, run_id: str) -> Summary:
        """A run that `runs` does not list."""

    def sensors(self) -> list[SensorStatus]:
        """The sensors that runs may name, as last heard."""

    def file(self, run_id: str, scratch: Path, frames: int) -> RunFile:
        """A run's file as it stands. One that was given before then reads the new stages too.

        Of a watch, only the last `frames` need be there.
        """


class FileSource:
    """A run file, or its folder, which need not exist yet. Its sensor is never dialled."""

    def __init__(self, path: Path) -> None:
        self._path, self.name, self._seen = path, str(path), False

    def runs(self) -> list[Summary]:
        if not self._path.is_file() and not (self._path / RUN_FILE).is_file():
            if self._seen:
                raise InputError(
                    f"the run is gone from {self._path}: if it has moved, view it there"
                )
            return []
        self._seen = True
        with RunFile.open(self._path) as file:
            return [file.summary()]

    def run(self, run_id: str) -> Summary:
        raise InputError(f"{self._path} holds another run than {run_id}: choose it from the list")

    def sensors(self) -> list[SensorStatus]:
        return []

    def file(self, run_id: str, scratch: Path, frames: int) -> RunFile:
        return cast(RunFile, _Reopened(self._path, run_id))


class ControllerSource:
    """A served controller, of this release or an earlier one."""

    def __init__(self, client: Client, address: str) -> None:
        self._client, self.name = client, f"the controller at {address}"
        self._sensors: list[SensorStatus] = []
        self._sensors_due = 0.0

    def runs(self) -> list[Summary]:
        try:
            return self._client.runs(MAX_RUNS)
        except DwellError:
            self._sensors_due = 0.0
            raise

    def run(self, run_id: str) -> Summary:
        return self._client.get(run_id)

    def sensors(self) -> list[SensorStatus]:
        if time.monotonic() >= self._sensors_due:
            self._sensors_due = time.monotonic() + _SENSORS_EVERY_S
            # A frozen sensor holds the answer up, and must not hold up the runs' progress too.
            asking = threading.Thread(target=self._ask_about_sensors, daemon=True)
            asking.start()
            asking.join(1)
        return self._sensors

    def file(self, run_id: str, scratch: Path, frames: int) -> RunFile:
        self._client.download(run_id, scratch, last_frames=frames)
        return cast(RunFile, _Reopened(scratch, run_id))

    def _ask_about_sensors(self) -> None:
        try:
            self._sensors = self._client.sensors()
        except DwellError:
            self._sensors = []


class _Reopened:
    """Reads as a `RunFile` does, but opens the file for each call and so holds nothing between.

    An open reader would keep the driver from folding its log away, and on Windows keep a new run
    from replacing the file.
    """

    def __init__(self, path: Path, run_id: str) -> None:
        self.path, self.run_id = path, run_id

    def __getattr__(self, method: str) -> Callable[..., Any]:
        def call(*arguments: object) -> Any:
            with RunFile.open(self.path) as file:
                if file.run_id != self.run_id:
                    raise InputError(f"another run has taken the place of this one in {self.path}")
                return getattr(file, method)(*arguments)

        return call
