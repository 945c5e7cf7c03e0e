"""The rules on what a sensor says of itself, and on its lease. None of their checks fires."""

import time
from collections.abc import Iterable
from typing import Any

from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from dwell_api import wire
from dwell_api.errors import InputError
from dwell_api.v1 import array_pb2
from dwell_api.v1 import sensor_pb2 as pb
from dwellctl.conformance.probe import CALL_TIMEOUT_S, Probe
from dwellctl.conformance.rule import Finding, Rule, code_of, require, require_code
from dwellctl.imaging.template import check_template

SHORT_LEASE_S = 0.2
LONGEST_WAIT_S = 20.0
PLAIN_TYPES = {
    "counts": array_pb2.ELEMENT_TYPE_UINT32,
    "mask": array_pb2.ELEMENT_TYPE_UINT8,
    "real": array_pb2.ELEMENT_TYPE_FLOAT64,
}


def require_plain(messages: Iterable[Any]) -> None:
    """Warn of a compact array in an answer to a call that did not allow any."""
    contents = {**wire.DESCRIPTION_ARRAYS, **wire.RETURNS_ARRAYS, **wire.SCATTER_ARRAYS}
    for chunk in (message.chunk for message in messages if message.HasField("chunk")):
        plain = not chunk.bitmap and chunk.type == PLAIN_TYPES[contents[chunk.name]]
        require(plain, f"{chunk.name} came compact though the call did not allow it", "warn")


def _template(probe: Probe) -> None:
    template = probe.description.template
    absent = "so each run must give its own"
    if probe.footprint.geometry.searches:
        absent = "and a search radar needs none"
    require(template is not None, f"it describes none, {absent}", "skip")
    try:
        check_template(template, probe.description.shape)
    except InputError as error:
        raise Finding("fail", str(error)) from None


def _instance(probe: Probe) -> None:
    first = probe.header.instance_id
    require(first, "the description has no instance id")
    call = probe.stub.Describe(pb.DescribeRequest(reads_looks=True), timeout=CALL_TIMEOUT_S)
    again = next(call).description.instance_id
    call.cancel()
    require(again == first, "the instance id changed between two calls of Describe")
    reserved = probe.reserve(probe.new_run()).instance_id
    require(reserved == first, "Reserve and Describe give different instance ids")


def _health(probe: Probe) -> None:
    stub, request = health_pb2_grpc.HealthStub(probe.channel), health_pb2.HealthCheckRequest()
    code = code_of(lambda: stub.Check(request, timeout=CALL_TIMEOUT_S))
    require(code is StatusCode.OK, f"a health check got {code.name}", "warn")
    status = stub.Check(request, timeout=CALL_TIMEOUT_S).status
    require(status == health_pb2.HealthCheckResponse.SERVING, "it is not SERVING", "warn")


def _reflection(probe: Probe) -> None:
    stub = reflection_pb2_grpc.ServerReflectionStub(probe.channel)
    request = reflection_pb2.ServerReflectionRequest(list_services="")
    answers: list[Any] = []
    code_of(
        lambda: answers.extend(stub.ServerReflectionInfo(iter([request]), timeout=CALL_TIMEOUT_S))
    )
    names = [each.name for answer in answers for each in answer.list_services_response.service]
    service = pb.DESCRIPTOR.services_by_name["SensorService"].full_name
    require(service in names, "reflection does not list SensorService", "warn")


def _renewal(probe: Probe) -> None:
    run_id = probe.new_run()
    require(probe.reserve(run_id).lease_s > 0, "Reserve did not say how long the lease lasts")
    require_code(StatusCode.OK, "the holder's second Reserve", lambda: probe.reserve(run_id))


def _exclusion(probe: Probe) -> None:
    probe.leased_run()
    require_code(StatusCode.FAILED_PRECONDITION, "a second run's Reserve", probe.leased_run)


def _release(probe: Probe) -> None:
    holder = probe.leased_run()
    probe.release(probe.new_run())
    require_code(
        StatusCode.FAILED_PRECONDITION, "Reserve after a stranger's Release", probe.leased_run
    )
    probe.release(holder)
    require_code(StatusCode.OK, "Reserve after the holder's Release", probe.leased_run)


def _expiry(probe: Probe) -> None:
    lease_s = probe.reserve(probe.new_run(), SHORT_LEASE_S).lease_s
    require(
        0 <= lease_s <= LONGEST_WAIT_S,
        f"its lease of {lease_s:g} s is too long to wait for",
        "warn",
    )
    time.sleep(lease_s + 0.05)
    if code_of(probe.leased_run) is not StatusCode.OK:
        time.sleep(1)
        require_code(StatusCode.OK, f"Reserve after a lease of {lease_s:g} s", probe.leased_run)


def _abort_any(probe: Probe) -> None:
    require(probe.header.aborts_any_run, "it aborts a run only by its id", "skip")
    holder = probe.leased_run()
    named = probe.stub.Abort(pb.AbortRequest(any_run=True), timeout=CALL_TIMEOUT_S).run_id
    require(named == holder, "the answer did not name the run that held the lease")
    require_code(StatusCode.OK, "Reserve after the abort", probe.leased_run)


RULES = (
    Rule(
        "template",
        "its template fits the grid",
        "describe one target's look, no larger than the grid",
        _template,
    ),
    Rule(
        "instance",
        "it has one instance id while it runs",
        "draw a random id at start-up, and give it in Describe and Reserve",
        _instance,
    ),
    Rule("health", "it answers health checks", "serve grpc.health.v1.Health", _health),
    Rule("reflection", "it serves reflection", "turn on gRPC's server reflection", _reflection),
    Rule(
        "lease-renewal",
        "the holder can take its lease again at once",
        "grant Reserve to the run that holds the lease, and set lease_s in the answer",
        _renewal,
    ),
    Rule(
        "lease-exclusion",
        "one run holds the lease at a time",
        "answer other runs' Reserve with FAILED_PRECONDITION",
        _exclusion,
    ),
    Rule(
        "lease-release",
        "only the holder's Release frees the lease",
        "in Release, end the lease if and only if the run id is the holder's",
        _release,
        needs=("lease-exclusion",),
    ),
    Rule(
        "lease-expiry",
        "a lease expires",
        "grant the lease_s that is asked for, and end the lease once it has passed",
        _expiry,
    ),
    Rule(
        "abort-any",
        "it aborts whichever run has it, as it declares",
        "under any_run, abort the lease's holder and name it; or clear aborts_any_run",
        _abort_any,
    ),
)
