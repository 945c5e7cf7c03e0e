"""The base class for writing a sensor in Python."""

import signal
import threading
from abc import ABC, abstractmethod
from contextlib import ExitStack
from typing import TYPE_CHECKING

from dwell_api.model import Allocation, Description, Returns
from dwell_api.rules import check_description

if TYPE_CHECKING:
    from dwell_api.sensor_server import SensorServer
    from dwell_api.transport import Tls

DEFAULT_ADDRESS = "127.0.0.1:50051"


class Sensor(ABC):
    """A sensor: pass its description to `__init__`, write `acquire`, and call `serve`.

    The server sees to chunks, leases, retries, declared limits, health and reflection.

    Attributes:
        description: What the sensor is and what it takes.
        aborted: Set while the current stage should stop. It is cleared before each stage.
    """

    def __init__(self, description: Description) -> None:
        check_description(description)
        self.description = description
        self.aborted = threading.Event()

    @abstractmethod
    def acquire(self, allocation: Allocation) -> Returns:
        """Fire one stage, and return what was measured.

        It is called at most once a stage, always on the same thread, and only with an allocation
        that is within the declared limits. (A radar that maps dwell to pulses itself must keep to
        the allocation's total, floor and ceiling, and to its own beam and forbidden cells.) A long
        stage should watch `aborted`, and then return early with the pulses fired so far.

        If it raises, the stage counts as fired and lost. The text of a DwellError reaches the
        controller; that of any other error stays in the log.
        """

    def check(self, allocation: Allocation) -> None:  # noqa: B027
        """Raise InputError to refuse a stage at no cost. It is called before `acquire`."""

    def abort(self) -> None:  # noqa: B027
        """Interrupt hardware that `acquire` is blocked on.

        It is called on another thread, just after `aborted` is set. No later stage starts until it
        has returned.
        """

    def start(
        self, address: str = "127.0.0.1:0", *, tls: "Tls | None" = None, insecure: bool = False
    ) -> "SensorServer":
        """Serve in the background. The result has `address` and `stop`, and is a context manager.

        Listening beyond loopback needs mutual TLS, or `insecure`.
        """
        from dwell_api.sensor_server import SensorServer

        return SensorServer(self, address, tls, insecure)

    def serve(
        self, address: str = DEFAULT_ADDRESS, *, tls: "Tls | None" = None, insecure: bool = False
    ) -> None:
        """Print "listening on HOST:PORT", and serve until Ctrl-C or SIGTERM aborts any stage."""
        with ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                former = signal.signal(signal.SIGTERM, signal.default_int_handler)
                stack.callback(signal.signal, signal.SIGTERM, former)
            server = stack.enter_context(self.start(address, tls=tls, insecure=insecure))
            try:
                print(f"listening on {server.address}", flush=True)
                server.wait()
            except KeyboardInterrupt:
                pass
