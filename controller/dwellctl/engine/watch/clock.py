"""When each frame ended: on the sensor's clock, and in UTC."""

import time
from typing import NamedTuple

#: Frames are at least this far apart, which a double still resolves in the year 2200.
_LEAST_STEP_S = 2e-6
#: A clock that gains so much on ours in one frame has been set, as by its first GPS fix.
_LEAP_S = 3600.0


class Moment(NamedTuple):
    """A frame's `time_s` and `utc_s`."""

    time_s: float
    utc_s: float


class Clock:
    """Ties the sensor's first time to UTC, and again whenever its clock goes back or leaps."""

    def __init__(self) -> None:
        self._epoch_s = time.time() - time.monotonic()  # Setting the system's clock bends no track.
        self._last: Moment | None = None
        self._heard: Moment | None = None
        self._tick: Moment | None = None  # The first frame at the sensor's latest time.
        self._step_s = self._lead_s = 0.0

    def recall(self, moment: Moment, *, lost: bool) -> Moment:
        """Take in a frame's moment."""
        if not lost:
            if self._last is not None and self._last is self._heard:
                self._step_s = moment.utc_s - self._last.utc_s
            self._heard = moment
            if self._tick is None or self._tick.time_s != moment.time_s:
                self._tick = moment
        self._last = moment
        return moment

    def stamp(self, sensor_s: float | None, *, waited_s: float | None = None) -> Moment:
        """The moment of returns that have just come, with the sensor's time if it gave one.

        `waited_s` is how long they took, if they were asked for more than once. Those that came at
        once had been waiting at the sensor, since about a frame after the last.
        """
        now, last, tick = self._now(), self._last, self._tick
        if last is None:
            return self.recall(Moment(now if sensor_s is None else sensor_s, now), lost=False)
        due = last.utc_s + self._step_s
        if sensor_s is None:
            kept = waited_s is not None and waited_s < self._step_s / 2
            utc_s = min(now, due) if kept else now
        elif tick is None or tick.time_s == tick.utc_s:
            utc_s = max(now, due)
        elif sensor_s == tick.time_s:  # A coarse clock, or one that has stopped: ours fills in.
            utc_s = now + self._lead_s
        elif 0 < (step_s := sensor_s - tick.time_s) < max(now - tick.utc_s, 0) + _LEAP_S:
            utc_s = tick.utc_s + step_s
        else:
            utc_s = max(now, due)
        utc_s = max(utc_s, last.utc_s + _LEAST_STEP_S)
        self._lead_s = utc_s - now
        return self.recall(Moment(utc_s if sensor_s is None else sensor_s, utc_s), lost=False)

    def guess(self) -> Moment:
        """The moment of a lost frame: early, so that the next one's is surely later."""
        if (last := self._last) is None:
            return self.recall(Moment(now := self._now(), now), lost=True)
        step_s = max(self._step_s / 2, _LEAST_STEP_S)
        return self.recall(Moment(last.time_s + step_s, last.utc_s + step_s), lost=True)

    def _now(self) -> float:
        return self._epoch_s + time.monotonic()
