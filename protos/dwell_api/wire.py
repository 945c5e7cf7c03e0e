"""The model's objects as streams of parts: one header message, then its arrays' chunks.

`encode_x` yields the parts and `decode_x` reads them. `wrap` and `unwrap` put them in and take them
out of a service's messages. Decoding checks the form of what arrives, and that a description
is sound, and raises ContractError. A stage's values are for the receiver to judge.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Generic, TypeVar, get_args

from google.protobuf.message import Message

from dwell_api.arrays import (
    Array,
    ArrayReader,
    Content,
    Expected,
    check_shape,
    encode_array,
    shape_of,
)
from dwell_api.errors import ContractError, InputError
from dwell_api.model import (
    NUMBER_LIMITS,
    Allocation,
    Axis,
    AxisKind,
    Description,
    Georeference,
    Kind,
    Limits,
    Priors,
    Returns,
    Site,
)
from dwell_api.rules import check_description
from dwell_api.v1 import sensor_pb2 as pb
from dwell_api.v1.array_pb2 import ArrayChunk

MAX_RUN_ID_LENGTH = 200
#: A kind of axis that a later version adds is read as none.
_AXIS_KINDS = {kind: kind for kind in get_args(AxisKind)}
MAX_TEMPLATE_CELLS = 2**24

KINDS: Mapping[Kind, "pb.AllocationKind.ValueType"] = {
    "pulses": pb.ALLOCATION_KIND_PULSES,
    "dwell": pb.ALLOCATION_KIND_DWELL,
}
_KIND_NAMES = {code: kind for kind, code in KINDS.items()} | {pb.ALLOCATION_KIND_LOOKS: "pulses"}
#: What a sensor that `counts_looks` says to a controller that can't read it.
UPGRADE = (
    "this sensor has more than two axes or more than one pulse a look, as with Doppler, and the "
    "controller would misread it: upgrade dwellctl to a release after 0.2.0"
)
DESCRIPTION_ARRAYS: Mapping[str, Content] = {
    "template": "real",
    "no_data": "mask",
    "forbidden": "mask",
}
ALLOCATION_ARRAYS: Mapping[str, Content] = {
    "pulses": "counts",
    "effort": "real",
    "floor": "counts",
    "ceiling": "counts",
}
RETURNS_ARRAYS: Mapping[str, Content] = {
    "means": "real",
    "pulses": "counts",
    "observations": "real",
    "effort": "real",
}
#: Sent only to a controller whose allocation has `reads_scatter`.
SCATTER_ARRAYS: Mapping[str, Content] = {"deviations": "real", "correlations": "real"}
_FINDINGS = ("cut_samples", "cut_pulses", "fault")
COUNT_LIMITS = tuple(name for name, limit in NUMBER_LIMITS.items() if limit["kind"] is int)

Value = TypeVar("Value")
Envelope = TypeVar("Envelope", bound=Message)


def encode_description(
    description: Description, *, compact: bool = True, instance_id: str = ""
) -> Iterator[Message]:
    """A description's parts. It says that its sender reads compact arrays, as this codec does."""
    limits, place = description.limits, description.georeference
    header = pb.Description(
        instance_id=instance_id,
        shape=description.shape,
        kinds=[KINDS[kind] for kind in description.kinds],
        continuous_effort=not description.radar,
        signed_returns=bool(description.signed),
        name=description.name,
        units=description.units,
        limits=pb.Limits(
            beam_rows=limits.beam[0],
            beam_columns=limits.beam[1],
            **{name: getattr(limits, name) for name in NUMBER_LIMITS},
        ),
        priors=_encode_priors(description.priors),
        georeference=None if place is None else pb.Georeference(**dataclasses.asdict(place)),
        axes=[pb.Axis(**vars(axis)) for axis in description.axes],
        sidelobe_db=description.sidelobe_db,
        pulses_per_look=description.pulses_per_look,
        site=pb.Site(**vars(description.site)) if description.site else None,
        reads_compact_arrays=True,
    )
    arrays = vars(description) | {"forbidden": limits.forbidden}
    return _parts(header, arrays, DESCRIPTION_ARRAYS, compact)


def encode_allocation(
    allocation: Allocation, *, compact: bool = True, instance_id: str = "", brief: bool = False
) -> Iterator[Message]:
    """An allocation's parts. Pass the receiver's `reads_compact_arrays` as `compact`."""
    header = pb.Allocation(
        instance_id=instance_id,
        run_id=allocation.run_id,
        stage=allocation.stage,
        total=allocation.total,
        dither_seed=allocation.dither_seed,
        sparsity=allocation.sparsity,
        pulse_interval_s=allocation.pulse_interval_s,
        reads_compact_arrays=True,
        reads_scatter=not brief,
        wants_brief=brief,
        allows_cuts=not allocation.raw,
    )
    return _parts(header, vars(allocation), ALLOCATION_ARRAYS, compact)


