"""Reading a watch's run file, which may be in use."""

from collections.abc import Iterator

import numpy as np

from dwell_api.model import MAX_STAGES
from dwellctl.geometry.footprint import Footprint
from dwellctl.grids import Echoes
from dwellctl.runs.file import frames
from dwellctl.runs.file.run_file import RunFile
from dwellctl.tracking.frame import Frame


def stored_frames(file: RunFile, first: int = 0) -> Iterator[Frame]:
    """The frames from index `first` on. Of those before the window, only the ones with tracks."""
    while True:
        with file.reading() as database:
            page = list(frames.read_frames(database, first))
        yield from page
        if len(page) < frames.PAGE:
            return
        first = page[-1].index + 1


def latest_echoes(file: RunFile, count: int) -> Echoes:
    """Each cell's pulses in the last `count` frames, at most 8, and the sum of their returns."""
    footprint = Footprint(file.description())
    pulses, sums = np.zeros(footprint.shape, np.uint32), np.zeros(footprint.shape)
    with file.reading():
        for stage in file.stages()[-count:]:
            if not stage.lost and (returns := file.returns(stage.stage)):
                fired = file.allocation(stage.stage) if returns.pulses is None else returns
                pulses += (cells := footprint.grid(fired.pulses, np.uint32))
                sums += cells * footprint.grid(returns.means)
    return Echoes(pulses=pulses, sums=sums)


def name_at_sensor(run_id: str, stage: int, *, endless: bool) -> tuple[str, int]:
    """A frame's run id and number. A sensor that counts only to 256 gets a new id for each lap."""
    lap, place = divmod(stage - 1, MAX_STAGES)
    return (run_id, stage) if endless or lap <= 0 else (f"{run_id}.{lap}", place + 1)


def present_run_id(file: RunFile) -> str:
    """The id under which the sensor knows a run or a watch just now."""
    with file.reading() as database:
        if not file.summary().watch:
            return file.run_id
        stage = file.pending() or max((each.stage for each in file.stages()), default=0)
        return name_at_sensor(file.run_id, stage, endless=frames.read_totals(database).endless)[0]
