"""What a run yields."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from dwell_api.arrays import Array, Content
from dwell_api.model import Counts, Floats, Mask
from dwellctl.detectors.detection import Detection
from dwellctl.engine.loop import Loop
from dwellctl.runs.file.run_file import RunFile
from dwellctl.runs.replay import Replay
from dwellctl.runs.session import with_loop_figures
from dwellctl.runs.summary import Summary

#: Every map that a run can yield, and how it travels. Each is a method of `Loop`, a field of
#: `Result`, an array of FetchResult, a file NAME.npy, and a variable in image.mat.
MAPS: Mapping[str, Content] = {
    "image": "real",
    "pulses": "counts",
    "effort": "real",
    "probability": "real",
    "standard_error": "real",
    "clipped": "mask",
}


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

    @classmethod
    def load(cls, run_file: str | Path) -> Self:
        """Rebuild a run's result from its run file, bit for bit."""
        with RunFile.open(run_file) as file:
            return cls(**result_fields(*replayed(Replay(file), file)))


def each_map(loop: Loop) -> Iterator[tuple[str, Array]]:
    """The maps that this run has, each made only when its turn comes."""
    absent = "effort" if loop.description.radar else "pulses"
    for name in MAPS:
        if name != absent and (array := getattr(loop, name)()) is not None:
            yield name, array
            del array


def result_fields(loop: Loop, summary: Summary) -> dict[str, Any]:
    """The fields of the `Result` of a loop."""
    maps = dict.fromkeys(MAPS) | dict(each_map(loop))
    return {"summary": summary, "detections": tuple(loop.detections()), **maps}


def replayed(replay: Replay, file: RunFile) -> tuple[Loop, Summary]:
    """Finish a replay. The summary is complete even if the run's controller never closed it."""
    loop, summary = replay.finish(), replay.summary
    if summary.unobserved_fraction is None or (summary.radar and summary.errors_trusted is None):
        summary = with_loop_figures(summary, loop, pending=file.pending() == loop.stage + 1)
    return loop, summary