def encode_returns(
    returns: Returns, *, compact: bool = True, scatter: bool = False
) -> Iterator[Message]:
    """The parts of a stage's returns. Pass the receiver's `reads_scatter` as `scatter`."""
    findings = {name: getattr(returns, name) for name in _FINDINGS}
    header = pb.Returns(priors=_encode_priors(returns.priors), time_s=returns.time_s, **findings)
    return _parts(
        header, vars(returns), {**RETURNS_ARRAYS, **(SCATTER_ARRAYS if scatter else {})}, compact
    )


def _parts(
    header: pb.Description | pb.Allocation | pb.Returns,
    arrays: Mapping[str, Any],
    contents: Mapping[str, Content],
    compact: bool,
) -> Iterator[Message]:
    header.arrays.extend(name for name in contents if arrays[name] is not None)
    yield header
    for name in header.arrays:
        yield from encode_array(name, arrays[name], contents[name], compact=compact)


def _encode_priors(priors: Priors | None) -> pb.Priors | None:
    return None if priors is None else pb.Priors(**dataclasses.asdict(priors))


class Decoder(Generic[Value]):
    """Takes a stream's parts one at a time, for callers that can't hand over an iterator.

    Attributes:
        header: The first part, once it has come.
    """

    def __init__(
        self,
        header_type: type[Message],
        expect: Callable[[Any], Mapping[str, Expected]],
        build: Callable[[Any, dict[str, Array]], Value],
    ) -> None:
        self.header: Any = None
        self._type, self._expect, self._build = header_type, expect, build
        self._label = header_type.__name__.lower()
        self._reader: ArrayReader | None = None

    def add(self, part: Message) -> None:
        """Take the next part."""
        if self._reader is None and isinstance(part, self._type):
            self.header = part
            self._reader = ArrayReader(self.header.arrays, self._expect(part))
        elif self._reader is not None and isinstance(part, ArrayChunk):
            self._reader.add(part)
        else:
            raise ContractError(f"a part is out of place: send the {self._label}, then only chunks")

    def finish(self) -> Value:
        """What the stream held, once it has ended."""
        if self._reader is None:
            raise ContractError(f"the stream is empty: send the {self._label}, then its chunks")
        return self._build(self.header, self._reader.finish())

    def read(self, parts: Iterable[Message]) -> Value:
        """Take all the remaining parts, and finish."""
        for part in parts:
            self.add(part)
        return self.finish()


def description_decoder() -> Decoder[Description]:
    """A decoder whose header has the sensor's `instance_id` and `reads_compact_arrays`."""
    return Decoder(pb.Description, _expect_description, _build_description)


def allocation_decoder(shape: tuple[int, ...]) -> Decoder[Allocation]:
    """A decoder of an allocation on a grid of this shape."""

    def expect(header: pb.Allocation) -> Mapping[str, Expected]:
        _check_allocation(header)
        return _on_grid(ALLOCATION_ARRAYS, shape)

    return Decoder(pb.Allocation, expect, _build_allocation)


def returns_decoder(shape: tuple[int, ...]) -> Decoder[Returns]:
    """A decoder of returns on a grid of this shape."""
    return Decoder(
        pb.Returns,
        lambda _: _on_grid({**RETURNS_ARRAYS, **SCATTER_ARRAYS}, shape),
        _build_returns,
    )


def decode_description(parts: Iterable[Message]) -> Description:
    """The description that these parts hold."""
    return description_decoder().read(parts)


def decode_allocation(parts: Iterable[Message], shape: tuple[int, ...]) -> Allocation:
    """The allocation that these parts hold."""
    return allocation_decoder(shape).read(parts)


def decode_returns(parts: Iterable[Message], shape: tuple[int, ...]) -> Returns:
    """The returns that these parts hold."""
    return returns_decoder(shape).read(parts)


def _on_grid(contents: Mapping[str, Content], shape: tuple[int, ...]) -> dict[str, Expected]:
    return {name: Expected(content, tuple(shape)) for name, content in contents.items()}


def _expect_description(header: pb.Description) -> Mapping[str, Expected]:
    shape = shape_of(header)
    check_shape("the grid", shape)
    if not set(header.kinds) & _KIND_NAMES.keys():
        raise ContractError("the description has no kind of allocation: list pulses, dwell or both")
    template = Expected("real", max_cells=MAX_TEMPLATE_CELLS)
    return _on_grid(DESCRIPTION_ARRAYS, shape) | {"template": template}


