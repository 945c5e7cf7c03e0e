"""`dwellctl abort`: stop a sensor that is firing, with or without its controller."""

import argparse
import re
from pathlib import Path

import grpc

from dwell_api import wire
from dwell_api.errors import DwellError, UsageError
from dwell_api.status import one_line
from dwell_api.transport import add_tls_arguments, client_tls_from_arguments, open_channel
from dwell_api.v1 import sensor_pb2 as pb
from dwell_api.v1.sensor_pb2_grpc import SensorServiceStub
from dwellctl.links.link import CallError, SensorClient, SensorError

_TIMEOUT_S = 5.0
_UNCONFIRMED = "The stop is not confirmed, and the radar may still be firing"
_IDLE = "no run has the sensor, and nothing is firing"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    add = parser.add_argument
    add("--sensor", required=True, metavar="ADDR", help="the sensor, as HOST:PORT")
    add(
        "--run",
        metavar="RUN",
        help="abort only this run: its id, or its run file or folder; needed for a sensor that "
        "can't abort whichever run has it, such as one built on release 0.1",
    )
    add_tls_arguments(parser, peer="the sensor")
    parser.epilog = (
        "The sensor keeps what fired, and 'dwellctl resume' collects it and spends the rest. "
        "A served controller also pauses the runs in that sensor's queue, but a direct run that "
        "is waiting for the sensor starts. The status is 0 only if the sensor confirms the stop."
    )


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    run_id = None if args.run is None else _run_id(args.run)
    sensor = SensorClient(args.sensor, client_tls_from_arguments(args))
    with open_channel(sensor.address, sensor.tls) as channel:
        stub = SensorServiceStub(channel)
        try:
            print(_abort_any(sensor, stub) if run_id is None else _abort_one(sensor, stub, run_id))
        except grpc.RpcError as error:
            raise DwellError(f"{sensor.explain(CallError(error))}. {_UNCONFIRMED}") from None
        except SensorError as error:
            raise DwellError(f"{error}. {_UNCONFIRMED}") from None
    return 0


def _run_id(given: str) -> str:
    if not 0 < len(given) <= wire.MAX_RUN_ID_LENGTH:
        raise UsageError(f"{given!r} is not a run id: give the one that the run printed")
    if not Path(given).exists():
        return given
    from dwellctl.runs.file.run_file import RunFile
    from dwellctl.runs.watch_file import present_run_id

    with RunFile.open(given) as file:
        return present_run_id(file)


def _abort_any(sensor: SensorClient, stub: SensorServiceStub) -> str:
    """Abort whichever run has the sensor, and say what is confirmed."""
    if sensor.peek().aborts_any_run:
        stopped = _abort(stub, pb.AbortRequest(any_run=True))
        return f"run {stopped} is aborted, and nothing is firing" if stopped else _IDLE
    if _other_user(stub, "dwellctl-abort") is None:
        return _IDLE
    raise SensorError(
        "a run has this sensor, which can abort it only by name: give --run with the run's id or "
        "its --out folder, or stop the sensor's program with Ctrl-C"
    )


def _abort_one(sensor: SensorClient, stub: SensorServiceStub, run_id: str) -> str:
    stopped = _abort(stub, pb.AbortRequest(run_id=run_id, halts=True))
    # An abort with a mistyped id succeeds too.
    if (refusal := _other_user(stub, run_id)) is not None:
        # On a sensor that counts only to 256, a watch has a new id for each lap.
        if lap := re.search(rf"\(run ({re.escape(run_id)}\.\d+)\)", refusal):
            return _abort_one(sensor, stub, lap[1])
        raise SensorError(f"{refusal}, not run {stopped}: check the id")
    said = f"run {stopped} is not firing, and no other run has the sensor"
    if sensor.peek().aborts_any_run:
        return said
    return f"{said}. If its controller is still running, stop that too, or it will fire again"


def _abort(stub: SensorServiceStub, request: pb.AbortRequest) -> str:
    """Return the id of the run that has stopped, fit to print."""
    answer = stub.Abort(request, timeout=_TIMEOUT_S)
    stopped = one_line(request.run_id or answer.run_id)
    if answer.still_firing:
        raise SensorError(
            f"run {stopped} was told to stop, but the sensor's driver has not returned: repeat "
            "this command, or stop the radar by hand"
        )
    return stopped


def _other_user(stub: SensorServiceStub, run_id: str) -> str | None:
    """What the sensor says of another run that has it; None if it would give this one the lease."""
    try:
        stub.Reserve(pb.ReserveRequest(run_id=run_id, lease_s=1), timeout=_TIMEOUT_S)
    except grpc.RpcError as error:
        if error.code() is not grpc.StatusCode.FAILED_PRECONDITION:
            raise
        return one_line(error.details() or "").removesuffix(": try again later")
    # This ends the lease, where Release would also let a halted run go on.
    stub.Abort(pb.AbortRequest(run_id=run_id), timeout=_TIMEOUT_S)
    return None
