"""`ControllerService`: each call as messages in, a step of the controller, and messages out."""

import asyncio
import math
import struct
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, aclosing
from dataclasses import replace
from functools import partial
from typing import IO

import grpc

from dwell_api import wire
from dwell_api.arrays import MAX_CHUNK_BYTES
from dwell_api.errors import ContractError, DwellError
from dwell_api.status import one_line
from dwell_api.v1 import controller_pb2 as pb
from dwellctl.links.transfer import Headway
from dwellctl.runs.memory import trim_after
from dwellctl.runs.summary import Summary
from dwellctl.service.messages.result import encode_result
from dwellctl.service.messages.run import encode_frame, encode_run
from dwellctl.service.server.calls import Call, Method
from dwellctl.service.server.controller import Controller
from dwellctl.service.server.limits import exhausted
from dwellctl.service.server.live_run import on_thread
from dwellctl.service.server.refusals import check_watch, is_finished
from dwellctl.service.server.sensor_queue import SensorQueue
from dwellctl.service.server.start import start_run

SERVICE = pb.DESCRIPTOR.services_by_name["ControllerService"]

_PAGE_SIZE = 100
_BACKLOG_FRAMES = 32
_MAX_INSTANCE_LENGTH = 200
# A retry must get past a try that hangs on a dead link, and each holds a stage's returns.
_TELLS_PER_RUN = 2
_FINAL = (pb.RUN_STATE_CANCELLED, pb.RUN_STATE_COMPLETED)
_LENGTH = struct.Struct("<I")