def _build_description(header: pb.Description, arrays: dict[str, Array]) -> Description:
    limits, place = header.limits, header.georeference
    georeference = Georeference(
        pixel_scale=tuple(place.pixel_scale),
        tiepoints=tuple(place.tiepoints),
        transformation=tuple(place.transformation),
        geo_keys=tuple(place.geo_keys),
        geo_doubles=tuple(place.geo_doubles),
        geo_ascii=place.geo_ascii,
    )
    kinds: Any = (_KIND_NAMES[code] for code in header.kinds if code in _KIND_NAMES)
    description = Description(
        shape=tuple(header.shape),
        kinds=tuple(dict.fromkeys(kinds)),
        radar=not header.continuous_effort,
        signed=header.signed_returns,
        name=header.name,
        units=header.units,
        limits=Limits(
            forbidden=arrays.get("forbidden"),
            beam=(limits.beam_rows or 1, limits.beam_columns or 1),
            **{name: _optional(limits, name) for name in NUMBER_LIMITS},
        ),
        template=arrays.get("template"),
        no_data=arrays.get("no_data"),
        priors=_build_priors(header),
        georeference=georeference if header.HasField("georeference") else None,
        axes=tuple(
            Axis(axis.name, axis.unit, list(axis.values), _AXIS_KINDS.get(axis.kind))
            for axis in header.axes
        ),
        sidelobe_db=_optional(header, "sidelobe_db"),
        pulses_per_look=header.pulses_per_look or 1,
    )
    try:
        description = dataclasses.replace(description, site=site_of(header))
        check_description(description)
    except InputError as error:
        raise ContractError(str(error)) from None
    return description


def check_run_id(run_id: str) -> None:
    """Refuse a run id that is empty or too long."""
    if not 0 < len(run_id) <= MAX_RUN_ID_LENGTH:
        raise ContractError(
            f"the run id has {len(run_id)} characters: give 1 to {MAX_RUN_ID_LENGTH}"
        )


def _check_allocation(header: pb.Allocation) -> None:
    if not header.stage:
        raise ContractError("the stage's number is 0: count from 1")
    if not 0 <= header.total < math.inf:
        raise ContractError(f"the stage's total is {header.total}: give a finite number from 0")
    if ("pulses" in header.arrays) == ("effort" in header.arrays):
        raise ContractError("an allocation has either pulses or effort: send one of them")


def _build_allocation(header: pb.Allocation, arrays: dict[str, Array]) -> Allocation:
    return Allocation(
        run_id=header.run_id,
        stage=header.stage,
        total=header.total,
        dither_seed=header.dither_seed,
        sparsity=_optional(header, "sparsity"),
        pulse_interval_s=_optional(header, "pulse_interval_s"),
        raw=not header.allows_cuts,
        **arrays,
    )


def _build_returns(header: pb.Returns, arrays: dict[str, Any]) -> Returns:
    findings = {name: getattr(header, name) for name in _FINDINGS}
    time_s = _optional(header, "time_s")
    return Returns(priors=_build_priors(header), time_s=time_s, **findings, **arrays)


def site_of(message: Any) -> Site | None:
    """The site that a description or settings hold, if any."""
    if not message.HasField("site"):
        return None
    return Site(
        **{each.name: getattr(message.site, each.name) for each in dataclasses.fields(Site)}
    )


def _build_priors(header: pb.Description | pb.Returns) -> Priors | None:
    if not header.HasField("priors"):
        return None
    priors = header.priors
    return Priors(
        mean=priors.mean,
        variance=priors.variance,
        noise_variance=priors.noise_variance,
        background=priors.background,
        sparsity=_optional(priors, "sparsity"),
    )


def _optional(message: Message, name: str) -> Any:
    return getattr(message, name) if message.HasField(name) else None


def wrap(envelope: type[Envelope], parts: Iterable[Message]) -> Iterator[Envelope]:
    """Put each part in the field of an `envelope` message that has the part's type."""
    fields = {field.message_type: field.name for field in envelope.DESCRIPTOR.fields}
    for part in parts:
        yield envelope(**{fields[part.DESCRIPTOR]: part})


def part_of(message: Message) -> Message:
    """What a message holds in its oneof called `part`."""
    name = message.WhichOneof("part")
    if name is None:
        raise ContractError("a message in the stream is empty: set one field of its part")
    return getattr(message, name)


def unwrap(messages: Iterable[Message]) -> Iterator[Message]:
    """The parts that a stream's messages hold."""
    return map(part_of, messages)


def serialize(parts: Iterable[Message]) -> Iterator[bytes]:
    """Each message as bytes."""
    return (part.SerializeToString() for part in parts)
