"""Settings and summaries as the messages of controller.proto, and back."""

import math
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any, cast

from google.protobuf.unknown_fields import UnknownFieldSet

from dwell_api import wire
from dwell_api.arrays import Array, ArrayReader, Expected
from dwell_api.controller_link import SETTINGS_ARRAYS
from dwell_api.errors import InputError
from dwell_api.model import Kind
from dwell_api.v1 import controller_pb2 as pb
from dwellctl.runs.summary import RunState, StageSummary, Summary, WatchSummary
from dwellctl.settings import Settings, Watching
from dwellctl.tracking.frame import Frame, Track

#: What a summary has for the sensor's name if the sensor dials in.
DIAL_IN = "dial-in"
KIND_NAMES: Mapping[int, Kind] = {code: kind for kind, code in wire.KINDS.items()}

_SCALARS = {field.name for field in fields(Settings)} - {*SETTINGS_ARRAYS, "send", "target_size"}
_AS_THEY_ARE = (
    *("run_id", "name", "sensor", "message", "created", "policy", "stages_planned"),
    *("stopped_early", "pausing", "sweep_s", "units"),
)
_OPTIONAL = ("unobserved_fraction", "errors_trusted", "pulse_rate_hz", "seconds")


def settings_reader(message: pb.Settings, shape: tuple[int, ...]) -> ArrayReader:
    """A reader of the arrays that follow a run's settings, for a grid of this shape."""
    template = Expected("real", max_cells=min(math.prod(shape), wire.MAX_TEMPLATE_CELLS))
    prior_map = Expected("real", max_cells=math.prod(shape))  # It may leave velocity out.
    return ArrayReader(message.arrays, {"template": template, "prior_map": prior_map})


def decode_settings(message: pb.Settings, arrays: Mapping[str, Array]) -> Settings:
    """The settings that a message and its arrays hold. InputError if they can't be used."""
    if unknown := UnknownFieldSet(message):
        raise InputError(
            f"this controller does not know setting number {unknown[0].field_number}: "
            "leave it out, or upgrade the controller"
        )
    given = {field.name: value for field, value in message.ListFields() if field.name in _SCALARS}
    if message.send:
        given["send"] = KIND_NAMES.get(message.send, message.send)
    if message.target_size:
        given["target_size"] = tuple(message.target_size[:3])
    given.update(arrays, site=wire.site_of(message))
    if message.HasField("watch"):
        given["watch"] = Watching(**set_fields(message.watch))
    return Settings(**given)


def encode_run(summary: Summary) -> pb.Run:
    """A summary as a message."""
    return pb.Run(
        state=pb.RunState.Value(f"RUN_STATE_{summary.state.name}"),
        send=wire.KINDS[cast(Kind, summary.send)],
        shape=summary.shape,
        continuous_effort=not summary.radar,
        budget=summary.budget,
        stages=[pb.Stage(**asdict(stage)) for stage in summary.stages],
        warnings=summary.warnings,
        notes=summary.notes,
        watch=pb.WatchSummary(**vars(summary.watch)) if summary.watch else None,
        **{name: getattr(summary, name) for name in (*_AS_THEY_ARE, *_OPTIONAL)},
    )


def decode_run(run: pb.Run) -> Summary:
    """The summary that a message holds."""
    amount = float if run.continuous_effort else int
    stages = (
        StageSummary(
            stage=stage.stage,
            asked=amount(stage.asked),
            pulses=amount(stage.pulses),
            lost=stage.lost,
            decision_s=stage.decision_s,
            sensor_s=stage.sensor_s,
        )
        for stage in run.stages
    )
    sent = (each.name for each, _ in run.ListFields() if each.name in _OPTIONAL)
    return Summary(
        state=RunState[pb.RunState.Name(run.state).removeprefix("RUN_STATE_")],
        send=KIND_NAMES[run.send],
        shape=tuple(run.shape),
        radar=not run.continuous_effort,
        budget=amount(run.budget),
        stages=tuple(stages),
        warnings=tuple(run.warnings),
        notes=tuple(run.notes),
        watch=WatchSummary(**set_fields(run.watch)) if run.HasField("watch") else None,
        **{name: getattr(run, name) for name in (*_AS_THEY_ARE, *sent)},
    )


def encode_frame(frame: Frame) -> pb.Frame:
    """A frame as a message."""
    values = dict(vars(frame))
    return pb.Frame(tracks=[pb.Track(**vars(each)) for each in values.pop("tracks")], **values)


def decode_frame(message: pb.Frame) -> Frame:
    """The frame that a message holds."""
    values = set_fields(message)
    return Frame(tracks=tuple(Track(**set_fields(each)) for each in values.pop("tracks")), **values)


def set_fields(message: Any) -> dict[str, Any]:
    """A message's fields by name, without the optional ones that are absent."""
    known = message.DESCRIPTOR.fields
    names = (each.name for each in known if not each.has_presence or message.HasField(each.name))
    return {name: getattr(message, name) for name in names}
