"""Rebuild a run from its file, without a sensor."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import cast

import numpy as np

from dwell_api.errors import DwellError, InputError
from dwell_api.model import Allocation, Description, Kind, Returns
from dwellctl.engine.follow import Script, as_order
from dwellctl.engine.loop import Loop
from dwellctl.policies.base import Policy, Problem
from dwellctl.policies.own.adapter import PolicyError
from dwellctl.policies.own.state import Rule
from dwellctl.policies.registry import find_policy, is_own, name_of, own_policy
from dwellctl.runs.file.run_file import RunFile
from dwellctl.runs.summary import RunState, StageSummary
from dwellctl.settings import Settings

# A sum of real effort may differ this much between processors.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Difference:
    """A stage whose recomputed allocation is not the recorded one, and how."""

    stage: int
    detail: str


class Replay:
    """Iterating applies the recorded stages one by one, and yields each once it is applied.

    Attributes:
        summary: The run as recorded when the replay began, or was last refreshed.
        loop: The loop, after the stages applied so far.
        allocation: The allocation of the stage just applied.
        returns: Its returns; None if they were lost.
        differences: With `verify`, the recomputed decisions so far that differ.
    """

    def __init__(
        self, file: RunFile, *, verify: bool = False, policy: str | Rule | None = None
    ) -> None:
        """A user's own policy is loaded only if it is given as `policy`, to go on with."""
        self._file = file
        self._verify = verify
        self.refresh()
        file.check()
        script = Script(self.summary.budget, file.order) if file.follows() else None
        settings, name = file.settings(), self.summary.policy
        if verify and not script and is_own(settings.policy):
            raise InputError(
                f"the run's policy, {settings.policy}, is a user's own, and a run file never loads "
                "code: leave out --verify"
            )
        make_policy = stand_in(name)
        if policy is not None:
            name, make_policy = name_of(policy), find_policy(policy)
        if is_own(settings.policy):
            settings = replace(settings, send=cast(Kind, self.summary.send))
        self.loop = Loop(
            file.description(), settings, file.run_id, make_policy, chosen=name, script=script
        )
        self.allocation: Allocation | None = None
        self.returns: Returns | None = None
        self.differences: list[Difference] = []

    def refresh(self) -> None:
        """Read the run again, so that iterating goes on to the stages recorded since."""
        self.summary = self._file.summary()
        self._split = self._file.split_stages()

    def __iter__(self) -> Iterator[StageSummary]:
        for stage in self.summary.stages[self.loop.stage :]:
            self.allocation = self._file.allocation(stage.stage)
            if self._verify and (detail := _compare(self.loop, self.allocation)):
                self.differences.append(Difference(stage.stage, detail))
            stored = self._file.returns(stage.stage)
            self.returns = None if stage.lost else stored
            try:
                self.loop.adopt(self.allocation)
                if self.returns is None:
                    self.loop.overfired = stored
                    self.loop.lose()
                else:
                    self.loop.tell(self.returns)
                    if stage.stage in self._split:
                        self.loop.adopt_remainder(self.allocation, self.returns)
                if not math.isclose(self.loop.records[-1].spent, stage.pulses, rel_tol=_ROUNDING):
                    raise InputError(f"stage {stage.stage}'s total does not match its returns")
            except PolicyError:
                raise
            except DwellError as error:
                raise InputError(
                    f"{self._file.path} is damaged ({error}): use another copy of the run file"
                ) from None
            yield stage
            self.allocation = self.returns = stored = None

    def finish(self) -> Loop:
        """Apply all the remaining stages."""
        for _ in self:
            pass
        if self._verify and self.summary.state is RunState.COMPLETED and not self.loop.done:
            self.differences.append(Difference(self.loop.stage + 1, "the record ends before it"))
        return self.loop


def stand_in(name: str) -> Callable[[Problem], Policy] | None:
    """What takes the place of a recorded policy, if it is a user's own and so is not loaded."""
    return own_policy if is_own(name) else None


def settings_to_follow(file: RunFile, description: Description) -> Settings:
    """The settings of a run that sends this file's finished stages again, to this sensor."""
    summary, then = file.summary(), file.description()
    if not summary.stages:
        cause = "is a watch, with no stages" if summary.watch else "has no finished stage"
        raise InputError(f"{file.path} {cause} to follow: give another run file")
    before, now = ((each.shape, each.limits.beam, each.radar) for each in (then, description))
    if before != now:
        raise InputError(
            f"{file.path} is of a grid of {before[0]} with a beam of {before[1]}, and this sensor "
            f"has {now[0]} and {now[1]}: follow it on the same kind of sensor"
        )
    send = cast(Kind, summary.send)
    return replace(file.settings(), stages=len(summary.stages), until_error=None, send=send)


def script_of(file: RunFile) -> Script:
    """What a run follows, to send this file's finished stages again."""
    summary, description = file.summary(), file.description()
    budget = min(summary.budget, sum(stage.asked for stage in summary.stages))
    return Script(budget, lambda stage: as_order(file.allocation(stage), description))


def verify(file: RunFile) -> list[Difference]:
    """Decide each stage again from the recorded stages before it, and list those that differ."""
    replay = Replay(file, verify=True)
    replay.finish()
    return replay.differences


def _compare(loop: Loop, recorded: Allocation) -> str:
    if loop.done:
        return "the run would have ended before it"
    decided, details = loop.ask(), []
    for field in fields(Allocation):
        new, old = getattr(decided, field.name), getattr(recorded, field.name)
        if isinstance(new, np.ndarray) and isinstance(old, np.ndarray):
            if cells := np.count_nonzero(new != old):
                largest = np.abs(np.subtract(new, old, dtype=np.float64)).max()
                details.append(f"{field.name}: {cells:,} cells differ, by at most {largest:.3g}")
        elif isinstance(new, np.ndarray) or isinstance(old, np.ndarray):
            details.append(f"{field.name}: only one of the two has it")
        elif new != old:
            details.append(f"{field.name}: {new} now, {old} as recorded")
    return "; ".join(details)
