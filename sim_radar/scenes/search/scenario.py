"""What a scenario file may say. Each table is a class, and each key a field with its default."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, TypeVar

from dwell_api.errors import InputError
from dwell_api.model import MAX_AXIS_VALUES
from dwellctl.cli.config import plain_keys, read_toml, unknown_key

#: The scenarios that ship with the simulator. The first is the default.
BUILT_IN = (
    "coastal",
    "small-boats",
    "benchmark",
    "falling-clutter",
    "noise",
    "estuary",
    "movers",
    "traffic",
)
FLUCTUATIONS = ("steady", "swerling1", "swerling2", "swerling3", "swerling4")
_MOST_CELLS = 2**24

Span = tuple[float, float]
_Table = TypeVar("_Table")


def _key(default: Any, wanted: str, fits: Callable[[Any], bool]) -> Any:
    return field(default=default, metadata={"wanted": wanted, "fits": fits})


def _is_number(value: Any, low: float, high: float) -> bool:
    return type(value) in (int, float) and low <= value <= high


def _number(default: float | None, low: float, high: float) -> Any:
    wanted = f"a number from {low:g} to {high:g}"
    return _key(default, wanted, lambda value: _is_number(value, low, high))


def _count(default: int | None, high: int) -> Any:
    wanted = f"a whole number from 1 to {high}"
    return _key(default, wanted, lambda value: type(value) is int and 1 <= value <= high)


def _span(low: float, high: float) -> dict[str, Any]:
    def fits(value: Any) -> bool:
        pair = isinstance(value, tuple) and len(value) == 2
        return pair and all(_is_number(end, low, high) for end in value) and value[0] < value[1]

    return {"wanted": f"[first, last], rising, from {low:g} to {high:g}", "fits": fits}


@dataclass(frozen=True, kw_only=True)
class RadarKeys:
    """The table [radar]."""

    frequency_hz: float = _number(9.4e9, 1e6, 1e12)
    peak_power_w: float = _number(2000, 1e-6, 1e9)
    gain_db: float = _number(33, -20, 80)
    bandwidth_hz: float = _number(2e6, 1, 1e11)
    noise_figure_db: float = _number(4, 0, 60)
    loss_db: float = _number(5, -60, 100)
    beamwidth_deg: float | None = _number(None, 0, 360)
    sidelobe_db: float = _number(-26, -200, -6)
    range_resolution_m: float = _number(0, 0, 1e6)
    range_sidelobe_db: float = _number(-30, -200, -6)
    pulse_rate_hz: float = _number(5000, 1e-3, 1e9)
    burst: int | None = _count(None, 10**6)
    beam_move_s: float = _number(0, 0, 1e3)
    doppler_pulses: int | None = _count(None, 1024)


@dataclass(frozen=True, kw_only=True)
class ScanKeys:
    """The table [scan]."""

    range_m: Span = field(default=(1000, 20125), metadata=_span(0.01, 1e9))
    range_bins: int = _count(256, MAX_AXIS_VALUES // 2)
    azimuth_deg: Span = field(default=(-63.5, 63.5), metadata=_span(-360, 360))
    beams: int = _count(128, MAX_AXIS_VALUES // 32)
    cells_per_beam: int = _count(1, 16)
    elevation_deg: Span = field(default=(0, 10), metadata=_span(-90, 90))
    elevations: int = _count(1, 256)
    repeat_s: float | None = _number(None, 1e-3, 1e9)


@dataclass(frozen=True, kw_only=True)
class ExtentKeys:
    """Where a patch of clutter, land or rain lies, and how it moves."""

    range_m: Span | None = field(default=None, metadata=_span(0, 1e9))
    azimuth_deg: Span | None = field(default=None, metadata=_span(-360, 360))
    velocity_mps: float = _number(0, -1e4, 1e4)
    spread_mps: float = _number(0, 0, 1e4)


@dataclass(frozen=True, kw_only=True)
class ClutterKeys(ExtentKeys):
    """A table [[clutter]]."""

    cnr_db: float = _number(30, -100, 100)
    exponent: float = _number(3, 0, 10)


@dataclass(frozen=True, kw_only=True)
class LandKeys(ExtentKeys):
    """A table [[land]]."""

    cnr_db: float = _number(25, -100, 100)
    spread_db: float = _number(8, 0, 20)


@dataclass(frozen=True, kw_only=True)
class RainKeys(ExtentKeys):
    """A table [[rain]]."""

    cnr_db: float = _number(15, -100, 100)


@dataclass(frozen=True, kw_only=True)
class InterferenceKeys:
    """The table [interference]."""

    inr_db: float = _number(25, -100, 100)
    sample_chance: float = _number(0, 0, 1)
    pulse_chance: float = _number(0, 0, 1)


@dataclass(frozen=True, kw_only=True)
class TargetKeys:
    """A table [[target]]."""

    range_m: float | None = _number(None, 0.01, 1e9)
    azimuth_deg: float | None = _number(None, -360, 360)
    elevation_deg: float | None = _number(None, -90, 90)
    velocity_mps: float = _number(0, -1e4, 1e4)
    rcs_m2: float | None = _number(None, 1e-9, 1e9)
    snr_db: float | None = _number(None, -50, 120)
    fluctuation: str | None = _key(
        None, f"one of {', '.join(FLUCTUATIONS)}", lambda value: value in FLUCTUATIONS
    )
    speed_mps: float | None = _number(None, 0, 1e4)
    course_deg: float | None = _number(None, -360, 360)
    turn_deg_s: float = _number(0, -1e3, 1e3)
    wander_mps: float = _number(0, 0, 1e3)
    seconds: Span | None = field(default=None, metadata=_span(0, 1e9))
    file: str | None = _key(None, "a file's name", lambda value: type(value) is str)
    spread_db: float = _number(0, 0, 50)

    @property
    def moves(self) -> bool:
        """Whether it changes with time."""
        return (self.speed_mps, self.seconds, self.file) != (None, None, None)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A scenario file, checked."""

    name: str
    radar: RadarKeys
    scan: ScanKeys
    clutter: tuple[ClutterKeys, ...]
    targets: tuple[TargetKeys, ...]
    land: tuple[LandKeys, ...] = ()
    rain: tuple[RainKeys, ...] = ()
    interference: InterferenceKeys = field(default_factory=InterferenceKeys)

    @property
    def coherent(self) -> bool:
        """Whether it has Doppler or elevation, and so is simulated as I/Q, pulse by pulse."""
        return self.radar.doppler_pulses is not None or self.scan.elevations > 1


