"""A run's state and figures, as small objects that need no arrays."""

import secrets
import time
from dataclasses import asdict, dataclass, fields
from enum import StrEnum
from typing import TYPE_CHECKING, Any, Self

if TYPE_CHECKING:
    from dwell_api.model import Description

#: The message of a run that has failed for good: it has no stage left, and measured nothing.
NO_RETURNS = "no stage gave any returns, so there is no image: mend the sensor, and start a new run"
PENDING = "may have fired, and its returns are not collected"


class RunState(StrEnum):
    """Where a run stands."""

    #: Recorded, and waiting for its sensor.
    QUEUED = "queued"
    RUNNING = "running"
    #: Stopped between two stages, on request.
    PAUSED = "paused"
    #: Stopped from outside: Ctrl-C, a dead controller, a late or silent sensor, or a full disk.
    INTERRUPTED = "interrupted"
    #: Stopped because the sensor reported an error, broke the contract, or gave no returns at all.
    FAILED = "failed"
    CANCELLED = "cancelled"
    COMPLETED = "completed"

    @property
    def active(self) -> bool:
        """Whether a controller is working on the run."""
        return self in (RunState.QUEUED, RunState.RUNNING)

    @property
    def final(self) -> bool:
        """Whether the run is over for good."""
        return self in (RunState.CANCELLED, RunState.COMPLETED)

    @property
    def resumable(self) -> bool:
        """Whether the run has stopped and can carry on."""
        return not self.active and not self.final


def state_words(state: RunState) -> str:
    """What follows "the run", as in "the run has failed"."""
    return "has failed" if state is RunState.FAILED else f"is {state}"


@dataclass(frozen=True, kw_only=True)
class StageSummary:
    """One finished stage. Amounts are whole pulses for a radar, else effort.

    Attributes:
        stage: Its number, from 1.
        asked: What the allocation asked for.
        pulses: What was spent. A lost stage counts as spent in full.
        lost: Whether its returns never arrived.
        decision_s: Seconds of computing, from holding the previous returns to holding this
            allocation.
        sensor_s: Seconds from sending the allocation to holding its returns.
    """

    stage: int
    asked: float
    pulses: float
    lost: bool
    decision_s: float
    sensor_s: float


@dataclass(frozen=True, kw_only=True)
class WatchSummary:
    """A watch so far.

    Attributes:
        frames: How many frames are finished.
        frames_lost: How many of those gave no returns.
        pulses: What they spent. A lost frame counts as spent in full.
        pulses_lost: What the lost ones did.
        tracks: How many tracks there have been, which is the highest id.
        firing_s: The time that the sensor spent on the frames.
        idle_s: The time that it waited between them, stops left out.
    """

    frames: int = 0
    frames_lost: int = 0
    pulses: int = 0
    pulses_lost: int = 0
    tracks: int = 0
    firing_s: float = 0.0
    idle_s: float = 0.0

    @property
    def firing_share(self) -> float | None:
        """The share of the time for which the radar has fired; None before it has."""
        return self.firing_s / (self.firing_s + self.idle_s) if self.firing_s else None


