"""StartRun: limits are checked from the first message, before any array is read or fetched."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import grpc

from dwell_api import wire
from dwell_api.arrays import check_shape, shape_of
from dwell_api.errors import ContractError, DwellError, InputError
from dwell_api.model import Description
from dwell_api.status import StatusError
from dwell_api.v1 import controller_pb2 as pb
from dwellctl.runs.summary import Summary, new_run_id
from dwellctl.service.messages.run import DIAL_IN, decode_settings, settings_reader
from dwellctl.service.server.calls import Call
from dwellctl.service.server.controller import Controller
from dwellctl.service.server.live_run import on_thread
from dwellctl.service.server.refusals import other_request
from dwellctl.service.server.sensor_queue import SensorQueue
from dwellctl.settings import Settings

Answer = TypeVar("Answer")

_OUT_OF_PLACE = "a part is out of place: send the run, then only chunks of the arrays that it names"


async def start_run(controller: Controller, call: Call) -> Summary:
    """Read a request, and start its run unless the same request already has."""
    first = await call.first()
    if not first.HasField("run"):
        raise ContractError(_OUT_OF_PLACE)
    run: pb.NewRun = first.run
    run_id = call.run_id = run.run_id or new_run_id()
    if run.WhichOneof("source") is None:
        raise InputError("the run has no sensor: give a sensor's name, or describe one to dial in")
    dials_in = run.HasField("dial_in")
    sensor = DIAL_IN if dials_in else run.sensor
    decode_settings(run.settings, {})
    earlier = await controller.find(run_id)
    if earlier and earlier.sensor != sensor:
        raise other_request(run_id)

    sensor_queue = None if dials_in or earlier else controller.sensor_queue(sensor)
    if not earlier:
        controller.capacity.check_stages(run.settings.stages or Settings.stages)
        controller.check_room(sensor)
    if sensor_queue is not None:
        shape = shape_of(await _enquire(sensor_queue, sensor_queue.sensor.peek))
    else:
        shape = earlier.shape if earlier and not dials_in else shape_of(run.dial_in)
    controller.capacity.check_grid(shape)
    check_shape("the grid", shape)

    # Uploads have room of their own, so that a slow one delays nothing but other large uploads.
    uploads = run.settings.arrays or run.dial_in.arrays
    async with controller.uploads.room_for(shape if uploads else (0,)):
        settings, description = await _read_arrays(call, run, shape)
        async with controller.workspace.room_for(shape):
            if sensor_queue is not None:
                describe = partial(
                    sensor_queue.sensor.describe, max_cells=controller.capacity.cells
                )
                description = await _enquire(sensor_queue, describe)
            if call.abandoned:
                raise StatusError(grpc.StatusCode.CANCELLED, "the client left before the run began")
            return await controller.start(run_id, sensor, description, settings)


async def _read_arrays(
    call: Call, run: pb.NewRun, shape: tuple[int, ...]
) -> tuple[Settings, Description | None]:
    arrays, described = settings_reader(run.settings, shape), None
    if run.HasField("dial_in"):
        described = wire.description_decoder()
        described.add(run.dial_in)
    async for message in call.rest():
        if message.HasField("settings_chunk"):
            arrays.add(message.settings_chunk)
        elif message.HasField("description_chunk") and described is not None:
            chunk = message.description_chunk
            check_shape(chunk.name[:40], shape_of(chunk), math.prod(shape))
            described.add(chunk)
        else:
            raise ContractError(_OUT_OF_PLACE)
    settings = decode_settings(run.settings, arrays.finish())
    return settings, None if described is None else described.finish()


async def _enquire(sensor_queue: SensorQueue, question: Callable[[], Answer]) -> Answer:
    """Ask the sensor. What goes wrong there is no fault of the request."""
    try:
        return await on_thread(sensor_queue.enquiries, question)
    except DwellError as error:
        raise StatusError(grpc.StatusCode.FAILED_PRECONDITION, str(error)) from None
