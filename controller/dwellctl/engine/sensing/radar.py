"""A radar: whole pulses out, mean returns back."""

from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from dwell_api.model import Allocation, Description, Kind, Mask, Priors, Returns
from dwell_api.rules import count_pulses
from dwellctl.detectors.detection import Detection
from dwellctl.detectors.patches import PatchDetector
from dwellctl.engine.allocator import Allocator
from dwellctl.engine.dwell import DwellFrontEnd
from dwellctl.engine.ledger import Ledger
from dwellctl.engine.listing import annotated
from dwellctl.engine.sensing.base import Sensing
from dwellctl.geometry.footprint import Footprint
from dwellctl.grids import Echoes, Grid, Pulses
from dwellctl.ground.clutter.blind import on_velocities
from dwellctl.ground.clutter.strays import sift_stage, with_second_looks
from dwellctl.imaging.image import add_stage, ml_image
from dwellctl.policies.base import Decision, Policy
from dwellctl.policies.uniform import Uniform
from dwellctl.uncertainty.model import ErrorModel


class RadarSensing(Sensing):
    """Plans become pulses within the radar's limits, and the image is each cell's mean return."""

    unit = "pulses"
    unobserved_fate = "got no pulse, and are filled from their neighbours."
    unobserved_remedy = " Use --min-pulses 1 to measure every cell."

    def __init__(
        self,
        description: Description,
        footprint: Footprint,
        budget: float,
        policy: Policy,
        kind: Kind,
    ) -> None:
        super().__init__(description, footprint, budget, policy, kind)
        self._ledger = Ledger(description, self.settings, footprint, int(budget))
        own_template = policy.problem.template if kind == "pulses" else None
        self._front = DwellFrontEnd(description, own_template, footprint)
        shape = footprint.shape
        echoes = Echoes(pulses=np.zeros(shape, np.uint32), sums=np.zeros(shape))
        adaptive = not isinstance(policy, Uniform)
        self._errors = ErrorModel(description, footprint, echoes, adaptive=adaptive)
        self._cut_samples = self._cut_pulses = 0
        self._detector = policy.detector()
        self.echoes = replace(echoes, fluctuation=self._errors.fluctuation)
        # Under Doppler, interference lifts every velocity, and the clutter map follows it.
        if footprint.geometry.doppler_axis is None and not isinstance(
            self._detector, PatchDetector
        ):
            self.echoes = with_second_looks(self.echoes)
        self._allocator = Allocator(
            description, policy, self._front, self._ledger, self.echoes, kind
        )
        if self.settings.until_error is not None:
            import_module("scipy.ndimage")  # or detection would load it while the radar waits

    @property
    def left(self) -> int:
        return self._ledger.left

    @property
    def least(self) -> float:
        return self._ledger.burst + self._ledger.move

    def check_request(self) -> None:
        self._ledger.check_request(self.settings.stages)

    def exhausted(self) -> bool:
        return self._ledger.exhausted()

    def orders(
        self, plan: Decision, total: float, stages_left: int, seed: int
    ) -> tuple[float, dict[str, Any]]:
        return self._allocator.orders(plan, round(total), stages_left, seed)

    def remainder(self, allocation: Allocation, returns: Returns, spent: float) -> dict[str, Any]:
        if spent >= allocation.total:
            return {}
        assert returns.pulses is not None
        return self._allocator.remainder(allocation, returns.pulses, int(allocation.total - spent))

    def book(self, allocation: Allocation, returns: Returns | None) -> tuple[float, float]:
        asked = spent = int(allocation.total)
        if returns is None:
            most = allocation.ceiling if allocation.pulses is None else allocation.pulses
            fired = None if most is None else self.footprint.grid(most, np.uint32)
        else:
            fired = self._fired(allocation, returns)
            if returns.pulses is not None:
                spent = count_pulses(fired, self.footprint.beam)
            self._cut_samples += returns.cut_samples
            self._cut_pulses += returns.cut_pulses
            looks = self.footprint.looks(fired)
            self._errors.add_stage(looks, returns)
            sift_stage(self.echoes, looks, returns, self.footprint.geometry.range_axis)
            add_stage(self.echoes, looks, self.footprint.grid(returns.means))
            self.policy.observe_echoes(self.echoes)
        self._ledger.charge(spent, fired)
        self.spent += spent
        return asked, spent

    def work_out_errors(self) -> None:
        self._errors.catch_up()

    def observations(
        self, allocation: Allocation, returns: Returns, planned: Grid | None
    ) -> tuple[Grid, Grid]:
        if planned is None:
            return super().observations(allocation, returns, None)
        assert returns.means is not None
        return self._front.filter(self._fired(allocation, returns), returns.means, planned)

    def image(self, priors: Priors | None) -> Grid:
        return ml_image(self.echoes)

    def recorded(self) -> Pulses:
        return self.echoes.pulses if self.footprint.look == 1 else self.pulses()

    def pulses(self) -> Pulses:
        return self.echoes.pulses * np.uint32(self.footprint.look)

    def standard_error(self) -> Grid:
        error = self._errors.standard_error()
        if 0 < self._cut_pulses < self.spent:  # Each cell counts its jammed pulses as fired.
            error *= (1 - self._cut_pulses / self.spent) ** -0.5
        return error

    def clipped(self) -> Mask | None:
        return self._errors.clipped()

    def errors_trusted(self) -> bool:
        return bool(self.echoes.pulses.any()) and not self._errors.doubts()

    def detections(self) -> list[Detection]:
        geometry, clipped = self.footprint.geometry, self.clipped()
        return [annotated(each, geometry, clipped) for each in self._detector.detect(self.echoes)]

    def measured_to(self, error: float) -> bool:
        floor, pulses, usable = self.settings.min_pulses, self.recorded(), self.footprint.usable
        if floor and (pulses if usable is None else pulses[usable]).min() < floor:
            return False
        targets = self.detections()
        met = all(each.relative_error <= error and not each.clipped for each in targets)
        return bool(targets) and met and self.errors_trusted()

    def warnings(self) -> list[str]:
        return [*self._errors.doubts(), *self._errors.warnings(), *self._on_template()]

    def notes(self) -> list[str]:
        return [*self._on_velocities(), *self._on_interference(), *self._errors.notes()]

    def _on_velocities(self) -> list[str]:
        geometry = self.footprint.geometry
        return on_velocities(self.echoes, geometry) if geometry.doppler_axis is not None else []

    def _on_interference(self) -> list[str]:
        samples, pulses = self._cut_samples, self._cut_pulses
        if not (samples or pulses):
            return []
        return [
            f"The sensor cut {samples:,} stray sample{'s' * (samples != 1)} and {pulses:,} jammed "
            f"pulse{'s' * (pulses != 1)} as interference, before it averaged."
        ]

    def _on_template(self) -> list[str]:
        if not isinstance(self._detector, PatchDetector):
            return []
        description, settings = self.description, self.settings
        given = settings.template is not None or settings.target_size is not None
        if not given and description.template is None:
            return [
                "There is no template, so the returns were not filtered for a target's look. "
                "Give --template or --target-size for a better gain."
            ]
        same = np.array_equal(np.asarray(settings.template), np.asarray(description.template))
        if given and self.kind == "dwell" and (settings.template is None or not same):
            return [
                "Under dwell the sensor filters with its own template, not with the one given. "
                "Use --send pulses to filter with yours."
            ]
        return []

    def _fired(self, allocation: Allocation, returns: Returns) -> Pulses:
        fired: Any = allocation.pulses if returns.pulses is None else returns.pulses
        return fired if fired.ndim > 2 else self.footprint.grid(fired, np.uint32)