@dataclass(frozen=True, kw_only=True)
class Summary:
    """A run so far. Amounts are whole pulses for a radar, else effort.

    Attributes:
        run_id: The run's name in the protocol and the logs.
        name: The user's label.
        sensor: The sensor's name or address.
        state: Where the run stands.
        message: Why it waits or has stopped, if there is more to say than `state`.
        created: When it was recorded, in seconds since 1970 UTC.
        policy: The name of the policy that runs, never "auto".
        send: The kind of allocation, dwell or pulses.
        shape: The sensor's grid.
        radar: Whether the sensor fires whole pulses.
        stages_planned: How many stages the settings ask for, and one more for each time that the
            last was interrupted with pulses to spare.
        budget: What the run may spend.
        stages: The finished stages.
        unobserved_fraction: The share of cells with no measurement; None while it is changing.
        stopped_early: Whether `until_error` was met with budget to spare.
        warnings: What the user should act on.
        errors_trusted: Whether the standard errors can be relied on; if not, a warning says why.
            None while the run is changing, and for a non-radar sensor.
        notes: What is good to know, and needs no action.
        pausing: Whether it will pause when its current stage ends.
        pulse_rate_hz: How fast the sensor fires, if it declares that.
        sweep_s: The seconds that the beam's moves take in a stage that lights the whole grid.
        seconds: The budget as radar time, beam moves included, if it was given so.
        units: The unit of the sensor's returns, for people.
        watch: The figures of a watch; None for any other run. A watch lists no `stages`, its
            `budget` is a frame's, and its `stages_planned` are its frames, or 0 if it has no end.
    """

    run_id: str
    name: str
    sensor: str
    state: RunState
    message: str
    created: float
    policy: str
    send: str
    shape: tuple[int, ...]
    radar: bool
    stages_planned: int
    budget: float
    stages: tuple[StageSummary, ...] = ()
    unobserved_fraction: float | None = None
    stopped_early: bool = False
    warnings: tuple[str, ...] = ()
    errors_trusted: bool | None = None
    notes: tuple[str, ...] = ()
    pausing: bool = False
    pulse_rate_hz: float | None = None
    sweep_s: float = 0.0
    seconds: float | None = None
    units: str = ""
    watch: WatchSummary | None = None

    @property
    def frames(self) -> int:
        """How many frames of a watch, or stages of another run, are finished."""
        return self.watch.frames if self.watch else len(self.stages)

    @property
    def pulses_total(self) -> float:
        """What has been spent, lost stages included."""
        return self.watch.pulses if self.watch else sum(stage.pulses for stage in self.stages)

    @property
    def pulses_lost(self) -> float:
        """What counts as spent on stages whose returns never arrived."""
        if self.watch:
            return self.watch.pulses_lost
        return sum(stage.pulses for stage in self.stages if stage.lost)

    def to_json(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        return asdict(self) | {
            "state": self.state.value,
            "shape": list(self.shape),
            "stages": [asdict(stage) for stage in self.stages],
            "warnings": list(self.warnings),
            "notes": list(self.notes),
            "pulses_total": self.pulses_total,
            "pulses_lost": self.pulses_lost,
        }

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> Self:
        """The inverse of `to_json`. Keys that a later version added are ignored."""
        stages = tuple(StageSummary(**_known(StageSummary, stage)) for stage in values["stages"])
        typed: dict[str, Any] = {
            "state": RunState(values["state"]),
            "shape": tuple(values["shape"]),
            "stages": stages,
            "warnings": tuple(values["warnings"]),
            "notes": tuple(values.get("notes", ())),
            "watch": values.get("watch") and WatchSummary(**_known(WatchSummary, values["watch"])),
        }
        return cls(**(_known(cls, values) | typed))


def _known(kind: Any, values: dict[str, Any]) -> dict[str, Any]:
    return {field.name: values[field.name] for field in fields(kind) if field.name in values}


def new_run_id() -> str:
    """An id that sorts by time, and that no other run has."""
    return f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{secrets.token_hex(4)}"


def new_summary(run_id: str, name: str, sensor: str, description: "Description") -> Summary:
    """A run that is about to be recorded, but for what its loop decides."""
    return Summary(
        run_id=run_id or new_run_id(),
        name=name,
        sensor=sensor,
        state=RunState.QUEUED,
        message="",
        created=time.time(),
        policy="",
        send="pulses",
        shape=description.shape,
        radar=description.radar,
        stages_planned=0,
        budget=0,
    )


def pending_warning(stage: int | None) -> list[str]:
    """The warning of a stopped run whose `stage` was sent and never answered, if it has one."""
    if stage is None:
        return []
    return [
        f"Stage {stage} {PENDING}. If the radar is still "
        "firing, stop it with 'dwellctl abort', or 'dwellctl pause --now' on a served controller."
    ]
