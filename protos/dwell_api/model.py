"""What a sensor and the controller tell each other, as plain objects that need no gRPC.

"Grid-shaped" means an array with `Description.shape`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from dwell_api.errors import InputError

Kind = Literal["dwell", "pulses"]
AxisKind = Literal["range", "azimuth", "elevation", "velocity"]
Floats = NDArray[np.floating[Any]]
Counts = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

MAX_CELLS = 2**27
MAX_AXES = 4
MAX_STAGES = 256
MAX_PULSES_PER_CELL = 2**31 - 1
#: The axes travel in one message.
MAX_AXIS_VALUES = 2**17


def _limit(label: str, kind: type) -> Any:
    """Declare a limit that is one number. Its field in sensor.proto has the same name."""
    return field(default=None, metadata={"label": label, "kind": kind})


@dataclass(frozen=True, kw_only=True, eq=False)
class Limits:
    """What a radar can't do. None means no limit.

    Attributes:
        cell_pulses_per_stage: The most pulses on one cell in one stage.
        cell_pulses_per_run: The most pulses on one cell in a whole run.
        pulses_per_stage: The most pulses in one stage.
        forbidden: Grid-shaped; true where a pulse must never fall.
        beam: Rows and columns of the block that one pulse lights. Blocks tile the grid from its
            top left corner. All cells of a block that have data get the same count, and the
            budget counts each pulse once. A block with a forbidden cell is never lit. On a grid
            of more than two axes, leave it out: a pulse lights all ranges and velocities.
        pulse_rate_hz: Pulses a second.
        burst: The pulses of one burst. Every count is then a multiple of it.
        beam_move_s: Seconds to move the beam, paid once a stage for each block that is lit. It
            needs `pulse_rate_hz`.
        saturation: The power at which the receiver clips a pulse, in the sensor's unit.
    """

    cell_pulses_per_stage: int | None = _limit("pulses per cell per stage", int)
    cell_pulses_per_run: int | None = _limit("pulses per cell per run", int)
    pulses_per_stage: int | None = _limit("pulses per stage", int)
    forbidden: Mask | None = None
    beam: tuple[int, ...] = (1, 1)
    pulse_rate_hz: float | None = _limit("pulse rate", float)
    burst: int | None = _limit("burst", int)
    beam_move_s: float | None = _limit("time to move the beam", float)
    saturation: float | None = _limit("saturation level", float)


#: Each limit that is one number: its label for people, and whether it is an int or a float.
NUMBER_LIMITS = {each.name: each.metadata for each in fields(Limits) if each.metadata}


@dataclass(frozen=True)
class Axis:
    """What one dimension of the grid measures, as in `Axis("range", "m", ranges)`.

    Attributes:
        name: Such as "range" or "azimuth".
        unit: Such as "m" or "deg"; may be empty.
        values: The centre of each row or column, in that unit.
        kind: "range", "azimuth", "elevation" or "velocity". By default the name, if it is one of
            these in any case; else None.
    """

    name: str
    unit: str
    values: Sequence[float] | NDArray[Any]
    kind: AxisKind | None = None

    def __post_init__(self) -> None:
        kinds, name = get_args(AxisKind), str(self.name).strip().lower()
        if self.kind not in (None, *kinds):
            raise InputError(f"an axis's kind is {self.kind!r}: give one of {', '.join(kinds)}")
        object.__setattr__(self, "kind", self.kind or (name if name in kinds else None))
        try:
            values = tuple(np.asarray(self.values, np.float64).ravel().tolist())
        except (TypeError, ValueError):
            raise InputError(f"the axis {self.name!r} has no numbers: give one a cell") from None
        object.__setattr__(self, "values", values)


@dataclass(frozen=True, kw_only=True)
class Priors:
    """The Gaussian model of a cell, in the units of the sensor's observations.

    Attributes:
        mean: A target's mean amplitude above the background (mu_0).
        variance: The variance of target amplitudes (sigma_0^2).
        noise_variance: The variance of an observation at unit effort (sigma^2).
        background: The mean observation of an empty cell.
        sparsity: The chance that a cell holds a target (p_0), if known.
    """

    mean: float
    variance: float
    noise_variance: float
    background: float = 0.0
    sparsity: float | None = None


@dataclass(frozen=True, kw_only=True)
class Georeference:
    """Where the grid lies on the Earth: the values of the GeoTIFF tags, in tag order.

    They are ModelPixelScale, ModelTiepoint, ModelTransformation, GeoKeyDirectory,
    GeoDoubleParams and GeoAsciiParams. An absent tag is empty.
    """

    pixel_scale: tuple[float, ...] = ()
    tiepoints: tuple[float, ...] = ()
    transformation: tuple[float, ...] = ()
    geo_keys: tuple[int, ...] = ()
    geo_doubles: tuple[float, ...] = ()
    geo_ascii: str = ""


@dataclass(frozen=True, kw_only=True)
class Site:
    """Where a radar stands, on WGS 84.

    Attributes:
        latitude_deg: From -90 to 90; north is positive.
        longitude_deg: From -180 to 180; east is positive.
        height_m: The antenna's height over the ellipsoid.
        heading_deg: The true bearing of azimuth 0. Azimuth runs clockwise.
    """

    latitude_deg: float
    longitude_deg: float
    height_m: float = 0.0
    heading_deg: float = 0.0

    def __post_init__(self) -> None:
        for (name, value), most in zip(vars(self).items(), (90, 180, 1e6, 360), strict=True):
            if not (isinstance(value, Real) and math.fabs(value) <= most):
                raise InputError(f"the site's {name} is {value!r}: give -{most:.0f} to {most:.0f}")
            object.__setattr__(self, name, float(value))


@dataclass(frozen=True, kw_only=True, eq=False)
class Description:
    """What a sensor is and what it takes.

    Attributes:
        shape: (rows, columns), or (cells,) for a line. A search radar's may have up to four axes,
            in any order: range, velocity, azimuth and elevation.
        kinds: The kinds of allocation that it takes.
        radar: Whether it fires whole pulses. False for a sensor that spends real effort and
            takes dwell alone, such as the paper's Gaussian sensor.
        signed: Whether its returns may be negative.
        name: A label for people.
        units: The unit of its returns, for people.
        limits: What it can't do.
        template: A target's look, 2-D and non-negative, in any unit.
        no_data: Grid-shaped; true where there is nothing to measure.
        priors: Its Gaussian model, if known before the first stage.
        georeference: Where the grid lies.
        axes: One `Axis` for each dimension of `shape`; up to two may have none.
        sidelobe_db: How far the highest sidelobe lies under its target's peak, as 13 or -13.
        pulses_per_look: The pulses that give one independent look at a cell, such as a coherent
            interval. Counts, limits and times are in pulses; error bars count looks.
        site: Where it stands.
    """

    shape: tuple[int, ...]
    kinds: tuple[Kind, ...] = ("pulses",)
    radar: bool = True
    signed: bool = False
    name: str = ""
    units: str = ""
    limits: Limits = field(default_factory=Limits)
    template: Floats | None = None
    no_data: Mask | None = None
    priors: Priors | None = None
    georeference: Georeference | None = None
    axes: tuple[Axis, ...] = ()
    sidelobe_db: float | None = None
    pulses_per_look: int = 1
    site: Site | None = None

    def __post_init__(self) -> None:
        axes = self.axes if isinstance(self.axes, tuple | list) else ()
        lit = [getattr(axis, "kind", None) in ("range", "velocity") for axis in axes]
        if len(lit) > 2 or (lit == [True, True] and self.pulses_per_look != 1):
            beam = tuple(size if on else 1 for size, on in zip(self.shape, lit, strict=False))
            object.__setattr__(self, "limits", replace(self.limits, beam=beam))


@dataclass(frozen=True, kw_only=True, eq=False)
class Allocation:
    """One stage's orders. Exactly one of `pulses` and `effort` is set.

    Attributes:
        run_id: With `stage`, the stage's name.
        stage: The stage's number, from 1.
        total: What the stage may spend: whole pulses for a radar, else effort.
        pulses: Grid-shaped whole pulses to fire.
        effort: Grid-shaped real effort (lambda), for a dwell sensor.
        floor: For a dwell radar, the fewest pulses that each cell gets in this stage. It carries
            what is still owed of the run's floor. None means 0.
        ceiling: For a dwell radar, the most pulses that each cell may get in this stage, given
            the sensor's limits and what earlier stages fired. None means no limit.
        dither_seed: For a dwell radar, the seed of its rounding.
        sparsity: If set, a dwell sensor should estimate priors, taking this share of the cells
            to be targets.
        pulse_interval_s: Seconds a pulse, if the sensor declared its rate.
        raw: Whether the sensor must cut no interference, as for a recording.
    """

    run_id: str
    stage: int
    total: float
    pulses: Counts | None = None
    effort: Floats | None = None
    floor: Counts | None = None
    ceiling: Counts | None = None
    dither_seed: int = 0
    sparsity: float | None = None
    pulse_interval_s: float | None = None
    raw: bool = False

    @property
    def kind(self) -> Kind:
        """Which kind of allocation this is."""
        return "dwell" if self.pulses is None else "pulses"

    @property
    def dwell_s(self) -> Floats | None:
        """Seconds on each cell, if the sensor declared its pulse rate."""
        amount = self.effort if self.pulses is None else self.pulses
        if amount is None or self.pulse_interval_s is None:
            return None
        return np.asarray(amount * self.pulse_interval_s, np.float64)


@dataclass(frozen=True, kw_only=True, eq=False)
class Returns:
    """One stage's measurements. All arrays are grid-shaped and finite.

    Attributes:
        means: From a radar, the mean return of each cell's pulses; 0 where none fell.
        pulses: From a radar, the pulses really fired. Under pulses, None means "as asked".
        observations: From a dwell sensor, the (filtered) observation of each cell (y), with the
            background left in; 0 where there is none.
        effort: From a dwell sensor, the effort really behind each observation; 0 marks no
            observation. None means "as asked".
        priors: From a dwell sensor, its estimates, when the allocation asks for them.
        deviations: From a radar, optionally, the sample standard deviation (over n - 1) of the
            powers of each cell's pulses; 0 where fewer than two fell.
        correlations: With `deviations`, optionally, the lag-1 autocorrelation of those powers,
            from -1 to 1: the sum of the products of successive departures from their mean, over
            the sum of the squared departures; 0 where that is 0.
        cut_samples: How many stray samples a radar left out of its means.
        cut_pulses: How many jammed pulses it left out. `pulses` still counts them.
        fault: What the raw pulses show to be wrong with the receiver, if anything: what was seen,
            a colon, and what to do. The run then warns, and trusts none of its errors.
        time_s: When the stage ended, on the sensor's own clock, which may start anywhere.
    """

    means: Floats | None = None
    pulses: Counts | None = None
    observations: Floats | None = None
    effort: Floats | None = None
    priors: Priors | None = None
    deviations: Floats | None = None
    correlations: Floats | None = None
    cut_samples: int = 0
    cut_pulses: int = 0
    fault: str = ""
    time_s: float | None = None
