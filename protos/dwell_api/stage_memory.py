"""What a sensor keeps of each run: its last answer, and its pulses on each cell. Private."""

import threading
from collections import OrderedDict
from dataclasses import dataclass, field

import numpy as np
from google.protobuf.message import Message

from dwell_api.errors import InputError
from dwell_api.model import Counts


@dataclass(frozen=True)
class MemoryLimits:
    """How much a sensor remembers.

    Attributes:
        answers: How many runs' last answers it keeps.
        answer_bytes: The memory for them, and for the counts that hold runs to a cap on each cell.
            The latest run's are kept whatever their size.
        runs: How many runs' stage numbers it keeps. Past that, it becomes a new instance.
    """

    answers: int = 64
    answer_bytes: int = 256 * 2**20
    runs: int = 100_000


@dataclass(eq=False)
class Stage:
    """A stage that has started. Once `done` is set, it has an `answer` or a `failure`."""

    run_id: str
    number: int
    request: list[Message]
    answer: list[Message] = field(default_factory=list)
    failure: str = ""
    done: threading.Event = field(default_factory=threading.Event)
    size: int = 0
    aborted: bool = False


@dataclass(eq=False)
class _Kept:
    """The bulky part of what is known of a run."""

    stage: Stage | None = None
    cell_pulses: Counts | None = None

    @property
    def size(self) -> int:
        counts = 0 if self.cell_pulses is None else self.cell_pulses.nbytes
        return counts + (self.stage.size if self.stage else 0)


class StageMemory:
    """The runs in the order of their last stages, within a capacity. The caller holds a lock."""

    def __init__(self, capacity: MemoryLimits) -> None:
        self._capacity = capacity
        self._kept: OrderedDict[str, _Kept] = OrderedDict()
        self._uncounted: set[str] = set()

    def last_stage(self, run_id: str) -> Stage | None:
        """The run's last stage, if that is still kept."""
        return self._kept.get(run_id, _Kept()).stage

    def keep(self, stage: Stage) -> None:
        """Make a stage its run's last."""
        self._kept.setdefault(stage.run_id, _Kept()).stage = stage
        self._kept.move_to_end(stage.run_id)

    def drop_answer(self, run_id: str, up_to: int) -> None:
        """Forget a run's last stage, unless it is later than `up_to`."""
        if (stage := self.last_stage(run_id)) and stage.number <= up_to:
            self._kept[run_id].stage = None

    def counts(self, run_id: str) -> Counts:
        """The pulses that a run has put on each cell."""
        if run_id in self._uncounted:
            raise InputError(
                "the sensor has had to forget this run's pulses on each cell, and can't hold its "
                "cap: restart the sensor, and resume"
            )
        narrow = self._kept.get(run_id, _Kept()).cell_pulses
        return np.asarray(0 if narrow is None else narrow, np.int64)

    def count(self, run_id: str, fired: Counts) -> None:
        """Add a stage's pulses to those."""
        counts = np.maximum(fired.astype(np.int64), 0) + self.counts(run_id)
        narrow = counts.astype(np.min_scalar_type(counts.max()))
        self._kept.setdefault(run_id, _Kept()).cell_pulses = narrow

    def make_room(self) -> None:
        """Drop the oldest answers, and only then the counts that hold a run to its cap."""
        capacity, older = self._capacity, list(self._kept)[:-1]
        size = sum(kept.size for kept in self._kept.values())
        answers = sum(kept.stage is not None for kept in self._kept.values())
        for run_id in older:
            kept = self._kept[run_id]
            if kept.stage and (answers > capacity.answers or size > capacity.answer_bytes):
                size, answers, kept.stage = size - kept.stage.size, answers - 1, None
            if kept.stage is None and kept.cell_pulses is None:
                del self._kept[run_id]
        while len(self._kept) > 1 and size > capacity.answer_bytes:
            run_id, kept = self._kept.popitem(last=False)
            size -= kept.size
            self._uncounted.add(run_id)


def size_of(part: Message) -> int:
    """About how many bytes a part takes. ByteSize would serialise it."""
    return len(getattr(part, "data", b"")) + getattr(part, "count", 0) // 8 + 256