def read_scenario(source: str | Path | None = None) -> Scenario:
    """Read a TOML file, or the built-in scenario of that name; with None, the default one.

    Raises:
        InputError: With the file, the key and the fix.
    """
    path = Path(source or BUILT_IN[0])
    if str(path) in BUILT_IN and not (source and path.is_file()):
        path = Path(__file__).with_name(f"{path}.toml")
    elif not path.suffix and not path.exists():
        raise InputError(
            f"there is no scenario {path}: give a file, or one of {', '.join(BUILT_IN)}"
        )
    tables = read_toml(path)
    try:
        scenario = _scenario(path.stem, plain_keys(tables))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    folder = path.absolute().parent
    targets = (replace(t, file=t.file and str(folder / t.file)) for t in scenario.targets)
    return replace(scenario, targets=tuple(targets))


def _scenario(name: str, tables: dict[str, Any]) -> Scenario:
    kinds = {"radar": RadarKeys, "scan": ScanKeys, "clutter": ClutterKeys, "target": TargetKeys}
    kinds |= {"land": LandKeys, "rain": RainKeys, "interference": InterferenceKeys}
    for key in tables.keys() - kinds:
        homes = [f"[{home}]" for home, kind in kinds.items() if hasattr(kind, key)]
        raise InputError(
            f"{key} is outside any table: put it under {' or '.join(homes)}"
            if homes
            else unknown_key(key, kinds)
        )

    def several(key: str, kind: type[_Table]) -> tuple[_Table, ...]:
        given = tables.get(key, [])
        each = given if isinstance(given, list) else [given]
        return tuple(_table(kind, keys, f"{key} {number}") for number, keys in enumerate(each, 1))

    scenario = Scenario(
        name=name,
        radar=_table(RadarKeys, tables.get("radar", {}), "[radar]"),
        scan=_table(ScanKeys, tables.get("scan", {}), "[scan]"),
        clutter=several("clutter", ClutterKeys),
        targets=several("target", TargetKeys),
        land=several("land", LandKeys),
        rain=several("rain", RainKeys),
        interference=_table(InterferenceKeys, tables.get("interference", {}), "[interference]"),
    )
    _check_together(scenario)
    return scenario


def _table(kind: type[_Table], given: Any, where: str) -> _Table:
    if not isinstance(given, dict):
        raise InputError(f"{where} is not one table: give its keys under one heading")
    given = plain_keys(given)
    rules = {each.name: each.metadata for each in fields(kind)}  # type: ignore[arg-type]
    values = {key: tuple(each) if isinstance(each, list) else each for key, each in given.items()}
    for key, value in values.items():
        if key not in rules:
            raise InputError(f"in {where}, {unknown_key(key, rules)}")
        if not rules[key]["fits"](value):
            raise InputError(
                f"in {where}, {key} is {given[key]!r:.40}: give {rules[key]['wanted']}"
            )
    return kind(**values)


def _check_together(scenario: Scenario) -> None:
    scan = scenario.scan
    depth = scan.elevations * (scenario.radar.doppler_pulses or 1)
    if scenario.coherent and scan.cells_per_beam > 1:
        raise InputError("with Doppler or elevation, a beam is one cell wide: drop cells_per_beam")
    if scan.range_bins * scan.beams * scan.cells_per_beam * depth > _MOST_CELLS:
        raise InputError(f"the scan has over {_MOST_CELLS:,} cells: give fewer range_bins or beams")
    if scan.azimuth_deg[1] - scan.azimuth_deg[0] >= 360:
        raise InputError("the scan's last azimuth reaches its first: end it one beam sooner")
    for number, target in enumerate(scenario.targets, 1):
        if (target.rcs_m2 is None) == (target.snr_db is None):
            raise InputError(f"target {number} needs one strength: give either rcs_m2 or snr_db")
        if idle := _idle_keys(target):
            raise InputError(f"target {number} has no use for {idle}")
        if (
            not target.moves
            and target.range_m
            and not scan.range_m[0] <= target.range_m <= scan.range_m[1]
        ):
            raise InputError(
                f"target {number} lies at {target.range_m:g} m, outside the scan: give a range_m "
                f"from {scan.range_m[0]:g} to {scan.range_m[1]:g}"
            )


def _idle_keys(target: TargetKeys) -> str | None:
    """A key that the target's others leave without effect, and the fix."""
    steering, placing = ("course_deg", "turn_deg_s", "wander_mps"), ("range_m", "azimuth_deg")
    for unused, keys, fix in (
        (target.file is not None, (*placing, *steering, "speed_mps", "seconds"), "leave it out"),
        (target.moves, ("velocity_mps",), "give speed_mps and course_deg"),
        (target.speed_mps is None, steering, "add speed_mps"),
        (not target.moves or target.snr_db is None, ("spread_db",), "give a mover's snr_db"),
    ):
        for key in keys if unused else ():
            if getattr(target, key) != getattr(TargetKeys, key):
                return f"{key}: {fix}"
    return None
