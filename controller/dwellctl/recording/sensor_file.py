"""The description that is kept beside a stack of looks: the messages of Describe, as JSON."""

import json
from pathlib import Path

from google.protobuf import json_format

from dwell_api import wire
from dwell_api.errors import ContractError, InputError
from dwell_api.model import Description
from dwell_api.v1.sensor_pb2 import DescribeResponse
from dwellctl.files.atomic import atomic_file


def sensor_file(stack: Path) -> Path:
    """Where a stack's description is kept."""
    return stack.with_suffix(".sensor.json")


def write_description(path: Path, description: Description) -> None:
    """Write the file, whole or not at all."""
    messages = wire.wrap(DescribeResponse, wire.encode_description(description))
    with atomic_file(path) as file:
        file.write(json.dumps([*map(json_format.MessageToDict, messages)]).encode())


def read_description(path: Path) -> Description:
    """Read the file. What a later version added is skipped."""
    try:
        messages = [
            json_format.ParseDict(each, DescribeResponse(), ignore_unknown_fields=True)
            for each in json.loads(path.read_bytes())
        ]
        return wire.description_decoder().read(wire.unwrap(messages))
    except (ContractError, json_format.Error, ValueError, TypeError, RecursionError):
        raise InputError(
            f"{path} is damaged: use another copy, or remove it to serve the stack alone"
        ) from None
