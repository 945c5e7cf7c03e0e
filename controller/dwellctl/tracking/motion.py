"""How targets move: straight in metres where the axes allow, and else straight in cells."""

import math
from collections import deque
from statistics import median
from typing import Any

import numpy as np

from dwell_api.model import Floats
from dwellctl.geometry.geometry import Geometry

#: The share of its time that a target spends steady, wandering and turning hard.
MODES = np.array([0.6, 0.3, 0.1])
#: The chance in each frame that its mode is drawn afresh.
_SWITCH = 0.05
#: The change of velocity in a frame, over the speed that each mode expects.
_AGILITY = np.array([0.035, 0.1, 0.3])
#: How far a Doppler line wanders by itself in each mode, in cells a frame.
_WANDER = np.array([0.05, 0.2, 0.7])
#: Speeds in cells a frame. The steady mode expects at most the first, and the last mode at least
#: that, whatever the clock says. Past the second, gates hold more noise than any target outshines.
_SLOW, FASTEST = 0.5, 12.0
#: With no limit given, targets are subsonic, within these bounds in cells a frame.
_SOUND_MPS, _UNKNOWN = 340.0, (2.0, 6.0)
_NAMES = {"range": "range_m", "azimuth": "azimuth_deg", "elevation": "elevation_deg"}


