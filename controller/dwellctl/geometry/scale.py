"""One axis of the grid as a scale: whether it closes a circle, and what lies between its cells."""

import math

import numpy as np

from dwell_api.model import Axis

_SPELLINGS = {
    "metres": {
        "m metre metres meter meters": 1.0,
        "km kilometre kilometres kilometer kilometers": 1e3,
        "cm": 1e-2,
        "mm": 1e-3,
        "ft foot feet": 0.3048,
        "yd yard yards": 0.9144,
        "mi mile miles": 1609.344,
        "nmi nm": 1852.0,  # No radar measures range in nanometres.
    },
    "degrees": {
        "deg degs degree degrees \N{DEGREE SIGN} \N{MASCULINE ORDINAL INDICATOR}": 1.0,
        "rad rads radian radians": math.degrees(1),
        "mrad": math.degrees(1e-3),
    },
    "metres a second": {
        "m/s mps m/sec ms-1": 1.0,
        "km/h kmh kph": 1 / 3.6,
        "kn kt kts knot knots": 1852 / 3600,
        "mph": 0.44704,
    },
}
_METRES, _DEGREES, _SPEEDS = (
    {unit: size for units, size in table.items() for unit in units.split()}
    for table in _SPELLINGS.values()
)
#: What a target's place on each kind of axis is called, and the units that it is known in.
_PLACES = {
    "range": ("range_m", _METRES),
    "azimuth": ("azimuth_deg", _DEGREES),
    "elevation": ("elevation_deg", _DEGREES),
    "velocity": ("velocity_mps", _SPEEDS),
}
#: A circle's ends are neighbours if their gap is nearer one of its steps than two.
_WIDEST_SEAM = 1.5
#: A step this many times those beside it is a gap between two sectors, which no target spans.
_BREAK = 4


class Scale:
    """The values of an axis, as a function of a fractional cell.

    A velocity that `folds` is a circle too, as Doppler makes it.

    Attributes:
        kind: What the axis measures, if it says.
        metres: The length of its unit; None if that is no known length.
        degrees: The angle of its unit; None if that is no known angle.
        place: The name of a place on it, such as `range_m`, and its unit in that; None if unknown.
        wraps: Whether its last cell lies beside its first.
        sectors: For each cell of an angle, the number of its unbroken run of beams.
        zero: The cell that holds the value 0, if any.
    """

    def __init__(self, axis: Axis, *, folds: bool = False) -> None:
        unit = axis.unit.strip().lower()
        self.kind, self.metres, self.degrees = axis.kind, _METRES.get(unit), _DEGREES.get(unit)
        name, sizes_of = _PLACES.get(axis.kind or "", ("", {}))
        self.place = (name, sizes_of[unit]) if unit in sizes_of else None
        values = np.asarray(axis.values)
        # An azimuth with no unit closes a circle only if it is in degrees.
        degrees = self.degrees or (1.0 if axis.kind == "azimuth" and not unit else None)
        self._cells, self._values, self.wraps = np.arange(len(values)), values, False
        self.sectors = np.zeros(len(values), int)
        self._turn: tuple[float, float] | None = None
        low, high, nearest = values.min(), values.max(), int(np.abs(values).argmin())
        step = (high - low) / max(len(values) - 1, 1)
        self.zero = nearest if abs(values[nearest]) <= 0.51 * step else None
        folded = step * len(values) * (folds and axis.kind == "velocity")
        if not (turn := 360 / degrees if degrees else folded) or len(values) < 2:
            return
        self._values = np.unwrap(values, period=turn)
        # Positions keep the axis's own habit: 0 to 360, -180 to 180, or a turn from its least.
        habits = (start for start in (0, -turn / 2, low) if start <= low and high <= start + turn)
        if (start := next(habits, None)) is not None:
            self._turn = start, turn
        steps = np.diff(self._values)
        if not ((steps > 0).all() or (steps < 0).all()):
            return
        sizes, beside = np.abs(steps), np.pad(np.abs(steps), 1, "reflect")
        breaks = sizes > _BREAK * np.maximum(beside[:-2], beside[2:])
        seam, widest = turn - sizes.sum(), sizes[~breaks].max()
        self.wraps = bool(-widest / 2 < seam <= _WIDEST_SEAM * widest)
        self.sectors = np.r_[0, np.cumsum(breaks)] % (breaks.sum() + (not self.wraps) or 1)
        if self.wraps:
            lap = math.copysign(turn, steps[0])
            self._cells = np.arange(-1, len(values) + 1)
            self._values = np.r_[self._values[-1] - lap, self._values, self._values[0] + lap]

    def at(self, cell: float) -> float:
        """The value at a fractional cell, which may lie across the seam of a circle."""
        value = float(np.interp(cell, self._cells, self._values))
        if self._turn is None:
            return value
        start, turn = self._turn
        return value if start <= value < start + turn else float((value - start) % turn + start)
