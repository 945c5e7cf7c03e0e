"""From a scenario to each cell's mean power, in watts at the receiver."""

import cmath
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dwell_api.errors import InputError
from dwell_api.model import Axis, Floats, Limits, Mask
from sim_radar.scenes.interference import Interference
from sim_radar.scenes.search.paths import Mover, movers_of
from sim_radar.scenes.search.scenario import (
    ExtentKeys,
    RadarKeys,
    RainKeys,
    Scenario,
    TargetKeys,
    read_scenario,
)

_LIGHT_M_S, _BOLTZMANN_J_K, _REFERENCE_K = 299_792_458.0, 1.380649e-23, 290.0
#: The half-power width of sinc^2, and the height of its first sidelobe.
_SINC_WIDTH, _SINC_SIDELOBE = 0.886, 0.0472
#: Unless it is given, the beam is this many times as wide as the cells lie apart.
_OVERLAP = 1.4
#: Targets that are placed at random lie so many beams apart, if there is room.
_BEAMS_APART = 3
#: Rain fades over this many range bins and columns, as the deviations of a Gaussian blur.
_RAIN_EDGE = (4, 1)


@dataclass(frozen=True, kw_only=True)
class Target:
    """A true target, for scoring only.

    Attributes:
        row: The range bin nearest to it.
        column: The column nearest to it.
        snr_db: Its power in that cell over the cell's noise and clutter, for one pulse.
        nominal_db: The SNR that the scenario gives it, or else `snr_db`.
    """

    row: int
    column: int
    snr_db: float
    nominal_db: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Source:
    """A target or a patch of clutter, as a coherent radar meets it.

    Attributes:
        power: Its mean power in watts, as range bins by azimuth.
        by_elevation: The share of that in each row of beams.
        keys: What the scenario says of it.
    """

    power: Floats
    by_elevation: Floats
    keys: TargetKeys | ExtentKeys


@dataclass(frozen=True, kw_only=True, eq=False)
class SearchScene:
    """What a search radar looks at. Grids are range bins by azimuth, in watts.

    Attributes:
        name: The scenario's.
        values: Each cell's mean power.
        background: The part of it that is noise and clutter.
        models: For each fluctuation model that a target names, the cells that follow it.
        axes: Range and azimuth.
        limits: The beam, and the radar's timing.
        targets: In the scenario's order.
        interference: Other radars, if there are any.
        elevations: The angle of each row of beams, in degrees.
        sources: For a coherent scenario, all that returns an echo.
        scenario: What it was made from.
        still: The targets that never move, each with its place.
        movers: The others. `targets` ends with those that are in view.
    """

    name: str
    values: Floats
    background: Floats
    models: dict[str, Mask]
    axes: tuple[Axis, Axis]
    limits: Limits
    targets: tuple[Target, ...]
    interference: Interference | None = None
    elevations: tuple[float, ...] = (0.0,)
    sources: tuple[Source, ...] | None = None
    scenario: Scenario
    still: tuple[TargetKeys, ...]
    movers: tuple[Mover, ...]

    def in_view(self, time_s: float) -> dict[int, TargetKeys]:
        """Each target's place and motion at this time, by its number among `still` and `movers`."""
        scan, seen = self.scenario.scan, dict(enumerate(self.still))
        (near, far), (left, right) = scan.range_m, scan.azimuth_deg
        half = (right - left) / max(len(self.axes[1].values) - 1, 1) / 2 or 180
        for number, mover in enumerate(self.movers, len(seen)):
            place, velocity = mover.at(time_s % (scan.repeat_s or math.inf)) or (0j, 0j)
            azimuth = (math.degrees(cmath.phase(place)) - left + half) % 360 + left - half
            if near <= abs(place) <= far and azimuth <= right + half + 1e-6:
                seen[number] = replace(
                    mover.keys,
                    range_m=abs(place),
                    azimuth_deg=azimuth,
                    velocity_mps=(velocity * abs(place) / place).real,
                    speed_mps=abs(velocity),
                )
        return seen

    def snr_db(self, keys: TargetKeys) -> float:
        """The SNR that the scenario gives a target in view; or else its echo's over the noise."""
        if keys.rcs_m2 is None:
            return keys.snr_db or 0.0
        radar = self.scenario.radar
        return 10 * math.log10(
            echo_power(radar, keys.rcs_m2, keys.range_m or 1) / noise_power(radar)
        )

    def at(self, time_s: float) -> "SearchScene":
        """The scene at this time."""
        radar, background = self.scenario.radar, self.background
        ranges, azimuths = (np.asarray(axis.values) for axis in self.axes)
        sources = [each for each in self.sources or () if not isinstance(each.keys, TargetKeys)]
        echoes: dict[str | None, Floats] = {}
        targets = []
        for keys in self.in_view(time_s).values():
            range_m, azimuth = keys.range_m or 0.0, keys.azimuth_deg or 0.0
            off_range, off_axis = ranges - range_m, (azimuths - azimuth + 180) % 360 - 180
            row, column = int(np.abs(off_range).argmin()), int(np.abs(off_axis).argmin())
            echo = _peak_power(keys, radar, range_m, background[row, column]) * np.outer(
                _response(off_range, radar.range_resolution_m, radar.range_sidelobe_db, ways=1),
                _response(off_axis, _beamwidth(radar, azimuths), radar.sidelobe_db, ways=2),
            )
            echoes[keys.fluctuation] = echoes.get(keys.fluctuation, 0) + echo
            if self.sources is not None:
                sources.append(_source(echo, keys, radar, np.array(self.elevations)))
            snr_db = 10 * math.log10(max(echo[row, column] / background[row, column], 1e-30))
            nominal_db = snr_db if keys.snr_db is None else keys.snr_db
            targets.append(Target(row=row, column=column, snr_db=snr_db, nominal_db=nominal_db))
        return replace(
            self,
            values=sum(echoes.values(), background),
            models=_models(echoes, background),
            targets=tuple(targets),
            sources=None if self.sources is None else tuple(sources),
        )

    def radar_arguments(self) -> dict[str, Any]:
        """The keyword arguments that make a `SimulatedRadar` of it."""
        if self.sources is not None:
            raise InputError(
                f"{self.name} has Doppler or elevation, which this does not score: serve it with "
                "'sim-radar serve --search', or see 'sim-radar demo --doppler'"
            )
        names = ("background", "models", "axes", "limits", "interference")
        return {"scene": self.values} | {name: getattr(self, name) for name in names}


