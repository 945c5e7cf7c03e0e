"""A run's result as the messages of FetchResult, and back."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

from google.protobuf.message import Message

from dwell_api.arrays import ArrayReader, Expected, encode_array
from dwell_api.errors import ContractError
from dwell_api.v1 import controller_pb2 as pb
from dwellctl.detectors.detection import Detection
from dwellctl.results.result import Result
from dwellctl.runs.file.run_file import RunFile
from dwellctl.runs.replay import Replay
from dwellctl.runs.result import MAPS, each_map, replayed
from dwellctl.service.messages.run import decode_run, encode_run, set_fields


def encode_result(file: RunFile, header: pb.Result, *, compact: bool) -> Iterator[Message]:
    """Replay a run, and yield the parts that follow its result's header.

    `header` is filled in on the way, so that only one array is in memory at a time.
    """
    loop, summary = replayed(Replay(file), file)
    header.run.CopyFrom(encode_run(summary))
    for name, array in each_map(loop):
        header.arrays.append(name)
        yield from encode_array(name, array, MAPS[name], compact=compact)
        del array
    detections = loop.detections()
    header.detections = len(detections)
    yield from (pb.Detection(**asdict(detection)) for detection in detections)


def decode_result(messages: Iterable[pb.FetchResultResponse]) -> Result:
    """The result that a stream holds. What a later version added is skipped."""
    stream = iter(messages)
    header = next(stream, pb.FetchResultResponse()).result
    if "image" not in header.arrays:
        raise ContractError("the controller sent a result with no image: check its log")
    summary = decode_run(header.run)
    expected = {name: Expected(content, summary.shape) for name, content in MAPS.items()}
    reader = ArrayReader([name for name in header.arrays if name in expected], expected)
    detections = []
    for message in stream:
        if message.chunk.name in expected:
            reader.add(message.chunk)
        elif message.HasField("detection"):
            detections.append(Detection(**set_fields(message.detection)))
    maps: dict[str, Any] = dict.fromkeys(MAPS) | reader.finish()
    return Result(summary=summary, detections=tuple(detections), **maps)