class Motion:
    """A target's state: its cell on each of `axes`, then its velocity along each but Doppler's.

    Velocity is in range cells a second, and points along range, azimuth and elevation where the
    target now is. So a state is exactly what the radar measures, however long and thin its cells.

    Attributes:
        axes: The grid's axes that are longer than a cell.
        size: The length of a state.
        frame_s: The usual time of a frame; 1 if range is not in metres.
    """

    def __init__(self, geometry: Geometry, max_speed_mps: float | None) -> None:
        self._geometry, self._limit = geometry, max_speed_mps
        self.axes = [a for a, n in enumerate(geometry.shape) if n > 1 or a == geometry.range_axis]
        doppler = geometry.axis_of("velocity") if len(self.axes) > 1 else None
        self._doppler = self.axes.index(doppler) if doppler in self.axes else None
        self._moving = [k for k in range(len(self.axes)) if k != self._doppler]
        self.size, self.frame_s = len(self.axes) + len(self._moving), 1.0
        self._steps: deque[float] = deque(maxlen=16)
        # For each kind of axis in known units: its place in a state, its values, and their slopes.
        self._scales: dict[str, tuple[int, Floats, Floats]] = {}
        for kind, name in (_NAMES | {"velocity": "velocity_mps"}).items():
            if (kind == "range" or "range" in self._scales) and (scale := self._scale(kind, name)):
                self._scales[kind] = scale
        ranges = self._scales.get("range")
        self._cell_m = float(np.median(np.abs(ranges[2]))) if ranges else 0.0
        kinds = [kind for kind in _NAMES if kind in self._scales]
        self._spatial = [list(_NAMES).index(kind) for kind in kinds]
        self._rates = [len(self.axes) + self._moving.index(self._scales[k][0]) for k in kinds]

    def tick(self, seconds: float) -> float:
        """Note a frame's length, and give it in the unit of `frame_s`."""
        if not self._cell_m:
            return 1.0
        self._steps.append(seconds)
        self.frame_s = median(self._steps)  # A gap or a lost frame says little of the usual time.
        return seconds

    def fastest(self) -> float:
        """The greatest speed, in cells a frame."""
        cells = (self._limit or _SOUND_MPS) * self.frame_s / (self._cell_m or math.inf)
        return cells if self._limit and self._cell_m else float(np.clip(cells, *_UNKNOWN))

    def start(self, cells: Floats, variances: Floats) -> tuple[Floats, Floats]:
        """The states and covariances, in each mode, of targets first seen at these cells."""
        count, modes = len(self.axes), len(MODES)
        states = np.zeros((len(cells), modes, self.size))
        states[..., :count] = cells[:, None]
        spreads = np.zeros((modes, self.size))
        spreads[:, :count], spreads[:, count:] = variances, self._speeds()[:, None] ** 2
        if "velocity" in self._scales:  # One mode trusts Doppler. To the others it may be folded.
            rate, slope = self._at("velocity", states[:, 0])
            states[:, 0, self._rates[0]] = rate / self._cell_m
            spreads[0, self._rates[0]] = (np.abs(slope).max(initial=0) / self._cell_m) ** 2
        return states, np.zeros((len(cells), 1, 1, 1)) + spreads[..., None] * np.eye(self.size)

    def predict(self, tracks: Any, seconds: float) -> None:
        """Mix each track's modes, and move them on (the IMM filter of Blom and Bar-Shalom)."""
        frames, count = seconds / self.frame_s, len(self.axes)
        stay = (1 - _SWITCH) ** frames
        mixing = tracks["modes"][:, None] * (stay * np.eye(3) + (1 - stay) * MODES[:, None])
        tracks["modes"] = mixing.sum(2)
        mixing /= tracks["modes"][..., None]
        states = mixing @ tracks["states"]
        apart = tracks["states"][:, None] - states[:, :, None]
        spreads = (apart * mixing[..., None]).swapaxes(2, 3) @ apart
        spreads += (mixing @ tracks["spreads"].reshape(-1, 3, self.size**2)).reshape(spreads.shape)
        nudges = 1e-5 * np.r_[np.ones(count), np.ones(self.size - count) / self.frame_s]
        moved = self.step(states[:, :, None] + np.vstack([0 * nudges, np.diag(nudges)]), seconds)
        slopes = (moved[:, :, 1:] - moved[:, :, :1]).swapaxes(2, 3) / nudges
        # A change of velocity comes on average half way through the frame.
        kicks = slopes[..., count:] * np.r_[[0.5] * count, [1] * (self.size - count)][:, None]
        sizes = _AGILITY * self._speeds()
        if "velocity" in self._scales:
            slope = self._at("velocity", states)[1] / self._cell_m
            kicks[..., self._doppler, self._rates[0] - count] = 1 / slope
            sizes[:2] = np.minimum(sizes, 4 * _WANDER * np.abs(slope).max(initial=0))[:2]
        spreads = slopes @ spreads @ slopes.swapaxes(2, 3)
        spreads += kicks @ kicks.swapaxes(2, 3) * (frames * sizes**2)[:, None, None]
        if self._doppler is not None:
            spreads[..., self._doppler, self._doppler] += frames * _WANDER**2
        tracks["states"], tracks["spreads"] = moved[:, :, 0], spreads

    def step(self, states: Floats, seconds: float) -> Floats:
        """Where states will be if they go straight on."""
        after = states.copy()
        after[..., self._moving] += seconds * states[..., len(self.axes) :]
        if not self._cell_m:
            return after
        metres = np.maximum(self._at("range", states)[0], 1e-3 * self._cell_m)
        tilt = self._at("elevation", states)[0]
        velocity = np.zeros((3, *metres.shape))
        velocity[self._spatial] = np.moveaxis(states[..., self._rates], -1, 0) * self._cell_m
        away, across, up = velocity
        away, up = _turned(away, up, -tilt)
        x, y = metres * np.cos(tilt) + away * seconds, across * seconds
        ground, height = np.hypot(x, y), metres * np.sin(tilt) + up * seconds
        turn, rise = np.arctan2(y, x), np.arctan2(height, ground)
        away, across = _turned(away, across, turn)
        away, up = _turned(away, up, rise)
        changes = np.hypot(ground, height) - metres, turn, rise - tilt, away - velocity[0]
        for kind, change in zip((*_NAMES, "velocity"), changes, strict=True):
            if kind in self._scales:
                k = self._scales[kind][0]
                after[..., k] = states[..., k] + change / self._at(kind, states)[1]
        after[..., self._rates] = (
            np.stack([away, across, up], -1)[..., self._spatial] / self._cell_m
        )
        return after

    def describe(self, state: Floats, variances: Floats) -> dict[str, float]:
        """The fields of a `Track` that say where it is and how it moves."""
        geometry, cell = self._geometry, [0.0] * len(self._geometry.shape)
        for axis, at in zip(self.axes, state.tolist(), strict=False):
            size = geometry.shape[axis]
            cell[axis] = (at + 0.5) % size - 0.5 if geometry.wraps[axis] else at
        fields = dict(zip(("row", "column"), (cell[a] for a in geometry.plan_axes), strict=True))
        fields |= geometry.places(cell)
        if not self._cell_m:
            return fields
        velocity = np.zeros(3)
        velocity[self._spatial] = state[self._rates] * self._cell_m
        away, across, up = velocity.tolist()
        rate = fields.setdefault("velocity_mps", away)
        if "velocity" in self._scales:  # The track unfolds Doppler, which then sharpens its speed.
            span = abs(float(self._scales["velocity"][2].sum()))
            doubt = 4 * math.sqrt(variances[self._rates[0]]) * self._cell_m
            if doubt < span and self._geometry.doppler_axis is not None:
                rate = fields["velocity_mps"] = rate + span * round((away - rate) / span)
            away = rate if abs(away - rate) < doubt else away
        if "azimuth" in self._scales:
            away = float(_turned(away, up, -math.radians(fields.get("elevation_deg", 0)))[0])
            fields["speed_mps"] = math.hypot(away, across)
            course = fields["azimuth_deg"] + math.degrees(math.atan2(across, away))
            fields["course_deg"] = course % 360
        return fields

    def _speeds(self) -> Floats:
        """The deviation of a new target's velocity along an axis, in each mode."""
        fastest = min(max(self.fastest(), _SLOW / 32), FASTEST)
        low, high = min(fastest, _SLOW) / 2, max(fastest, _SLOW) / math.sqrt(3)
        return np.array([low, math.sqrt(low * high), high]) / self.frame_s

    def _scale(self, kind: str, name: str) -> tuple[int, Floats, Floats] | None:
        geometry = self._geometry
        if (axis := geometry.axis_of(kind)) not in self.axes or geometry.shape[axis] < 2:
            return None
        cells = np.outer(np.arange(geometry.shape[axis]), np.arange(len(geometry.shape)) == axis)
        values = np.array([geometry.places(cell).get(name, np.nan) for cell in cells.tolist()])
        values = np.unwrap(np.radians(values)) if name.endswith("deg") else values
        slopes = np.gradient(values)
        steady = (slopes > 0).all() or (slopes < 0).all()
        return (self.axes.index(axis), values, slopes) if steady else None

    def _at(self, kind: str, states: Floats) -> tuple[Floats, Floats]:
        """The value of this kind of axis at each state, and its change over a cell there."""
        if kind not in self._scales:
            return np.zeros(states.shape[:-1]), np.ones(states.shape[:-1])
        k, values, slopes = self._scales[kind]
        cells, at = np.arange(len(values)), states[..., k]
        at = (at + 0.5) % len(values) - 0.5 if self._geometry.wraps[self.axes[k]] else at
        return np.interp(at, cells, values), np.interp(at, cells, slopes)


def _turned(x: Any, y: Any, angle: Any) -> tuple[Floats, Floats]:
    """A vector's parts along axes that have turned by `angle` from x towards y."""
    cosine, sine = np.cos(angle), np.sin(angle)
    return x * cosine + y * sine, y * cosine - x * sine
