"""A run file, served as the sensor that it recorded."""

import dataclasses
from pathlib import Path

import numpy as np
from grpc import StatusCode

from dwell_api.errors import InputError
from dwell_api.model import Allocation, Returns
from dwell_api.sensor import Sensor
from dwell_api.status import StatusError
from dwellctl.policies.registry import is_own
from dwellctl.runs.file.run_file import RunFile
from dwellctl.runs.replay import verify
from dwellctl.settings import Settings

# The sensor describes the template and the kind, and a name changes no decision.
_NOT_NEEDED = ("name", "template", "send")
_FROM_FILES = ("prior_map", "schedule")


class RecordedRun(Sensor):
    """Gives each stage its recorded returns, if it is asked for what was recorded.

    Returns belong to the pulses that made them, so any other allocation is refused.
    """

    def __init__(self, path: str | Path) -> None:
        self._path = Path(path)
        with RunFile.open(self._path) as file:
            description, settings = file.description(), file.settings()
            if settings.watch:
                raise InputError(
                    f"{path} is a watch, which keeps only its last returns: give a run's file"
                )
            self._stages = file.stages()
            if not self._stages:
                raise InputError(f"{path} has no finished stage: give another run file")
            kind = file.allocation(1).kind
        self._flags = _flags(settings)
        self._dropped = ("", 0)
        template = description.template if settings.template is None else settings.template
        super().__init__(dataclasses.replace(description, kinds=(kind,), template=template))

    def check(self, allocation: Allocation) -> None:
        stage = allocation.stage
        if stage > len(self._stages):
            raise InputError(f"the recording ends at stage {len(self._stages)}: ask for no more")
        with RunFile.open(self._path) as file:
            recorded = file.allocation(stage)
        fields = ("total", "pulses", "effort") + ("dither_seed",) * (recorded.kind == "dwell")
        if not all(np.array_equal(vars(recorded)[key], vars(allocation)[key]) for key in fields):
            raise InputError(f"stage {stage} is not the one recorded: {self._remedy(stage)}")
        if self._stages[stage - 1].lost:
            # The link drops, and then the answer is gone. DATA_LOSS at the first try would mean
            # that another copy of the run has been here.
            name = (allocation.run_id, stage)
            code = StatusCode.DATA_LOSS if name == self._dropped else StatusCode.UNAVAILABLE
            self._dropped = name
            raise StatusError(code, f"stage {stage} was lost in the recording too")

    def _remedy(self, stage: int) -> str:
        follow = (
            f"add --follow {self._path.name} to 'dwellctl run', which sends the recorded stages"
        )
        with RunFile.open(self._path) as file:
            if is_own(file.settings().policy):
                return follow
            if any(each.stage <= stage for each in verify(file)):
                return (
                    f"this dwellctl's {file.summary().policy} decides otherwise than the one that "
                    f"made the recording, even with its settings: {follow}"
                )
        return (
            f"run with the recorded settings ({self._flags}), or {follow}, or serve a stack with "
            "--looks to try others"
        )

    def acquire(self, allocation: Allocation) -> Returns:
        with RunFile.open(self._path) as file:
            returns = file.returns(allocation.stage)
        if returns is None:
            raise InputError(f"the recording has no returns for stage {allocation.stage}")
        return returns


def _flags(settings: Settings) -> str:
    """The flags of `dwellctl run` that give these settings."""
    flags = []
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        if field.name in _NOT_NEEDED or value is None:
            continue
        if field.name in _FROM_FILES:
            value = "FILE"
        elif field.name == "target_size":
            value = "x".join(map(str, value))
        if value != field.default:
            flag = f"--{field.name.removesuffix('_db').replace('_', '-')}"
            flags.append(flag if value is True else f"{flag} {value}")
    return " ".join(flags) or "the defaults"
