"""The simulated radar, and the firing that it shares with a stack of recorded looks."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dwell_api.errors import InputError
from dwell_api.model import (
    Allocation,
    Axis,
    Counts,
    Description,
    Floats,
    Georeference,
    Kind,
    Limits,
    Mask,
    Returns,
)
from dwell_api.rules import block_peaks, check_pulses, count_pulses, fill_blocks
from dwell_api.sensor import Sensor
from dwellctl.imaging.template import check_template
from sim_radar.scenes.interference import Interference
from sim_radar.sensors.conditions import Conditions
from sim_radar.sensors.noise import TARGET_MODELS, Noise, check_seed, stage_generator
from sim_radar.sensors.tally import Tally

if TYPE_CHECKING:
    from dwell_api.sensor_server import SensorServer
    from dwellctl.engine.dwell import DwellFrontEnd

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
        """The lit cells' means, deviations and correlations, as rows; the last two are optional.

        It is given their flat indices and their pulses.
        """

    @cached_property
    def _front_end(self) -> "DwellFrontEnd":
        # It brings in the compiled kernels, which a radar that is only sent pulses never needs.
        from dwellctl.engine.dwell import DwellFrontEnd

        return DwellFrontEnd(self.description)

    def start(self, address: str = "127.0.0.1:0", **options: Any) -> "SensorServer":
        if "dwell" in self.description.kinds:
            self._front_end.warm_up()  # Compiling must not eat into the first stage's deadline.
        return super().start(address, **options)

    def acquire(self, allocation: Allocation) -> Returns:
        asked = allocation.pulses
        if asked is None:
            asked = self._front_end.to_pulses(allocation)
            check_pulses(self.description, asked, allocation.total)
        rng = stage_generator(self._seed, allocation)
        fired = self._fire(allocation, asked, rng)
        cells = np.flatnonzero(fired > 0)
        counts = fired.take(cells)
        rows = self.measure(allocation, cells, counts, rng)
        # Single pulses have no scatter to send.
        names = ("means", "deviations", "correlations")[: 3 if counts.max(initial=0) > 1 else 1]
        grids: dict[str, Any] = {}
        for name, values in zip(names, rows, strict=False):
            grids[name] = np.zeros(fired.shape, np.float32)
            grids[name].reshape(-1)[cells] = values
        if allocation.pulses is None:
            return replace(self._front_end.to_returns(allocation, fired, grids["means"]), **grids)
        return replace(Returns(pulses=None if fired is asked else fired), **grids)

    def _fire(self, allocation: Allocation, asked: Counts, rng: np.random.Generator) -> Counts:
        """The pulses that really go out; `asked` itself if they all do."""
        beam, fired = self.description.limits.beam, asked
        no_data = self.description.no_data
        if no_data is not None and asked[no_data].any():
            fired = asked * ~no_data
        if self._fire_fraction < 1:
            kept = rng.binomial(block_peaks(fired, beam), self._fire_fraction)
            fired = fill_blocks(np.asarray(kept, np.uint32), self.description)
        count = count_pulses(fired, beam)
        self._tally.add(allocation, count, done=False)
        if self._pace_hz:
            start, blocks = monotonic(), block_peaks(fired, beam)
            move = (self.description.limits.beam_move_s or 0) * self._pace_hz
            seconds = (count + move * int(np.count_nonzero(blocks))) / self._pace_hz
            if self.aborted.wait(min(seconds, 1e9)):
                blocks = _first_pulses(blocks, (monotonic() - start) * self._pace_hz, move)
                fired, count = fill_blocks(blocks, self.description), int(blocks.sum(dtype=int))
        self._tally.add(allocation, count, done=True)
        return fired


def _first_pulses(blocks: Counts, elapsed: float, move: float) -> Counts:
    """The pulses fired so far, as the beam sweeps the blocks row by row. Times are in pulses."""
    ends = np.cumsum(blocks + move * (blocks > 0), dtype=np.float64).reshape(blocks.shape)
    return np.clip(np.floor(elapsed - ends + blocks), 0, blocks).astype(np.uint32)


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
        background: Floats | float | None = None,
        models: Mapping[str, Mask] | None = None,
        scatter: bool = True,
        interference: Interference | None = None,
        fire_fraction: float = 1.0,
        real_time: bool = False,
        georeference: Georeference | None = None,
        axes: tuple[Axis, ...] = (),
        name: str = "sim-radar",
        units: str = "scene units",
        tally: str | Path | None = None,
        conditions: Conditions | None = None,
    ) -> None:
        """`scene` holds each cell's mean return, from 0, and NaN where there is no data.

        `background`, one number or a map, is the part of that which is noise or clutter, and so
        Swerling II; the rest is a target's. By default it is the scene's median, or 0 if there is
        receiver noise. `models` marks cells whose targets follow another model than `noise`.
        Without `scatter` it sends the same means, and no deviations or correlations. With
        `interference` it does so too, as a radar that cuts nothing before it averages.
        """
        self._conditions, self._noise = conditions or Conditions(), noise or Noise()
        self._scene = np.ascontiguousarray(self._conditions.seen(scene, check_seed(seed)))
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
        self._others = self._noises(models or {})
        self._scatter, self._interference = scatter and not interference, interference
        self._background = self._find_background(background)
        description = Description(
            shape=self._scene.shape,
            kinds=kinds,
            signed=self._noise.signed or any(noise.signed for noise, _ in self._others),
            name=name,
            units=units,
            limits=limits or Limits(),
            template=template,
            no_data=no_data if no_data.any() else None,
            georeference=georeference,
            axes=axes,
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
        rows = self._draw(self._noise, allocation.stage, cells, pulses, rng)
        for noise, mask in self._others:
            own = np.flatnonzero(mask.take(cells))
            rows[:, own] = self._draw(
                noise, allocation.stage, cells[own], pulses[own], rng.spawn(1)[0]
            )
        if self._interference:
            limits, (row, column) = self.description.limits, divmod(cells, self._scene.shape[-1])
            beams = row // limits.beam[0] * self._scene.shape[-1] + column // limits.beam[1]
            rows[0] += self._interference.draw(pulses, beams, rng)
            rows[0] = rows[0].clip(max=limits.saturation or np.inf)
        return rows

    def _draw(
        self,
        noise: Noise,
        stage: int,
        cells: NDArray[np.intp],
        pulses: Counts,
        rng: np.random.Generator,
    ) -> Floats:
        now = partial(self._conditions.drifted, cells=cells, stage=stage)
        return noise.draw(
            *(now(self._scene), pulses, rng),
            background=now(self._background) if noise.model in TARGET_MODELS else 0.0,
            scene_mean=self._mean,
            saturation=self.description.limits.saturation,
            scatter=self._scatter,
        )[: 3 if self._scatter else 1]

    def _noises(self, models: Mapping[str, Mask]) -> list[tuple[Noise, Mask]]:
        return [
            (replace(self._noise, model=model, level=None), self._as_grid(mask, bool))
            for model, mask in models.items()
        ]

    def _find_background(self, given: Floats | float | None) -> Floats:
        used = {self._noise.model, *(noise.model for noise, _ in self._others)}
        if given is None and (self._noise.receiver or used.isdisjoint(TARGET_MODELS)):
            given = 0.0
        elif given is None:
            given = float(np.nanmedian(self._scene))
            if not np.any(self._scene > given):
                raise InputError("no cell stands over the scene's median: give the --background")
        if not np.all(np.nan_to_num(given) >= 0):
            raise InputError("the background is negative: give powers from 0")
        return self._as_grid(given, np.float64)

    def _as_grid(self, values: Any, dtype: type) -> NDArray[Any]:
        try:
            return np.broadcast_to(np.asarray(values, dtype), self._scene.shape)
        except ValueError:
            shapes = f"{np.shape(values)} and the scene {self._scene.shape}"
            raise InputError(f"a map has the shape {shapes}: give the scene's shape") from None
