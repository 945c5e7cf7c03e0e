"""A search radar simulated as I/Q, pulse by pulse, for Doppler and for elevation."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dwell_api.beam_sensor import BeamSensor
from dwell_api.doppler import LIGHT_M_S, Doppler
from dwell_api.model import Allocation, Axis, Description, Limits, Returns
from dwell_api.rules import count_pulses
from sim_radar.scenes.search.scenario import RadarKeys, TargetKeys
from sim_radar.scenes.search.scene import SearchScene, Source, noise_power
from sim_radar.sensors.moving import SceneClock
from sim_radar.sensors.noise import check_seed, stage_generator
from sim_radar.sensors.tally import Tally

#: What lies under this share of the noise, or of a patch's own power, is left out.
_FAINT, _SLIGHT = 1e-4, 1e-12


class CoherentRadar(BeamSensor):
    """Looks at a coherent scenario's scene. Its Doppler processing is the kit's own.

    Clutter is drawn afresh for each look, as are Swerling II and IV targets; I and III for each
    dwell. Without Doppler a look is one pulse.
    """

    def __init__(
        self,
        scene: SearchScene,
        keys: RadarKeys,
        *,
        seed: int = 0,
        limits: Limits | None = None,
        real_time: bool = False,
        tally: str | Path | None = None,
    ) -> None:
        """The forbidden cells of `limits` are range bins by azimuth."""
        limits, axes = limits or scene.limits, list(scene.axes)
        if (rows := len(scene.elevations)) > 1:
            axes.append(Axis("elevation", "deg", scene.elevations))
            if limits.forbidden is not None:
                limits = replace(limits, forbidden=limits.forbidden[..., None].repeat(rows, 2))
        shape = tuple(len(axis.values) for axis in axes)
        super().__init__(
            Description(shape=shape, axes=tuple(axes), limits=limits, name=scene.name, units="W"),
            doppler=Doppler(keys.doppler_pulses, keys.frequency_hz)
            if keys.doppler_pulses
            else None,
        )
        self._scene, self._noise, self._real_time = scene, noise_power(keys), real_time
        self._seed, self._tally = check_seed(seed), Tally(tally)
        self._rng, self._beam = np.random.default_rng(seed), -1
        seconds = np.arange(keys.doppler_pulses or 1) / (limits.pulse_rate_hz or 1)
        self._radians = 4 * np.pi * keys.frequency_hz / LIGHT_M_S * seconds
        self._clock = SceneClock()
        self._see(scene)

    def acquire(self, allocation: Allocation) -> Returns:
        self._rng, self._beam = stage_generator(self._seed, allocation), -1
        self._tally.add(allocation, allocation.total, done=False)
        time_s = self._clock.advance(allocation, self.description) if self._scene.movers else None
        if time_s is not None:
            self._see(self._scene.at(time_s))
        returns = replace(super().acquire(allocation), time_s=time_s)
        assert returns.pulses is not None
        fired = count_pulses(returns.pulses, self.description.limits.beam)
        self._tally.add(allocation, fired, done=True)
        return returns

    def fire(self, beam: int, pulses: int) -> NDArray[Any]:
        limits, look, rng = self.description.limits, self.description.pulses_per_look, self._rng
        (column, row), bins = divmod(beam, len(self._scene.elevations)), len(self._scene.values)
        looks, moved, self._beam = pulses // look, beam != self._beam, beam
        iq = self._noise**0.5 * self._gaussian(looks, look, bins)
        for source, modes in self._sources:
            power = source.power[:, column] * source.by_elevation[row]
            if power.max() > _FAINT * self._noise:
                iq += np.sqrt(power) * (modes @ self._voltages(source, looks, modes.shape[1]))
        iq = iq.reshape(pulses, bins)
        if jam := self._scene.interference:
            hits = rng.random(iq.shape) < jam.sample_chance
            hits |= rng.random((pulses, 1)) < jam.pulse_chance
            iq[hits] += jam.power**0.5 * self._gaussian(int(hits.sum()))
        if limits.saturation:
            iq /= np.maximum(np.abs(iq) / limits.saturation**0.5, 1)
        seconds = pulses / (limits.pulse_rate_hz or 1) + moved * (limits.beam_move_s or 0)
        if self._real_time:
            self.aborted.wait(min(seconds, 1e9))
        return iq

    def _see(self, scene: SearchScene) -> None:
        self._sources = [(each, _modes(each, self._radians)) for each in scene.sources or ()]

    def _voltages(self, source: Source, looks: int, modes: int) -> NDArray[Any]:
        """Looks x modes x range bins, of unit power. A target's is the same in all its bins."""
        if not isinstance(source.keys, TargetKeys):
            return self._gaussian(looks, modes, len(source.power))
        model, phases = source.keys.fluctuation or "swerling2", self._rng.random((looks, 1, 1))
        shape, draws = 1 + (model[-1] in "34"), looks if model[-1] in "24" else 1
        power = 1 if model == "steady" else self._rng.gamma(shape, 1 / shape, (draws, 1, 1))
        return np.sqrt(power) * np.exp(2j * np.pi * phases)

    def _gaussian(self, *shape: int) -> NDArray[Any]:
        return self._rng.normal(0, 0.5**0.5, (*shape, 2)).view(complex)[..., 0]


def _modes(source: Source, radians: NDArray[Any]) -> NDArray[Any]:
    """Pulses x modes, whose sum with independent weights has the source's Gaussian spectrum.

    `radians` is each pulse's phase at 1 m/s.
    """
    lags = np.subtract.outer(radians, radians) * getattr(source.keys, "spread_mps", 0)
    powers, modes = np.linalg.eigh(np.exp(-np.square(lags) / 2))
    kept = powers > _SLIGHT * powers.max()
    turns = np.exp(-1j * source.keys.velocity_mps * radians)[:, None]
    return turns * modes[:, kept] * np.sqrt(powers[kept])
