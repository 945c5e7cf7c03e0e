"""The simulated radar, and the firing that it shares with a stack of recorded looks."""

from abc import abstractmethod
from functools import cached_property
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from dwell_api.errors import InputError
from dwell_api.model import (
    Allocation,
    Counts,
    Description,
    Floats,
    Georeference,
    Kind,
    Limits,
    Returns,
)
from dwell_api.rules import block_peaks, check_pulses, count_pulses, fill_blocks
from dwell_api.sensor import Sensor
from dwellctl.sar.template import check_template
from sim_radar.sensors.noise import Noise, check_seed, stage_generator
from sim_radar.sensors.tally import Tally

if TYPE_CHECKING:
    from dwell_api.sensor_server import SensorServer
    from dwell_api.transport import Tls
    from dwellctl.sar.dwell import DwellFrontEnd

BOTH_KINDS: tuple[Kind, ...] = ("dwell", "pulses")
# A controller takes returns up to 1e28, and a return can be many times its cell's value.
BRIGHTEST, FAINTEST = 1e26, 1e-30


class Radar(Sensor):
    """Takes dwell or pulses and fires them. A subclass says what comes back."""

    def __init__(
        self,
        description: Description,
        *,
        seed: int = 0,
        fire_fraction: float = 1.0,
        real_time: bool = False,
        tally: str | Path | None = None,
    ) -> None:
        """Each pulse fires with the chance `fire_fraction`; if `real_time`, at the pulse rate."""
        super().__init__(description)
        if description.template is not None:
            check_template(description.template, description.shape)
        if not 0 <= fire_fraction <= 1:
            raise InputError(f"the fire fraction is {fire_fraction}: give a number from 0 to 1")
        if real_time and description.limits.pulse_rate_hz is None:
            raise InputError("real time needs a pulse rate: add --pulse-rate")
        self._seed, self._fire_fraction = check_seed(seed), fire_fraction
        self._pace_hz = description.limits.pulse_rate_hz if real_time else None
        self._tally = Tally(tally)

    @abstractmethod
    def measure(
        self,
        allocation: Allocation,
        cells: NDArray[np.intp],
        pulses: Counts,
        rng: np.random.Generator,
    ) -> Floats:
        """The mean return of each lit cell, given their flat indices and their pulses."""

    @cached_property
    def _front_end(self) -> "DwellFrontEnd":
        # It brings in the compiled kernels, which a radar that is only sent pulses never needs.
        from dwellctl.sar.dwell import DwellFrontEnd

        return DwellFrontEnd(self.description)

    def start(
        self, address: str = "127.0.0.1:0", *, tls: "Tls | None" = None, insecure: bool = False
    ) -> "SensorServer":
        if "dwell" in self.description.kinds:
            _ = self._front_end  # Compiling must not eat into the first stage's deadline.
        return super().start(address, tls=tls, insecure=insecure)

    def acquire(self, allocation: Allocation) -> Returns:
        asked = allocation.pulses
        if asked is None:
            asked = self._front_end.to_pulses(allocation)
            check_pulses(self.description, asked, allocation.total)
        rng = stage_generator(self._seed, allocation)
        fired = self._fire(allocation, asked, rng)
        cells = np.flatnonzero(fired > 0)
        means = np.zeros(fired.shape, np.float32)
        means.reshape(-1)[cells] = self.measure(allocation, cells, fired.take(cells), rng)
        if allocation.pulses is None:
            return self._front_end.to_returns(allocation, fired, means)
        return Returns(means=means, pulses=None if fired is asked else fired)

    def _fire(self, allocation: Allocation, asked: Counts, rng: np.random.Generator) -> Counts:
        """The pulses that really go out; `asked` itself if they all do."""
        beam, fired = self.description.limits.beam, asked
        no_data = self.description.no_data
        if no_data is not None and asked[no_data].any():
            fired = asked * ~no_data
        if self._fire_fraction < 1:
            blocks = rng.binomial(block_peaks(fired, beam), self._fire_fraction)
            fired = fill_blocks(np.asarray(blocks, np.uint32), self.description)
        count = count_pulses(fired, beam)
        self._tally.add(allocation, count, done=False)
        start = monotonic()
        if self._pace_hz and self.aborted.wait(min(count / self._pace_hz, 1e9)):
            count = min(count, int((monotonic() - start) * self._pace_hz))
            fired = fill_blocks(_first_pulses(block_peaks(fired, beam), count), self.description)
        self._tally.add(allocation, count, done=True)
        return fired


def _first_pulses(blocks: Counts, count: int) -> Counts:
    """Where the first `count` pulses fall, as the beam sweeps the blocks row by row."""
    fired_by_end = np.minimum(np.cumsum(blocks, dtype=np.int64), count)
    return np.diff(fired_by_end, prepend=0).astype(np.uint32).reshape(blocks.shape)


class SimulatedRadar(Radar):
    """A radar that looks at a known scene, in time that does not grow with the pulse count."""

    def __init__(
        self,
        scene: Floats,
        template: Floats | None = None,
        *,
        seed: int = 0,
        limits: Limits | None = None,
        kinds: tuple[Kind, ...] = BOTH_KINDS,
        noise: Noise | None = None,
        fire_fraction: float = 1.0,
        real_time: bool = False,
        georeference: Georeference | None = None,
        name: str = "sim-radar",
        tally: str | Path | None = None,
    ) -> None:
        """`scene` holds each cell's mean return, from 0, and NaN where there is no data."""
        self._scene, self._noise = np.ascontiguousarray(scene), noise or Noise()
        no_data = np.isnan(self._scene)
        if no_data.all():
            raise InputError("no cell of the scene has data: give another scene")
        least, most = float(np.nanmin(self._scene)), float(np.nanmax(self._scene))
        if least < 0 or most > BRIGHTEST or 0 < most < FAINTEST:
            raise InputError(
                f"the scene's values run from {least:g} to {most:g}: give powers from 0, with the "
                f"largest between {FAINTEST:g} and {BRIGHTEST:g}"
            )
        self._mean = float(np.mean(self._scene, where=~no_data, dtype=np.float64))
        description = Description(
            shape=self._scene.shape,
            kinds=kinds,
            signed=self._noise.signed,
            name=name,
            units="scene units",
            limits=limits or Limits(),
            template=template,
            no_data=no_data if no_data.any() else None,
            georeference=georeference,
        )
        super().__init__(
            description, seed=seed, fire_fraction=fire_fraction, real_time=real_time, tally=tally
        )

    def measure(
        self,
        allocation: Allocation,
        cells: NDArray[np.intp],
        pulses: Counts,
        rng: np.random.Generator,
    ) -> Floats:
        return self._noise.draw(self._scene.take(cells), pulses, rng, self._mean)
