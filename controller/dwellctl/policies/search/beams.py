"""What the search policies share: plans by beam, and a first look that leaves none unlit."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dwell_api.errors import InputError
from dwell_api.model import Floats
from dwellctl.detectors.base import Detector
from dwellctl.grids import Echoes
from dwellctl.policies.base import Decision, Policy, Problem


class BeamPolicy(Policy):
    """Gives every beam a first look, and leaves the rest of the budget to a subclass.

    Arrays by beam are flat, and hold the beams that may be lit. Times are in pulses.

    Attributes:
        move: What a visit to a beam takes from the budget, beside its pulses.
        even_pulses: The pulses of each beam, if the whole budget went on one even scan.
        counts: The pulses recorded on each block.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        _check(problem)
        footprint = problem.footprint
        self.move = 0.0 if problem.settings.seconds is None else problem.move_pulses
        self.counts = np.zeros(footprint.block_shape)
        open_blocks, share = footprint.open_blocks, 1.0
        if (prior := problem.settings.prior_map) is not None:
            hopeful = np.asarray(prior).reshape(footprint.shape) > 0
            hopeful = footprint.to_blocks(
                hopeful if footprint.usable is None else hopeful & footprint.usable
            )
            if hopeful.any():  # A beam whose every chance is 0 is never lit.
                open_blocks, share = hopeful, np.count_nonzero(hopeful) / footprint.blocks
        self.even_pulses = max(problem.budget / problem.cells / share - self.move, 0)
        self._open = slice(None) if open_blocks is None else np.flatnonzero(open_blocks)

    @abstractmethod
    def first_look(self) -> float:
        """The pulses that each beam should get before anything is known of it."""

    @abstractmethod
    def follow_up(self, have: Floats, time: float, stages_left: int) -> Floats:
        """The next stage's pulses on each beam, with `time` left for all stages and their moves."""

    def observe_echoes(self, echoes: Echoes) -> None:
        self.counts = self.problem.footprint.to_blocks(echoes.pulses).astype(np.float64)

    @property
    def have(self) -> Floats:
        """The pulses recorded on each beam."""
        return self.by_beam(self.counts)

    def by_beam(self, blocks: NDArray[Any]) -> NDArray[Any]:
        """From an array by block to one by beam."""
        return blocks.ravel()[self._open]

    def decide(self, stage: int, left: float) -> Decision:
        problem, footprint = self.problem, self.problem.footprint
        stages_left, time = problem.settings.stages - stage, left / footprint.cells_a_pulse
        pulses = self._looks_owed(time)
        spare = time - self._time_of(pulses)
        if spare >= problem.burst and (stages_left == 1 or self.have.any()):
            more = self.follow_up(self.have + pulses, spare, stages_left)
            # A stage that a limit cuts down must not lose its first looks to the rest.
            if stages_left == 1 or self._time_of(more) > self._time_of(pulses):
                pulses = pulses + more
        if not pulses.any():
            pulses = self.follow_up(self.have, max(time, self.move + problem.burst), 1)
        # In steps, so that the last bit of a return, which depends on its unit, moves no pulse.
        pulses = np.ceil(pulses * 64) / 64
        total = min(math.ceil(self._time_of(pulses) - 1e-6), time) * footprint.cells_a_pulse
        blocks = np.zeros(footprint.block_shape, np.float32)
        blocks.ravel()[self._open] = pulses * (total / footprint.cells_a_pulse / pulses.sum())
        return Decision(effort=footprint.to_cells(blocks), total=total)

    def detector(self) -> Detector:
        return self.problem.point_detector()

    def notes(self) -> list[str]:
        if self.even_pulses >= self.problem.burst:
            return []
        return ["The budget is too small to light every beam, so some were not searched."]

    def _looks_owed(self, time: float) -> Floats:
        """A first look of whole bursts for each unlit beam, shortened if time is short."""
        burst, unlit = self.problem.burst, self.have == 0
        affordable = time / max(int(unlit.sum()), 1) - self.move
        bursts = min(round(self.first_look() / burst), math.floor(affordable / burst + 1e-9))
        return unlit * float(max(bursts, 1) * burst)

    def _time_of(self, pulses: Floats) -> float:
        return float(pulses.sum() + self.move * np.count_nonzero(pulses))


def _check(problem: Problem) -> None:
    settings = problem.settings
    for name, given in (
        ("loss but db", settings.loss not in ("mse", "db")),
        ("effort-function", settings.effort_function != "linear"),
        ("nu", settings.nu != 1),
        ("schedule", settings.schedule is not None),
    ):
        if given:
            raise InputError(
                f"{settings.policy} has a cost and a schedule of its own, so it takes no {name}: "
                "leave that out, or choose the policy olfc"
            )