def load_scenario(source: str | Path | None = None, seed: int = 0) -> SearchScene:
    """The scene of a TOML file or a built-in scenario. `seed` places targets that have no place."""
    return build_scene(read_scenario(source), np.random.default_rng(seed))


def build_scene(scenario: Scenario, rng: np.random.Generator) -> SearchScene:
    """Work out a scenario's scene at time 0, placing at random the targets that it does not."""
    radar, scan = scenario.radar, scenario.scan
    ranges = np.linspace(*scan.range_m, scan.range_bins)
    azimuths = np.linspace(*scan.azimuth_deg, scan.beams * scan.cells_per_beam)
    patches, noise = _clutter_over_noise(scenario, ranges, azimuths, rng), noise_power(radar)
    background = noise * (
        1 + sum((cnr for cnr, _ in patches), np.zeros((len(ranges), len(azimuths))))
    )
    rows, still, movers = np.linspace(*scan.elevation_deg, scan.elevations), [], []
    places = _random_cells(len(scenario.targets), background.shape, scan.cells_per_beam, rng)
    for keys, (row, column) in zip(scenario.targets, places, strict=True):
        range_m = keys.range_m or float(ranges[row])
        azimuth = float(azimuths[column]) if keys.azimuth_deg is None else keys.azimuth_deg
        if keys.moves:
            movers += movers_of(keys, range_m, azimuth, rng)
        else:
            still.append(replace(keys, range_m=range_m, azimuth_deg=azimuth))
    clutter = (_source(noise * cnr, keys, radar, rows) for cnr, keys in patches)
    return SearchScene(
        name=scenario.name,
        values=background,
        background=background,
        models={},
        axes=(Axis("range", "m", ranges), Axis("azimuth", "deg", azimuths)),
        limits=Limits(
            beam=(scan.range_bins, scan.cells_per_beam),
            pulse_rate_hz=float(radar.pulse_rate_hz),
            burst=radar.burst,
            beam_move_s=float(radar.beam_move_s) or None,
        ),
        targets=(),
        interference=_interference(scenario),
        elevations=tuple(rows.tolist()),
        sources=tuple(clutter) if scenario.coherent else None,
        scenario=scenario,
        still=tuple(still),
        movers=tuple(movers),
    ).at(0.0)


def _source(power: Floats, keys: TargetKeys | ExtentKeys, radar: RadarKeys, rows: Floats) -> Source:
    """Rain fills every row of beams. All else lies in the lowest, unless it says otherwise."""
    at = getattr(keys, "elevation_deg", None)
    offsets = rows - (rows[0] if at is None else at)
    gains = _response(offsets, _beamwidth(radar, rows), radar.sidelobe_db, ways=2)
    even = isinstance(keys, RainKeys) or len(rows) == 1
    return Source(power=power, by_elevation=np.ones(len(rows)) if even else gains, keys=keys)


