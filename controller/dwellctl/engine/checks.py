"""What a sensor's returns must satisfy before the loop takes them."""

import math
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from dwell_api.errors import ContractError
from dwell_api.model import MAX_PULSES_PER_CELL, Allocation, Description, Priors, Returns
from dwell_api.rules import count_pulses, unrepeated
from dwellctl.geometry.footprint import Footprint
from dwellctl.grids import Grid, Pulses

#: Times the most pulses on a cell, this still fits a float32.
LARGEST_RETURN = 1e28
#: How far a sensor's sum of real effort may pass the stage's total by rounding.
EFFORT_TOLERANCE = 1e-3
_LONGEST_FAULT = 400
#: The year 5000 in seconds since 1970, and 1973 in milliseconds: later times are in another unit.
_LATEST_S = 1e11


class ReturnsCheck:
    """Checks the returns of one allocation. Every failure is a `ContractError`."""

    def __init__(
        self, description: Description, footprint: Footprint, allocation: Allocation
    ) -> None:
        self.description, self.footprint, self.allocation = description, footprint, allocation

    def __call__(self, returns: Returns) -> Returns:
        """Return `returns` as float32 and uint32 arrays, without the fields that don't apply."""
        return self._of_radar(returns) if self.description.radar else self._of_effort(returns)

    def _of_radar(self, returns: Returns) -> Returns:
        means = self._measured("means", returns.means, self.description.signed)
        fired = self._fired(returns.pulses)
        observed = Returns() if self.allocation.kind == "pulses" else self._observed(returns)
        return replace(
            observed,
            means=means,
            pulses=fired,
            cut_samples=int(returns.cut_samples),
            cut_pulses=int(returns.cut_pulses),
            fault="".join(
                each if each.isprintable() else " " for each in returns.fault[:_LONGEST_FAULT]
            ),
            time_s=self._time(returns.time_s),
            **self._scatter(returns),
        )

    def _time(self, time_s: float | None) -> float | None:
        if time_s is not None and not abs(time_s) < _LATEST_S:
            self._fail(f"sent the time {time_s}", "send seconds on its own clock, or no time")
        return time_s

    def _scatter(self, returns: Returns) -> dict[str, Any]:
        scatter = {}
        if returns.deviations is not None:
            scatter["deviations"] = self._measured("deviations", returns.deviations, None)
        if returns.correlations is not None:
            if not scatter:
                self._fail("sent correlations with no deviations", "send both, or neither")
            scatter["correlations"] = self._measured("correlations", returns.correlations, True)
            if np.abs(scatter["correlations"]).max() > 1:
                self._fail("sent correlations beyond 1", "send them from -1 to 1")
        return scatter

    def _of_effort(self, returns: Returns) -> Returns:
        checked, total = self._observed(returns), self.allocation.total
        spent = 0.0 if checked.effort is None else float(checked.effort.sum(dtype=np.float64))
        if spent > total * (1 + EFFORT_TOLERANCE):
            self._fail(f"spent {spent:g} of effort, past {total:g}", "spend less")
        return checked

    def _observed(self, returns: Returns) -> Returns:
        observations = self._measured("observations", returns.observations, self.description.signed)
        effort = None if returns.effort is None else self._measured("effort", returns.effort, None)
        if returns.priors is not None and not priors_are_sound(returns.priors):
            self._fail("sent unusable priors", "send finite ones, with both variances above 0")
        return Returns(observations=observations, effort=effort, priors=returns.priors)

    def _shaped(self, name: str, array: Any) -> NDArray[Any]:
        if array is None:
            self._fail(f"sent no {name}", f"send them with every {self.allocation.kind} stage")
        array = np.asarray(array)
        if array.shape != tuple(self.description.shape):
            self._fail(
                f"sent {name} of shape {array.shape}",
                f"send the shape that it described, {tuple(self.description.shape)}",
            )
        if array.dtype.kind not in "fiub":
            self._fail(f"sent {name} of type {array.dtype}", "send real numbers")
        return array

    def _measured(self, name: str, array: Any, signed: bool | None) -> Grid:
        array = self._shaped(name, array)
        low, high = float(array.min()), float(array.max())
        if not (math.isfinite(low) and math.isfinite(high)):
            units = "linear power, not decibels, and " if low == -math.inf else ""
            fix = f"send {units}0 where there is no measurement"
            self._fail(f"sent {name} that are not finite", fix)
        if max(high, -low) > LARGEST_RETURN:
            self._fail(f"sent {name} beyond {LARGEST_RETURN:g}", "use a larger unit")
        if low < 0 and not signed:
            fix = (
                "send 0 or more"
                if signed is None
                else "send linear power, not decibels, or describe its returns as signed"
            )
            self._fail(f"sent negative {name}", fix)
        return np.ascontiguousarray(array, np.float32)

    def _fired(self, array: Any) -> Pulses | None:
        allocation, footprint = self.allocation, self.footprint
        if allocation.pulses is not None and (array is None or array is allocation.pulses):
            return None
        array = unrepeated(self._shaped("pulses", array))
        whole = array.dtype.kind != "f" or bool(np.all(array == np.floor(array)))
        if not whole or array.min() < 0 or array.max() > MAX_PULSES_PER_CELL:
            self._fail("sent pulse counts that are not whole numbers from 0", "send what it fired")
        fired = np.ascontiguousarray(array, np.uint32)
        most = allocation.ceiling if allocation.pulses is None else allocation.pulses
        if most is not None and np.any(fired > unrepeated(most)):
            self._fail("fired more pulses on a cell than it was allowed", "keep to the allocation")
        if fired.ndim > 2:
            fired = footprint.to_cells(footprint.to_blocks(np.broadcast_to(fired, footprint.shape)))
        if allocation.pulses is not None:
            same = np.all(unrepeated(fired) == unrepeated(allocation.pulses))
            return None if same else fired
        if footprint.usable is not None and fired.reshape(footprint.shape)[~footprint.usable].any():
            self._fail("lit a cell that is forbidden or has no data", "give such cells no pulses")
        total = count_pulses(fired, footprint.beam)
        if total > allocation.total:
            self._fail(f"fired {total} pulses", f"keep to the stage's {allocation.total:.0f}")
        return fired

    def _fail(self, cause: str, fix: str) -> NoReturn:
        raise ContractError(f"in stage {self.allocation.stage} the sensor {cause}: it must {fix}")


def priors_are_sound(priors: Priors) -> bool:
    """Whether a belief can start from `priors` and stay finite in single precision."""
    numbers = (priors.mean, priors.variance, priors.noise_variance, priors.background)
    return (
        all(math.isfinite(number) for number in numbers)
        and priors.variance > 0
        and 1e-70 < priors.noise_variance < 1e70
        and 1e-20 < priors.noise_variance / priors.variance < 1e20
        and abs(priors.mean) < 1e12 * math.sqrt(priors.noise_variance)
        and (priors.sparsity is None or 0 < priors.sparsity < 1)
    )
