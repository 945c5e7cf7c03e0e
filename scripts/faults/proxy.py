"""A loopback link between a controller and a sensor that can be cut."""

import socket
import threading
from contextlib import suppress
from typing import Literal, Self

Cut = Literal["reset", "silent"]


class Proxy:
    """Forwards its own loopback port to `target`, another loopback port, which may change."""

    def __init__(self, target: int = 0) -> None:
        self.target = target
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._turn = threading.Lock()
        self._cut: Cut | None = None
        self._sockets: list[socket.socket] = []
        self._deaf: set[socket.socket] = set()
        self._pumps: list[threading.Thread] = []
        self._closed = False
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closed = True
        socket.create_connection(self._listener.getsockname()).close()
        self._acceptor.join()
        self.cut("reset")
        for pump in self._pumps:
            pump.join()
        for each in (self._listener, *self._sockets):
            each.close()

    def cut(self, how: Cut) -> None:
        """End all connections, with a hang-up or by dropping their bytes without a word."""
        with self._turn:
            self._cut = how
            self._deaf.update(self._sockets)
            if how == "reset":
                for each in self._sockets:
                    _shut(each)

    def mend(self) -> None:
        """Let new connections through. Those that were cut stay dead."""
        with self._turn:
            self._cut = None

    def _accept(self) -> None:
        while True:
            near = self._listener.accept()[0]
            with self._turn:
                if self._closed or self._cut == "reset":
                    near.close()
                elif self._cut == "silent":
                    self._sockets.append(near)
                else:
                    self._join(near)
            if self._closed:
                return

    def _join(self, near: socket.socket) -> None:
        try:
            far = socket.create_connection(("127.0.0.1", self.target))
        except OSError:
            near.close()
            return
        for source, sink in ((near, far), (far, near)):
            source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._sockets.append(source)
            self._pumps.append(
                threading.Thread(target=self._pump, args=(source, sink), daemon=True)
            )
            self._pumps[-1].start()

    def _pump(self, source: socket.socket, sink: socket.socket) -> None:
        with suppress(OSError):
            while data := source.recv(4096):
                if source not in self._deaf:
                    sink.sendall(data)
        if source not in self._deaf:
            _shut(sink)


def _shut(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
