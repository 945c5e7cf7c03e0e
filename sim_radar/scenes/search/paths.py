"""Where a scenario's moving targets are at each time."""

import csv
import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dwell_api.errors import InputError
from dwell_api.model import Floats
from sim_radar.scenes.search.scenario import TargetKeys

COLUMNS = ("time_s", "id", "east_m", "north_m")
#: A target that is given no times lasts this long. Its path is worked out in so many steps.
_LIFE_S, _STEPS = 3600.0, 4096


@dataclass(frozen=True, eq=False)
class Mover:
    """A target that goes straight between its places, which are north + 1j east, in metres."""

    keys: TargetKeys
    times_s: Floats
    places: np.ndarray

    def at(self, time_s: float) -> tuple[complex, complex] | None:
        """Its place and velocity; None before it comes and after it goes."""
        if not self.times_s[0] <= time_s < self.times_s[-1]:
            return None
        leg = int(np.searchsorted(self.times_s, time_s, "right")) - 1
        (start, stop), (here, there) = self.times_s[leg : leg + 2], self.places[leg : leg + 2]
        velocity = (there - here) / (stop - start)
        return complex(here + velocity * (time_s - start)), complex(velocity)


def movers_of(
    keys: TargetKeys, range_m: float, azimuth_deg: float, rng: np.random.Generator
) -> list[Mover]:
    """The targets that one table stands for. One with no `file` starts at this place."""
    if keys.file is not None:
        rows = read_paths(Path(keys.file))
        each = np.split(rows, np.flatnonzero(np.diff(rows[:, 1])) + 1)
        return [Mover(_drawn(keys, rng), own[:, 0], own[:, 3] + 1j * own[:, 2]) for own in each]
    comes, goes = keys.seconds or (0, _LIFE_S)
    times, step = np.linspace(comes, goes, _STEPS + 1, retstep=True)
    course = rng.uniform(0, 360) if keys.course_deg is None else keys.course_deg
    courses = np.radians(course + keys.turn_deg_s * step * (np.arange(_STEPS) + 0.5))
    kicks = rng.normal(0, keys.wander_mps * math.sqrt(step), (_STEPS, 2)) @ (1, 1j)
    velocities = (keys.speed_mps or 0) * np.exp(1j * courses) + np.cumsum(kicks)
    start = range_m * np.exp(1j * math.radians(azimuth_deg))
    return [Mover(_drawn(keys, rng), times, start + step * np.r_[0, np.cumsum(velocities)])]


def read_paths(path: Path) -> Floats:
    """A table's `COLUMNS`, by id and then by time. A CSV file's ids may be any text."""
    wanted = f"give a CSV file with the columns {', '.join(COLUMNS)}, or a .npy file of those four"
    try:
        if path.suffix == ".npy":
            rows = np.load(path).astype(float, casting="same_kind")
        else:
            with path.open(newline="", encoding="utf-8-sig") as file:
                lines = list(csv.DictReader(file, skipinitialspace=True))
            ids = {name: k for k, name in enumerate(dict.fromkeys(line["id"] for line in lines))}
            named = (line | {"id": ids[line["id"]]} for line in lines)
            rows = np.array([[line[column] for column in COLUMNS] for line in named], float)
    except KeyError as error:
        raise InputError(f"{path} has no column {error}: {wanted}") from None
    except (OSError, ValueError, TypeError, EOFError, AttributeError, csv.Error) as error:
        raise InputError(f"{path} can't be read ({error!s:.100}): {wanted}") from None
    if rows.shape[1:] != (4,) or not rows.size or not np.isfinite(rows).all():
        raise InputError(f"{path} does not hold rows of four finite numbers: {wanted}")
    rows = rows[np.lexsort((rows[:, 0], rows[:, 1]))]
    rows[:, 0] -= rows[:, 0].min()
    return rows


def _drawn(keys: TargetKeys, rng: np.random.Generator) -> TargetKeys:
    if keys.snr_db is None:
        return keys
    return replace(keys, snr_db=keys.snr_db + keys.spread_db * rng.uniform(-1, 1))
