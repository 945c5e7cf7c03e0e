"""A search radar whose targets move, and its clock."""

from dataclasses import replace
from typing import Any

import numpy as np

from dwell_api.model import Allocation, Description, Returns
from dwell_api.rules import block_peaks
from sim_radar.scenes.search.scene import SearchScene
from sim_radar.sensors.radar import SimulatedRadar


class SceneClock:
    """The time that a run's pulses and beam moves have taken, whether or not they were waited for.

    A radar that is restarted within a run takes the stages before to have been like the next.
    """

    def __init__(self) -> None:
        self._run: str | None = None
        self.time_s = 0.0

    def advance(self, allocation: Allocation, description: Description) -> float:
        """The time at which this stage ends."""
        limits = description.limits
        seconds = allocation.total / (limits.pulse_rate_hz or 1)
        if limits.beam_move_s and allocation.pulses is not None:
            beams = np.count_nonzero(block_peaks(allocation.pulses, limits.beam))
            seconds += limits.beam_move_s * beams
        if allocation.run_id != self._run:
            self._run, self.time_s = allocation.run_id, seconds * (allocation.stage - 1)
        self.time_s += seconds
        return self.time_s


class MovingRadar(SimulatedRadar):
    """Sees each stage's targets where they are at its end. It takes `SimulatedRadar`'s options."""

    def __init__(self, scene: SearchScene, **options: Any) -> None:
        options["kinds"] = ("pulses",)
        super().__init__(**scene.radar_arguments() | options)
        self._search, self._clock = scene, SceneClock()

    def acquire(self, allocation: Allocation) -> Returns:
        now = self._search.at(time_s := self._clock.advance(allocation, self.description))
        self._scene, self._others = now.values, self._noises(now.models)
        return replace(super().acquire(allocation), time_s=time_s)
