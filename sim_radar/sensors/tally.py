"""A simulated sensor's own count of what it fired, in a file that outlives the process."""

import json
import os
from pathlib import Path
from typing import NamedTuple

from dwell_api.model import Allocation


class Firing(NamedTuple):
    """One firing of a stage. If it is not `done`, `pulses` is the most that it can have fired."""

    run_id: str
    stage: int
    pulses: float
    done: bool


class Tally:
    """Appends a JSON line before each stage fires and another after. With no path, does nothing."""

    def __init__(self, path: str | Path | None) -> None:
        self._path = None if path is None else Path(path)
        self._append("")

    def add(self, allocation: Allocation, pulses: float, *, done: bool) -> None:
        """Record that a stage is about to fire these pulses, or if `done`, has fired them."""
        firing = Firing(allocation.run_id, allocation.stage, pulses, done)
        self._append(json.dumps(firing._asdict()) + "\n")

    def _append(self, text: str) -> None:
        if self._path is not None:
            # One unbuffered write, so that a kill leaves either the whole line or none of it.
            with self._path.open("ab", buffering=0) as file:
                file.write(text.encode())


def read_tally(path: str | os.PathLike[str]) -> list[Firing]:
    """Every firing that `sim-radar serve --tally PATH` has begun, in order, across restarts."""
    firings: list[Firing] = []
    for line in Path(path).read_text().split("\n")[:-1]:
        firing = Firing(**json.loads(line))
        if firing.done and firings and firings[-1][:2] == firing[:2]:
            firings.pop()
        firings.append(firing)
    return firings