def _beamwidth(radar: RadarKeys, angles: Floats) -> float:
    spacing = float(np.ptp(angles)) / max(len(angles) - 1, 1)
    return _OVERLAP * spacing if radar.beamwidth_deg is None else radar.beamwidth_deg


def noise_power(radar: RadarKeys) -> float:
    """Thermal noise, k T B F."""
    return _BOLTZMANN_J_K * _REFERENCE_K * radar.bandwidth_hz * _linear(radar.noise_figure_db)


def echo_power(radar: RadarKeys, rcs_m2: float, range_m: float) -> float:
    """The radar equation, P G^2 lambda^2 sigma / ((4 pi)^3 R^4 L)."""
    wavelength = _LIGHT_M_S / radar.frequency_hz
    sent = radar.peak_power_w * _linear(2 * radar.gain_db - radar.loss_db)
    return sent * wavelength**2 * rcs_m2 / ((4 * math.pi) ** 3 * range_m**4)


def _models(echoes: dict[str | None, Floats], background: Floats) -> dict[str, Mask]:
    """A cell follows the model of its strongest echo, unless that is lost in the background."""
    if not any(echoes):
        return {}
    strongest = np.argmax([background / 100, *echoes.values()], 0)
    return {model: strongest == index for index, model in enumerate(echoes, 1) if model}


def _peak_power(target: TargetKeys, radar: RadarKeys, range_m: float, background: float) -> float:
    if target.rcs_m2 is None:
        return background * _linear(target.snr_db or 0)
    return echo_power(radar, target.rcs_m2, range_m)


def _response(offsets: Floats, width: float, sidelobe_db: float, ways: int) -> Floats:
    """sinc^2 of this half-power `width`, passed once or twice, with its sidelobes scaled.

    With no width, all of the power is in the nearest cell.
    """
    if width == 0:
        return np.eye(1, len(offsets), int(np.abs(offsets).argmin())).ravel()
    nulls = _SINC_WIDTH * offsets / width
    scale = np.where(np.abs(nulls) < 1, 1, _linear(sidelobe_db) / _SINC_SIDELOBE**ways)
    return np.asarray(scale * np.sinc(nulls) ** (2 * ways))


def _clutter_over_noise(
    scenario: Scenario, ranges: Floats, azimuths: Floats, rng: np.random.Generator
) -> list[tuple[Floats, ExtentKeys]]:
    def inside(extent: ExtentKeys) -> Floats:
        near, far = extent.range_m or (0, math.inf)
        left, right = extent.azimuth_deg or (0, 360)
        sector = (azimuths - left) % 360 <= right - left
        return np.outer((near <= ranges) & (ranges <= far), sector).astype(float)

    patches: list[tuple[Floats, ExtentKeys]] = []
    for clutter in scenario.clutter:
        fall = (max((clutter.range_m or (0,))[0], ranges[0]) / ranges) ** clutter.exponent
        patches.append((inside(clutter) * (_linear(clutter.cnr_db) * fall[:, None]), clutter))
    for land in scenario.land:
        decibels = rng.normal(land.cnr_db, land.spread_db, (len(ranges), len(azimuths)))
        patches.append((inside(land) * 10 ** (decibels / 10), land))
    for rain in scenario.rain:
        from scipy.ndimage import gaussian_filter

        patches.append((_linear(rain.cnr_db) * gaussian_filter(inside(rain), _RAIN_EDGE), rain))
    return patches


def _interference(scenario: Scenario) -> Interference | None:
    keys = scenario.interference
    if not (keys.sample_chance or keys.pulse_chance):
        return None
    power = noise_power(scenario.radar) * _linear(keys.inr_db)
    return Interference(power, keys.sample_chance, keys.pulse_chance)


def _random_cells(
    count: int, shape: tuple[int, ...], cells_per_beam: int, rng: np.random.Generator
) -> list[tuple[int, int]]:
    """Cells clear of the scan's outer thirty-second, each in a beam of its own if it can be."""
    bins, beams = shape[0], shape[1] // cells_per_beam
    slots = np.arange(beams // 32, beams - beams // 32, _BEAMS_APART)
    slots = slots if len(slots) >= count else np.arange(beams)
    rows = rng.integers(bins // 32, bins - bins // 32, count)
    columns = rng.choice(slots, count, replace=count > len(slots)) * cells_per_beam
    columns += rng.integers(cells_per_beam, size=count)
    return list(zip(rows.tolist(), columns.tolist(), strict=True))


def _linear(decibels: float) -> float:
    return 10 ** (decibels / 10)
