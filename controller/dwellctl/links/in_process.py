"""A `Sensor` object as a sensor: the kit serves it as ever, on a channel with no socket."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import cast

import grpc

from dwell_api.errors import InputError
from dwell_api.sensor import Sensor
from dwell_api.sensor_server import SERVICE, SensorServicer
from dwell_api.stages import StageExecutor
from dwell_api.transport import Tls
from dwellctl.links.link import DEFAULT_PATIENCE_S, IN_PROCESS, SensorClient
from dwellctl.links.memory_channel import MemoryChannel


@dataclass(eq=False)
class _Host:
    executor: StageExecutor
    servicer: SensorServicer
    users: int = 0
    unclaimed: set[str] = field(default_factory=set)


#: By the sensor's `id`. One executor for each, so that its runs take turns and no stage refires.
_hosts: dict[int, _Host] = {}
_turn = threading.Lock()


class InProcessSensor(SensorClient):
    """How to reach a sensor in this process."""

    def __init__(self, host: _Host, patience_s: float) -> None:
        self.address, self.tls, self.stage_timeout_s = IN_PROCESS, None, None
        self.patience_s, self._host = patience_s, host

    def open_channel(self) -> grpc.Channel:
        return cast(grpc.Channel, MemoryChannel(SERVICE, self._host.servicer))

    def leave(self, run_id: str, *, pending: bool) -> None:
        (self._host.unclaimed.add if pending else self._host.unclaimed.discard)(run_id)


@contextmanager
def reach(
    sensor: Sensor | str, tls: Tls | None, patience_s: float = DEFAULT_PATIENCE_S
) -> Iterator[SensorClient]:
    """A client of the sensor at an address, or of an object, which is served meanwhile.

    Serving ends with a call of the sensor's `abort`. It goes on while a stage still fires or
    its returns are unclaimed, so that a later resume can collect them.
    """
    if isinstance(sensor, str):
        yield SensorClient(sensor, tls, patience_s=patience_s)
        return
    if not (isinstance(sensor, Sensor) and hasattr(sensor, "aborted")):
        raise InputError(
            f"the sensor is {sensor!r}: give HOST:PORT, or an instance of a dwell_api.Sensor whose "
            "__init__ passes its description to super().__init__"
        )
    if tls is not None:
        raise InputError("a sensor in this process has no link to secure: leave tls out")
    with _turn:
        if (host := _hosts.get(id(sensor))) is None:
            executor = StageExecutor(sensor)
            host = _hosts[id(sensor)] = _Host(executor, SensorServicer(sensor, executor))
        host.users += 1
    try:
        yield InProcessSensor(host, patience_s)
    finally:
        with _turn:
            host.users -= 1
            if not (host.users or host.unclaimed or host.executor.in_driver):
                _hosts.pop(id(sensor)).executor.close()
