"""A run's result, as a program gets it."""

import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self, TypeVar

from dwell_api.errors import InputError
from dwell_api.model import Counts, Floats, Mask
from dwellctl.detectors.detection import Detection
from dwellctl.engine.loop import Loop
from dwellctl.imaging.despeckle import despeckle
from dwellctl.results.folder import write_results
from dwellctl.runs.file.run_file import RUN_FILE, RunFile
from dwellctl.runs.replay import Replay
from dwellctl.runs.result import MAPS, each_map, replayed
from dwellctl.runs.summary import Summary

RunFileSource = Callable[[Path], object]
AnyResult = TypeVar("AnyResult", bound="Result")


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A run's image and maps, finished or so far. Arrays have the sensor's shape.

    Attributes:
        summary: The run's state and figures.
        image: From a radar, the ML image, filled where no pulse fell. From any other sensor, the
            posterior mean given a target. NaN where the sensor has no data.
        pulses: From a radar, the pulses behind each cell; 0 marks a filled cell.
        effort: From any other sensor, the effort behind each cell.
        probability: Each cell's chance of lying on a target, if the policy keeps one.
        standard_error: The image's standard error, if the run can give it.
        detections: The targets found, most confident first; none from a non-radar sensor.
        clipped: If the radar declares its saturation level, the cells that clipping has lowered.
    """

    summary: Summary
    image: Floats
    pulses: Counts | None
    effort: Floats | None
    probability: Floats | None
    standard_error: Floats | None
    detections: tuple[Detection, ...]
    clipped: Mask | None = None

    @cached_property
    def despeckled(self) -> Floats | None:
        """From a radar, the image smoothed for the eye, with its edges kept. Measure on `image`."""
        return None if self.pulses is None else despeckle(self.image, self.pulses)

    @classmethod
    def load(cls, run_file: str | Path) -> Self:
        """Rebuild a run's result from its run file, bit for bit."""
        with RunFile.open(run_file) as file:
            return cls.of(*replayed(Replay(file), file), kept_at(file.path))

    @classmethod
    def of(cls, loop: Loop, summary: Summary, source: RunFileSource) -> Self:
        """The result of a loop. This is for the package's own use."""
        maps: dict[str, Any] = dict.fromkeys(MAPS) | dict(each_map(loop))
        return saved_from(cls(summary=summary, detections=tuple(loop.detections()), **maps), source)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write what `dwellctl run --out` writes: the maps, the list, the report and the run file.

        A folder that holds another run is refused, unless `overwrite`. The run file that was
        named, or the controller that has the run, must still be there.
        """
        if (copy_run_file := vars(self).get("_copy_run_file")) is None:
            raise InputError("this result was not made by a run, and has no run file to save")
        with tempfile.TemporaryDirectory(prefix="dwellctl-") as scratch:
            copy_run_file(copy := Path(scratch, RUN_FILE))
            with RunFile.open(copy) as file:
                now = file.run_id, len(file.stages())
            if now != (self.summary.run_id, len(self.summary.stages)):
                raise InputError("the run file has changed since this result: load it again")
            write_results(copy, Path(folder), overwrite)


def replay(run_file: str | os.PathLike[str]) -> Result:
    """A recorded run's result, with no sensor: its stored image, and today's list of targets."""
    return Result.load(Path(run_file))


def saved_from(result: AnyResult, source: RunFileSource) -> AnyResult:
    """Tell a result where its run file is. That is no field, so that a result stays plain data."""
    object.__setattr__(result, "_copy_run_file", source)
    return result


def kept_at(path: Path) -> RunFileSource:
    """The source that is a run file on disk."""
    return partial(_copy, path.resolve())


def held(path: Path) -> RunFileSource:
    """The source that is a copy in memory, of a closed run file that is about to be removed."""
    return partial(Path.write_bytes, data=path.read_bytes())


def _copy(path: Path, to: Path) -> None:
    with RunFile.open(path) as file:
        file.copy_to(to)
