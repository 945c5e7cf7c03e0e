"""Open-loop feedback control of the targets' error in decibels.

After n pulses a target's squared error in dB is 18.9 f / n, however strong it is, where f is 1 for
Swerling II. With a beam's stake the sum of p f over its cells, the open-loop problem is to minimise
the sum of stake / n. That is water-filling with weights sqrt(stake).
"""

import numpy as np

from dwell_api.model import Floats
from dwellctl.grids import Echoes, Grid
from dwellctl.policies.base import Problem
from dwellctl.policies.search.beams import BeamPolicy
from dwellctl.policies.search.stakes import Stakes

#: At 8 pulses a beam, 3 show nine in ten targets of 10 dB, and leave most of the budget to steer.
_FIRST_PULSES, _USUAL_PULSES = 3, 8
#: A larger budget seeks weaker targets, so the first look grows with it, but more slowly.
_FIRST_GROWTH = 0.7
#: With fewer stages than this to mend a poor first look, it is longer, by this power.
_AMPLE_STAGES, _HASTE_GROWTH = 5, 0.4
#: On a scant budget among many targets, doubt counts this many times more. That lists as many 8 dB
#: ships of `coastal` as an even scan does.
_CARE = 3
#: A beam whose chance of a target is over this has nothing more to show.
_SETTLED = 0.9
#: A settled beam waits for the last stage, unless its pulses would outlast this many moves.
_SLIGHT_MOVE = 4


class OlfcSearch(BeamPolicy):
    """Gives each beam pulses by its chance of holding a target, and by how that fluctuates."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        # An ample budget is half for finding weaker targets, and half for measuring those found.
        finding = max(self.even_pulses / 2, min(self.even_pulses, _USUAL_PULSES))
        care = float(np.interp(self.even_pulses, (_USUAL_PULSES, 2 * _USUAL_PULSES), (_CARE, 1)))
        self._stakes = Stakes(problem.footprint, problem.point_chances, finding, care)
        # A budget of pulses pays nothing for a move, but the user still waits for it. It is then
        # weighed as at most a first look, so that slow moves do not end the search.
        self._toll = self.move or min(problem.move_pulses, self.first_look())

    def observe_echoes(self, echoes: Echoes) -> None:
        super().observe_echoes(echoes)
        self._stakes.observe(echoes, self.counts)

    def probability(self) -> Grid:
        return self._stakes.chances()

    def first_look(self) -> float:
        pulses, stages = max(self.even_pulses, 1), self.problem.settings.stages
        look = _FIRST_PULSES * (pulses / _USUAL_PULSES) ** _FIRST_GROWTH
        look *= max(_AMPLE_STAGES / stages, 1) ** _HASTE_GROWTH
        # The dearer it is to come back, the more the first look must settle: up to half the rest.
        return look + max(pulses - look, 0) / 2 * self.move / (self.move + pulses)

    def follow_up(self, have: Floats, time: float, stages_left: int) -> Floats:
        pulses, burst = self._shares(have, time, stages_left), self.problem.burst
        if self.problem.footprint.geometry.doppler_axis is None:
            return pulses
        # Most shares are under one look. The loop would round them by chance, and not by merit.
        whole, parts = np.divmod(pulses, burst)
        whole[np.argsort(-parts.round(3), kind="stable")[: round(parts.sum() / burst)]] += 1
        return whole * burst if whole.any() else pulses

    def _shares(self, have: Floats, time: float, stages_left: int) -> Floats:
        stakes, sure = (self.by_beam(blocks) for blocks in self._stakes.by_block())
        plan = water_fill_with_moves(np.sqrt(stakes), have, time, self.move, self._toll)
        if stages_left == 1:
            return plan
        # Pulses on a doubtful beam are worth most early, when later stages can act on them.
        part = plan * (2 - sure) / stages_left
        # A settled beam's pulses at most double, while its target's fluctuation is being learnt.
        settled = sure > _SETTLED
        part = np.where(settled, np.minimum(part, have), part)
        waits = settled & (part < _SLIGHT_MOVE * self._toll)
        pulses = np.where(waits, 0, np.minimum(np.maximum(part, self._toll), plan))
        return pulses if pulses.any() else plan


def water_fill_with_moves(
    weights: Floats, have: Floats, time: float, move: float, toll: float
) -> Floats:
    """The pulses that minimise the sum of weights^2 / (have + pulses), when visits have a price.

    A visit takes `move` from `time`, and is weighed as `toll` pulses. It fills the beam to
    level * weight, and repays its toll if that adds more than sqrt(toll * have) pulses. So beams
    come in one by one as the level rises.
    """
    entries = (have + np.sqrt(toll * have)) / weights
    order = np.argsort(entries, kind="stable")
    levels = (time + np.cumsum(have[order] - move)) / np.cumsum(weights[order])
    count = max(int(np.count_nonzero(levels > entries[order])), 1)
    pulses, visited = np.zeros_like(have), order[:count]
    pulses[visited] = np.maximum(levels[count - 1] * weights[visited] - have[visited], 1e-9)
    return pulses