class Service:
    """The methods of controller.proto, which states their contract."""

    def __init__(
        self, controller: Controller, on_call: Callable[[str, grpc.StatusCode], None] | None = None
    ) -> None:
        self._controller = controller
        self._telling: Counter[str] = Counter()
        bodies = {
            "ListSensors": self._list_sensors,
            "StartRun": self._start_run,
            "GetRun": self._get_run,
            "ListRuns": self._list_runs,
            "WatchRun": self._watch_run,
            "StreamFrames": self._stream_frames,
            "PauseRun": self._pause_run,
            "ResumeRun": self._resume_run,
            "CancelRun": self._cancel_run,
            "FetchResult": self._fetch_result,
            "FetchRunFile": self._fetch_run_file,
            "AskStage": self._ask_stage,
            "TellStage": self._tell_stage,
            "LoseStage": self._lose_stage,
        }
        self._methods = {
            method.name: Method(
                method.name,
                getattr(pb, method.input_type.name),
                bodies[method.name],
                controller.capacity.calls,
                on_call,
                only_waits=method.name in ("WatchRun", "StreamFrames"),
            )
            for method in SERVICE.methods
        }

    def add_to(self, server: grpc.aio.Server) -> None:
        """Have a server serve these methods."""
        handlers = {name: method.handler() for name, method in self._methods.items()}
        server.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler(SERVICE.full_name, handlers)]
        )

    async def drained(self) -> None:
        """Wait for the calls that are still at work."""
        for method in self._methods.values():
            await method.drained()

    async def _list_sensors(self, call: Call) -> None:
        await call.first()
        sensors = await asyncio.gather(
            *(_status(*each) for each in self._controller.sensor_queues.items())
        )
        await call.send(pb.ListSensorsResponse(sensors=sensors))

    async def _start_run(self, call: Call) -> None:
        summary = await start_run(self._controller, call)
        await call.send(pb.StartRunResponse(run=encode_run(summary)))

    async def _get_run(self, call: Call) -> None:
        summary = await self._controller.get((await call.first()).run_id)
        await call.send(pb.GetRunResponse(run=encode_run(summary)))

    async def _list_runs(self, call: Call) -> None:
        request = await call.first()
        size = min(request.page_size or _PAGE_SIZE, _PAGE_SIZE)
        runs, token = await self._controller.page(size, request.page_token)
        await call.send(pb.ListRunsResponse(runs=map(encode_run, runs), next_page_token=token))

    async def _watch_run(self, call: Call) -> None:
        async with aclosing(self._controller.watch((await call.first()).run_id)) as summaries:
            async for summary in summaries:
                await call.send(pb.WatchRunResponse(run=encode_run(summary)), patient=True)

    async def _stream_frames(self, call: Call) -> None:
        """The frames come from the file, so that nothing piles up for a slow reader."""
        controller, request = self._controller, await call.first()
        wanted = request.first_frame
        async with aclosing(controller.watch(request.run_id)) as summaries:
            async for summary in summaries:
                check_watch(summary, wanted=True)
                run, frames = encode_run(summary), []
                if wanted < summary.frames:
                    first = max(wanted, summary.frames - _BACKLOG_FRAMES)
                    frames = await controller.quickly(controller.store.frames, run.run_id, first)
                for frame in frames:
                    message = encode_frame(replace(frame, skipped=frame.index - wanted))
                    wanted = frame.index + 1
                    await call.send(pb.StreamFramesResponse(run=run, frame=message), patient=True)
                if not frames:
                    await call.send(pb.StreamFramesResponse(run=run), patient=True)

    async def _pause_run(self, call: Call) -> None:
        request = await call.first()
        summary = await self._controller.pause(request.run_id, now=request.now)
        await call.send(pb.PauseRunResponse(run=encode_run(summary)))

    async def _resume_run(self, call: Call) -> None:
        summary = await self._controller.resume((await call.first()).run_id)
        await call.send(pb.ResumeRunResponse(run=encode_run(summary)))

    async def _cancel_run(self, call: Call) -> None:
        summary = await self._controller.cancel((await call.first()).run_id)
        await call.send(pb.CancelRunResponse(run=encode_run(summary)))

    async def _fetch_result(self, call: Call) -> None:
        """The result goes by way of the disk, so that a slow reader holds no grid in memory."""
        controller, request = self._controller, await call.first()
        summary = await controller.get(request.run_id)
        check_watch(summary, wanted=False)
        controller.capacity.check_grid(summary.shape)
        write = partial(self._spool_result, summary, request.reads_compact_arrays)
        async with controller.workspace.room_for(summary.shape):
            header, spool = await controller.slowly(controller.store.spooled, write)
        with spool:
            await call.send(pb.FetchResultResponse(result=header))
            while records := await controller.quickly(_read_records, spool):
                for record in records:
                    await call.send(record)

    def _spool_result(self, summary: Summary, compact: bool, spool: IO[bytes]) -> pb.Result:
        header = pb.Result()
        with self._controller.store.open(summary.run_id) as file:
            parts = encode_result(file, header, compact=compact)
            for record in wire.serialize(wire.wrap(pb.FetchResultResponse, parts)):
                spool.writelines((_LENGTH.pack(len(record)), record))
        trim_after(summary.shape)
        spool.seek(0)
        if len(header.run.stages) == len(summary.stages) and header.run.state not in _FINAL:
            # The file of a run that waits in a queue can't know that it does.
            header.run.state, header.run.message = encode_run(summary).state, summary.message
            header.run.pausing = summary.pausing
        return header

    async def _fetch_run_file(self, call: Call) -> None:
        controller, request = self._controller, await call.first()
        summary = await controller.get(request.run_id)
        snapshot = controller.store.snapshot(
            summary, request.reads_format or 1, request.last_frames
        )
        with ExitStack() as stack:
            file = await controller.slowly(stack.enter_context, snapshot)
            while data := await controller.quickly(file.read, MAX_CHUNK_BYTES):
                await call.send(pb.FetchRunFileResponse(data=data))

    async def _ask_stage(self, call: Call) -> None:
        request = await call.first()
        instance = request.instance_id
        if not 0 < len(instance) <= _MAX_INSTANCE_LENGTH:
            raise ContractError(
                f"the instance id has {len(instance)} characters: give 1 to "
                f"{_MAX_INSTANCE_LENGTH} that are new at each restart of the sensor"
            )
        summary, allocation = await self._controller.ask(request.run_id, instance)
        await call.send(pb.AskStageResponse(run=encode_run(summary)))
        if allocation is not None:
            compact = request.reads_compact_arrays
            parts = wire.encode_allocation(allocation, compact=compact, instance_id=instance)
            for message in wire.wrap(pb.AskStageResponse, parts):
                await call.send(message)

    async def _tell_stage(self, call: Call) -> None:
        first = await call.first()
        if not first.HasField("returns"):
            raise ContractError("a part is out of place: send the returns, then only chunks")
        run_id = call.run_id = first.returns.run_id
        summary = await self._controller.get(run_id)
        if is_finished(summary, first.returns.stage, told=True):
            async for _ in call.rest():
                pass
        else:
            summary = await self._take_returns(call, first.returns, summary)
        await call.send(pb.TellStageResponse(run=encode_run(summary)))

    async def _take_returns(self, call: Call, told: pb.StageReturns, summary: Summary) -> Summary:
        if self._telling[told.run_id] >= _TELLS_PER_RUN:
            raise exhausted("this stage's returns are already on their way: try again shortly")
        self._telling[told.run_id] += 1
        try:
            decoder = wire.returns_decoder(summary.shape)
            decoder.add(told.returns)
            self._controller.hear_from(told.run_id)
            headway = Headway(math.prod(summary.shape))
            async for message in call.rest():
                decoder.add(part := wire.part_of(message))
                if headway.made_by(part):
                    self._controller.hear_from(told.run_id)
            return await self._controller.finish(told.run_id, told.stage, decoder.finish())
        finally:
            self._telling -= Counter([told.run_id])

    async def _lose_stage(self, call: Call) -> None:
        request = await call.first()
        summary = await self._controller.finish(request.run_id, request.stage, None)
        await call.send(pb.LoseStageResponse(run=encode_run(summary)))


async def _status(name: str, sensor_queue: SensorQueue) -> pb.SensorStatus:
    status = pb.SensorStatus(name=name)
    try:
        header = await on_thread(sensor_queue.enquiries, sensor_queue.sensor.peek)
    except DwellError as error:
        status.message = one_line(str(error))
    else:
        status.reachable = True
        status.shape.extend(header.shape[:4])
        status.kinds.extend(header.kinds[:8])
    if sensor_queue.runs:
        status.running, status.queued = (
            sensor_queue.runs[0].summary.run_id,
            len(sensor_queue.runs) - 1,
        )
    return status


def _read_records(spool: IO[bytes]) -> list[bytes]:
    """The next chunk's worth of a spool's messages."""
    records: list[bytes] = []
    size = 0
    while size < MAX_CHUNK_BYTES and (length := spool.read(_LENGTH.size)):
        records.append(spool.read(*_LENGTH.unpack(length)))
        size += len(records[-1])
    return records
