"""Whether, how and why a run has been asked to stop."""

import threading

from dwellctl.runs.summary import RunState

_STRENGTH = (None, RunState.PAUSED, RunState.INTERRUPTED, RunState.FAILED, RunState.CANCELLED)


class StopRequest:
    """Any thread may ask, at any time. The strongest request stands.

    Attributes:
        state: The state to stop in; None until one is asked for.
        reason: The first cause that was given, for the run's message.
        halted: Whether an operator has aborted the run at the sensor.
        asked: Set at the first request.
        news: Notified at each request.
    """

    def __init__(self) -> None:
        self.state: RunState | None = None
        self.reason = ""
        self.halted = False
        self.asked = threading.Event()
        self.news = threading.Condition()

    def ask(self, state: RunState, reason: str = "") -> None:
        """Have the run stop. Any state but paused aborts the sensor."""
        with self.news:
            self.state = max(self.state, state, key=_STRENGTH.index)
            self.reason = self.reason or reason
            self.asked.set()
            self.news.notify_all()

    def halt(self) -> None:
        """Have the run stop, since the sensor says that an operator has aborted it."""
        self.halted = True
        self.ask(RunState.INTERRUPTED, "an operator aborted the run at the sensor")

    @property
    def aborting(self) -> bool:
        """Whether the sensor must stop at once."""
        return self.state not in (None, RunState.PAUSED)
