"""The gRPC server around a controller, from binding its port to a clean stop."""

import asyncio
import logging
import signal
from collections.abc import Callable

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from dwell_api.transport import SERVER_OPTIONS, Tls, listen
from dwellctl.service.server.controller import Controller
from dwellctl.service.server.service import SERVICE, Service

log = logging.getLogger("dwellctl.server")

# For watchers to hear how their runs stopped.
_GRACE_S = 1.0


async def serve(
    controller: Controller,
    address: str,
    tls: Tls | None = None,
    *,
    insecure: bool = False,
    on_call: Callable[[str, grpc.StatusCode], None] | None = None,
) -> None:
    """Print "listening on HOST:PORT", and serve until SIGINT or SIGTERM."""
    server = grpc.aio.server(options=SERVER_OPTIONS)
    service, checks = Service(controller, on_call), health.aio.HealthServicer()
    service.add_to(server)
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    await checks.set(SERVICE.full_name, health_pb2.HealthCheckResponse.SERVING)
    reflection.enable_server_reflection(
        (SERVICE.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME), server
    )
    address = listen(server, address, tls, insecure=insecure)

    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    await server.start()
    try:
        print(f"listening on {address}", flush=True)
        await stop.wait()
        log.info("stopping; active runs will be interrupted, and can be resumed")
    finally:
        await checks.enter_graceful_shutdown()
        await controller.close()
        await server.stop(_GRACE_S)
        await service.drained()
        controller.join()
