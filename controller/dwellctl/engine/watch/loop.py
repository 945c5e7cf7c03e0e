"""A watch as plan and observe. A frame may be planned before the one ahead of it is observed."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from dwell_api.errors import InputError
from dwell_api.model import Allocation, Description, Floats, Returns
from dwellctl.engine.checks import ReturnsCheck
from dwellctl.engine.request import pose_problem
from dwellctl.engine.rounding import scramble
from dwellctl.engine.warm import EVERY_STAGE
from dwellctl.engine.watch.clock import Moment
from dwellctl.engine.watch.rota import Rota
from dwellctl.geometry.earth import on_earth, on_places
from dwellctl.geometry.footprint import Footprint
from dwellctl.grids import Echoes, Pulses
from dwellctl.imaging.image import add_stage
from dwellctl.kernels import clutter
from dwellctl.kernels.compile import load
from dwellctl.policies.base import Policy
from dwellctl.policies.own.loading import rule_of
from dwellctl.policies.own.state import PolicyState, Rule, StatefulPolicy
from dwellctl.policies.registry import AUTO, check_name, is_own, name_of, own_policy
from dwellctl.settings import Settings, Watching
from dwellctl.tracking.frame import Frame, Track
from dwellctl.tracking.tracker import Tracker
from dwellctl.uncertainty.model import ErrorModel
from dwellctl.uncertainty.receiver import Fault, reported_fault

#: In a watch, the paper's policy follows the tracks.
_ADAPTIVE = "olfc"
_NAMES = dict.fromkeys((AUTO, "olfc-search", _ADAPTIVE), _ADAPTIVE) | {"uniform": "uniform"}
_HEEDED = ("policy", "pulses", "seconds", "min_pulses", "seed", "name", "site", "watch")
#: The receiver is checked on the first so many frames of every so many.
_CHECKED_FRAMES, _CHECK_EVERY = 3, 256


class WatchLoop:
    """One watch's state. It only computes, in memory that does not grow.

    Args:
        description: The sensor.
        settings: How to spend each frame. Their `watch` has the rest.
        run_id: Copied into each allocation.
        chosen: The policy that runs, in place of the settings'.
        loads: Whether a user's own policy may be loaded. If not, no frame can be planned.

    Raises:
        InputError: If the request can't be met.
    """

    def __init__(
        self,
        description: Description,
        settings: Settings,
        run_id: str = "",
        *,
        chosen: str | Rule | None = None,
        loads: bool = True,
    ) -> None:
        self.description, self.settings, self.run_id = description, settings, run_id
        self.watching = settings.watch or Watching()
        footprint = self.footprint = Footprint(description)
        if not (footprint.geometry.searches and "pulses" in description.kinds):
            raise InputError(
                "a watch needs a search radar, whose pulses each light all the range bins of a "
                "beam, and this sensor is none: use BeamSensor or declare Limits.beam, or image "
                "with 'dwellctl run'"
            )
        self.rota = Rota(description, settings, footprint)
        policy = chosen or settings.policy
        self.policy_name = _NAMES.get(name_of(policy), name_of(policy))
        self._own: Policy | None = None
        if self.policy_name not in _NAMES:
            self._own = self._own_policy(policy, loads)
        load(*EVERY_STAGE, *(() if self._own is None else (clutter, *self._own.kernels)))
        self.tracker = Tracker(footprint.geometry, self.watching.max_speed_mps, footprint.usable)
        self._site = settings.site or description.site
        self._tracks: Sequence[Track] = ()
        self._fault: Fault | None = None
        self._checkup: tuple[ErrorModel, Echoes] | None = None
        self._seen, self._total = 0, 0.0

    def plan(self, stage: int) -> Allocation:
        """The orders of frame `stage`, from 1, given the frames observed so far. Call it once."""
        footprint, rota, seed = self.footprint, self.rota, scramble(self.settings.seed, stage)[0]
        if self._own is not None:
            wish = self._own.decide(stage - 1, rota.most * footprint.effort_a_pulse)
            pulses = rota.grant(footprint.to_blocks(wish.effort), seed)
        else:
            even = self.policy_name != _ADAPTIVE
            pulses = rota.share(
                np.ones(footprint.block_shape) if even else self.tracker.weights(), seed
            )
        rota.charge(pulses)
        rate, cells = self.description.limits.pulse_rate_hz, pulses.reshape(footprint.block_shape)
        return Allocation(
            run_id=self.run_id,
            stage=stage,
            total=int(pulses.sum(dtype=np.int64)),
            pulses=footprint.to_cells(cells).reshape(self.description.shape),
            dither_seed=seed,
            pulse_interval_s=rate and 1 / rate,
        )

    def check(self, allocation: Allocation, returns: Returns) -> Returns:
        """The form of `returns` to record, or `ContractError`. Any thread may call it."""
        return ReturnsCheck(self.description, self.footprint, allocation)(returns)

    def fired(self, allocation: Allocation, returns: Returns | None = None) -> Pulses:
        """The pulses on each beam: those that the sensor reports, or else all that were asked."""
        cells = allocation.pulses if returns is None or returns.pulses is None else returns.pulses
        return self.footprint.to_blocks(np.asarray(cells)).astype(np.uint32)

    def observe(self, allocation: Allocation, returns: Returns | None, moment: Moment) -> Frame:
        """Take in a frame's checked returns, or with None coast through it."""
        footprint, lost = self.footprint, returns is None
        looks = self.fired(allocation, returns) * (not lost) // footprint.look
        means = np.zeros(footprint.shape, np.float32)
        if returns is not None:
            means = footprint.grid(returns.means)
            self._look_on(looks, means, returns)
        self._tracks = self.tracker.update(looks, means, moment.utc_s)
        tracks = tuple(on_earth(track, self._site) for track in self._tracks)
        return Frame(index=allocation.stage - 1, tracks=tracks, lost=lost, **moment._asdict())

    def warnings(self) -> list[str]:
        """What the user should act on, in plain words."""
        rota, warnings = self.rota, self.tracker.warnings()
        if fault := self._fault:
            warnings = [
                f"The receiver or its driver seems broken, since {fault.found}. Trust no track: "
                f"{fault.fix}.",
                *warnings,
            ]
        if rota.most < rota.budget:
            warnings.append(
                f"The sensor's limits allow {rota.most:,} pulses a frame, of the {rota.budget:,} "
                "asked for: lower --pulses."
            )
        unheeded = [
            each.name.replace("_", "-")
            for each in fields(Settings)
            if each.name not in _HEEDED and not _is(getattr(self.settings, each.name), each.default)
        ]
        if unheeded:
            warnings.append(f"A watch has no use for {', '.join(unheeded)}: leave that out.")
        return warnings

    def notes(self) -> list[str]:
        """What is good to know, and needs no action."""
        notes = on_places(self.description, self.settings.site)
        if self._own is not None:
            return notes
        every = "frame" if self.rota.revisit == 1 else f"{self.rota.revisit} frames"
        return [f"Each beam is visited at least once every {every}.", *notes]

    def _look_on(self, looks: Pulses, means: Floats, returns: Returns) -> None:
        """Show a frame to a user's own policy, and now and then to the receiver's checks."""
        before, self._total = self._total, float(means.sum())
        if self._total in (0, before) and looks.any() and not (self._checkup or self._fault):
            self._seen = 0  # Blank or frozen returns don't wait their turn.
        footprint, turn = self.footprint, self._seen % _CHECK_EVERY
        self._seen += 1
        self._fault = reported_fault(returns.fault) or self._fault
        if self._own is None and turn >= _CHECKED_FRAMES:
            return
        cells = footprint.looks(footprint.to_cells(looks * footprint.look))
        if self._own is not None:
            self._own.observe_echoes(Echoes(pulses=cells, sums=means * cells.astype(float)))
        if turn == 0:
            echoes = Echoes(pulses=np.zeros_like(cells), sums=np.zeros(footprint.shape))
            self._checkup = ErrorModel(self.description, footprint, echoes, adaptive=True), echoes
        if self._checkup is not None:
            errors, echoes = self._checkup
            errors.add_stage(cells, returns)
            add_stage(echoes, cells, footprint.grid(means))
            if turn == _CHECKED_FRAMES - 1:
                self._fault, self._checkup = self._fault or errors.fault(), None

    def _own_policy(self, policy: str | Rule, loads: bool) -> Policy:
        """To a rule, each frame is a run's last stage, and the latest frame is the run so far."""
        if not is_own(policy):
            raise InputError(
                f"a watch can't run under {policy}: choose {AUTO}, uniform or a policy of your own"
            )
        settings = Settings(policy=self.policy_name, pulses=self.settings.pulses, stages=1)
        problem = pose_problem(self.description, settings, self.footprint, self.rota.budget)
        if not loads:
            return own_policy(problem)
        if isinstance(policy, str):
            check_name(policy)
        rule, started = rule_of(policy), False

        def for_frame(state: PolicyState) -> Any:
            nonlocal started
            if state.stage and not started and isinstance(rule, StatefulPolicy):
                rule.start()
            started, chances = True, np.maximum(state.probability, self._chances_of_tracks())
            chances.flags.writeable = False
            return rule(replace(state, stages=state.stage + 1, probability=chances))

        return own_policy(problem, for_frame)

    def _chances_of_tracks(self) -> Floats:
        geometry = self.footprint.geometry
        chances = np.zeros(geometry.shape)
        plan = np.moveaxis(chances, geometry.plan_axes, (0, 1))
        for track in self._tracks:
            cell = round(track.row) % plan.shape[0], round(track.column) % plan.shape[1]
            plan[cell] = track.probability
        return geometry.by_beam(chances)


def _is(value: object, default: object) -> bool:
    return not isinstance(value, np.ndarray) and value in (default, "pulses")
