"""What a run yields: its maps, and its summary once replayed."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from dwell_api.arrays import Array, Content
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


def each_map(loop: Loop) -> Iterator[tuple[str, Array]]:
    """The maps that this run has, each made only when its turn comes."""
    absent = "effort" if loop.description.radar else "pulses"
    for name in MAPS:
        if name != absent and (array := getattr(loop, name)()) is not None:
            yield name, array
            del array


def replayed(going: Replay, file: RunFile) -> tuple[Loop, Summary]:
    """Finish a replay. The summary is complete even if the run's controller never closed it."""
    loop, summary = going.finish(), going.summary
    if summary.unobserved_fraction is None or (summary.radar and summary.errors_trusted is None):
        summary = with_loop_figures(summary, loop, pending=file.pending() == loop.stage + 1)
        summary = replace(summary, warnings=(*file.warnings, *summary.warnings))
    return loop, summary
