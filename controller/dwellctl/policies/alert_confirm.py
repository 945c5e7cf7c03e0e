"""The classic two-step search: scan with a low threshold, then dwell on the beams that alerted."""

from statistics import NormalDist

import numpy as np

from dwell_api.model import Floats
from dwellctl.grids import Echoes
from dwellctl.ground.clutter.gamma import quantile
from dwellctl.ground.clutter.map import map_clutter
from dwellctl.policies.base import Problem
from dwellctl.policies.search.beams import BeamPolicy

#: The scan's share of the budget, and the share of empty beams that raise an alert. Of the pairs
#: tried on the benchmark, this is the most accurate that lists as many 6 dB targets as uniform.
_SCAN_SHARE, _ALERT_RATE = 0.625, 0.1


class AlertConfirm(BeamPolicy):
    """Scans once, and shares the rest of the budget evenly among the beams that alerted."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._alerts = np.zeros(len(self.have), bool)
        self._threshold = -NormalDist().inv_cdf(_ALERT_RATE / problem.footprint.cells_a_pulse)

    def observe_echoes(self, echoes: Echoes) -> None:
        unlit, footprint = self.have == 0, self.problem.footprint
        super().observe_echoes(echoes)
        if self.have[unlit].any() and (clutter := map_clutter(echoes, footprint.geometry)):
            near = clutter.means(echoes.sums, echoes.pulses) > clutter.level * quantile(
                echoes.pulses.clip(1), self._threshold - 1
            )
            high, cells = np.zeros_like(near), np.nonzero(near)
            sigmas = clutter.sigmas(echoes.sums[cells], echoes.pulses[cells], cells)
            high[cells] = sigmas > self._threshold
            self._alerts = self.by_beam(footprint.to_blocks(high)) > 0

    def first_look(self) -> float:
        return _SCAN_SHARE * self.even_pulses

    def follow_up(self, have: Floats, time: float, stages_left: int) -> Floats:
        beams = self._alerts if self._alerts.any() else np.ones_like(self._alerts)
        dwell = max(time / np.count_nonzero(beams) - self.move, 1e-9)
        # Where moving takes time, each beam is confirmed in one visit.
        return beams * (dwell if self.move else dwell / stages_left)
