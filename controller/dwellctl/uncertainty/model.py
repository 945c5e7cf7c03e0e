"""All that the loop asks about the errors of a radar's image."""

from collections import deque

import numpy as np

from dwell_api.model import Description, Mask, Returns
from dwellctl.geometry.footprint import Footprint
from dwellctl.grids import Echoes, Grid, Pulses
from dwellctl.uncertainty.cells import Cells, fitted_cells, on_looks
from dwellctl.uncertainty.drift import on_drift
from dwellctl.uncertainty.receiver import Fault, ReceiverWatch
from dwellctl.uncertainty.samples import Stage
from dwellctl.uncertainty.scatter import JUDGED, Scatter
from dwellctl.uncertainty.uncertainty import clipped_cells, standard_error

#: A cell that averages this share of the saturation level, over this many pulses, is clipped so
#: often that its true power has no useful bound.
_DEEPLY_CLIPPED, _CLIPPED_PULSES = 0.8, 8
#: Neither noise nor fresh speckle has so little variance, over its mean squared.
_STILL = 0.1
#: Besides the last stage, the test for drift keeps earlier ones of this many cells in all.
_KEPT_CELLS = 2**21


class ErrorModel:
    """Follows a run's returns, and takes them for Swerling II until they show otherwise.

    `adaptive` says whether the policy picks cells by their returns. Under Doppler, the still
    ridge stays at Swerling II and is not judged: it is steady, unlike the movers and the rain that
    are as bright.
    """

    def __init__(
        self, description: Description, footprint: Footprint, echoes: Echoes, *, adaptive: bool
    ) -> None:
        self._description, self._footprint, self._echoes = description, footprint, echoes
        self._adaptive = adaptive
        signed, searches = description.signed, footprint.geometry.searches
        self._scatter = Scatter(echoes, signed=signed, adaptive=adaptive, searches=searches)
        self._watch = ReceiverWatch(description, footprint, echoes)
        self._fluctuation: Grid | None = None
        self._recent: deque[Stage] = deque(maxlen=min(_KEPT_CELLS // echoes.sums.size, 7) + 1)
        self._judged: Cells | None = None
        self._held: tuple[Pulses, Returns] | None = None
        self._ridge = footprint.geometry.ridge()

    def add_stage(self, fired: Pulses, returns: Returns) -> None:
        """Take a stage's checked returns, just before the echoes do, with no question between.

        The radar is waiting, so they are only held, until `catch_up` or the first question.
        """
        self.catch_up()
        self._held, self._fluctuation = (fired, returns), None

    def catch_up(self) -> None:
        """Work in the stage that is held, if one is."""
        if self._held is None:
            return
        fired, returns = self._held
        means, deviations, correlations = (
            None if array is None else self._footprint.grid(array).reshape(-1)
            for array in (returns.means, returns.deviations, returns.correlations)
        )
        assert means is not None
        if self._ridge:
            fired = fired.copy()
            fired[self._ridge] = 0
        fired = fired.reshape(-1)
        added = self._scatter.add_stage(fired, means, deviations, correlations)
        self._held = None  # Only now: if memory ran out there, nothing has changed.
        if added:
            stage, sample = added
            if self._watch.samples:  # The first stage has none before it to drift from.
                self._recent.append(stage)
            self._watch.add_stage(sample, fired, means, returns.fault)
            self._judged = None

    def fluctuation(self) -> Grid | None:
        """What `Echoes.fluctuation` gives. It is kept until the next stage: don't write to it."""
        self.catch_up()
        if self._fluctuation is None and self._scatter.departs():
            self._fluctuation = self._scatter.factors()
            if floor := self._scatter.floor:
                means = self._echoes.sums / np.maximum(self._echoes.pulses, 1)
                self._fluctuation *= np.square(1 + floor / np.maximum(means, floor))
        return self._fluctuation

    def standard_error(self) -> Grid:
        """Each cell's standard error; NaN where no pulse fell. A clipped cell's is 100%."""
        self._cells()  # This frees a large grid's last stage, before the results take their memory.
        factors = self._scatter.factors(every_cell=True)
        if self._ridge:
            factors[self._ridge] = 1
        if (level := self._description.limits.saturation) is not None:
            clipped = clipped_cells(self._echoes, factors, level)
            factors[clipped] = np.maximum(factors[clipped], self._echoes.pulses[clipped])
        return standard_error(self._echoes, factors, self._scatter.floor)

    def clipped(self) -> Mask | None:
        """The cells that saturation has lowered; None if the radar declares no level."""
        self.catch_up()
        if (level := self._description.limits.saturation) is None:
            return None
        return clipped_cells(self._echoes, self._scatter.factors(every_cell=True), level)

    def fault(self) -> Fault | None:
        """What is wrong with the receiver or its driver, if the returns show it."""
        self.catch_up()
        return self._watch.fault()

    def doubts(self) -> list[str]:
        """Why the errors can't be trusted, each with its remedy; empty if they can."""
        if fault := self.fault():
            return [
                f"The receiver or its driver seems broken, since {fault.found}. Trust neither "
                f"the image nor its errors: {fault.fix}."
            ]
        cells, cause = self._cells(), None
        if cells.power.size:
            geometry, signed = self._footprint.geometry, self._description.signed
            cause = on_looks(cells)
            cause = cause or on_drift(cells, geometry, adaptive=self._adaptive, signed=signed)
        untrusted = [f"The standard errors can't be trusted: {cause}"] if cause else []
        return [*self._on_clipping(deep=True), *untrusted]

    def warnings(self) -> list[str]:
        """What else the user should know of the returns."""
        return self._on_clipping(deep=False)

    def notes(self) -> list[str]:
        """What is good to know of the returns, and needs no action."""
        self.catch_up()
        if not (samples := self._watch.samples) or self.fault():
            return []
        first, *later = samples
        if not (later or first.deviations.any()) and first.counts.max() > 1:
            return [
                "The errors assume independent Swerling II pulses, which one stage without the "
                "pulses' scatter can't check. More stages would measure them."
            ]
        cells = self._cells()
        steady = cells.weights[cells.spread + cells.wander < _STILL].sum()
        if steady <= 0.9 * np.count_nonzero(self._echoes.pulses):
            return []
        return [
            "Hardly any cell fluctuates, as with a still scene at a fixed carrier. The errors are "
            "those of this one view: its speckle stays in the image, and only frequency agility "
            "or movement averages it out."
        ]

    def _cells(self) -> Cells:
        self.catch_up()
        if self._judged is None:
            fit, floor = self._scatter.fit(JUDGED), self._scatter.floor
            if self._ridge:
                places = np.unravel_index(fit.cells, self._footprint.shape)[len(self._ridge) - 1]
                off = ~np.isin(places, self._ridge[-1])
                fit = fit._replace(cells=fit.cells[off], weights=fit.weights[off], own=fit.own[off])
            self._judged = fitted_cells(fit, self._echoes, self._recent, floor)
            if self._recent.maxlen == 1:
                self._recent.clear()
        return self._judged

    def _on_clipping(self, *, deep: bool) -> list[str]:
        clipped, level = self.clipped(), self._description.limits.saturation
        if clipped is None or level is None or not clipped.any():
            return []
        pulses, sums = self._echoes.pulses[clipped], self._echoes.sums[clipped]
        if deep != np.any((pulses >= _CLIPPED_PULSES) & (sums >= _DEEPLY_CLIPPED * level * pulses)):
            return []
        how = "by an unknown amount, so their errors can't be trusted" if deep else "at times"
        return [
            f"The receiver saturated at {level:g} on {pulses.size:,} of the cells, which are "
            f"marked as clipped. They read too low {how}: lower the gain, or add attenuation."
        ]
