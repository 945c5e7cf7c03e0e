"""A gRPC channel with no socket: each call runs a servicer's method on a thread of this process."""

import queue
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn, Self

import grpc

Code = grpc.StatusCode
_END = object()


class Call(grpc.RpcError):
    """Both ends of one call: the caller's future, stream and error, and the servicer's context."""

    def __init__(self, method: Callable[..., Any] | None, request: Any, timeout_s: float | None):
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._turn, self._over = threading.Lock(), threading.Event()
        self._callbacks: list[Callable[[Any], object]] = []
        self._code, self._details, self._answer = Code.UNKNOWN, "", None
        self._trailers: Any = ()
        if method is None:
            self._end(Code.UNIMPLEMENTED, "Method not found!")
            return
        if timeout_s is not None:
            late = partial(self._end, Code.DEADLINE_EXCEEDED, "Deadline Exceeded")
            _start(lambda: self._over.wait(min(timeout_s, threading.TIMEOUT_MAX)) or late())
        _start(partial(self._serve, method, request))

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        if (answer := self._answers.get()) is not _END:
            return answer
        self._answers.put(_END)
        raise StopIteration if self._code is Code.OK else self

    def result(self) -> Any:
        if self.code() is not Code.OK:
            raise self
        return self._answer

    def code(self) -> Code:
        self._over.wait()
        return self._code

    def details(self) -> str:
        return self._details

    def done(self) -> bool:
        return self._over.is_set()

    def cancel(self) -> bool:
        return self._end(Code.CANCELLED, "Cancelled")

    def add_done_callback(self, callback: Callable[[Any], object]) -> None:
        with self._turn:
            if not self.done():
                self._callbacks.append(callback)
                return
        callback(self)

    def trailing_metadata(self) -> Any:
        return self._trailers

    def is_active(self) -> bool:
        return not self.done()

    def send_initial_metadata(self, _: object) -> None:
        pass

    def set_trailing_metadata(self, trailers: Any) -> None:
        self._trailers = trailers

    def abort(self, code: Code, details: str) -> NoReturn:
        self._end(code, details)
        raise self

    def _serve(self, method: Callable[..., Any], request: Any) -> None:
        try:
            answer = method(request, self)
            if isinstance(answer, Iterator):
                for part in answer:
                    self._answers.put(part)
            else:
                self._answer = answer
            self._end(Code.OK, "")
        except Call:
            pass  # `abort` has given the status.
        finally:
            self._end(Code.UNKNOWN, "the sensor failed: see its log")

    def _end(self, code: Code, details: str) -> bool:
        """Give the call its status, unless it has one."""
        with self._turn:
            if self.done():
                return False
            self._code, self._details = code, details
            self._answers.put(_END)
            self._over.set()
        while self._callbacks:
            self._callbacks.pop(0)(self)
        return True


class _Method:
    """What a stub keeps for one method."""

    def __init__(self, start: Callable[[Any, float | None], Call], *, streams: bool) -> None:
        self._start, self._streams = start, streams

    def __call__(self, request: Any, timeout: float | None = None) -> Any:
        call = self._start(request, timeout)
        return call if self._streams else call.result()

    def future(self, request: Any, timeout: float | None = None, **_: object) -> Call:
        return self._start(request, timeout)


class MemoryChannel:
    """As much of `grpc.Channel` as our stubs use. It serves the service of one `servicer`."""

    def __init__(self, service: str, servicer: object) -> None:
        self._service, self._servicer = f"/{service}", servicer
        self._calls: set[Call] = set()
        self.unary_unary = partial(self._method, streams=False)
        self.unary_stream = self.stream_stream = partial(self._method, streams=True)

    def close(self) -> None:
        """Cancel the calls that are open."""
        for call in self._calls.copy():
            call.cancel()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _method(self, path: str, *, streams: bool, **_: object) -> _Method:
        service, _slash, name = path.rpartition("/")
        method = getattr(self._servicer, name) if service == self._service else None

        def start(request: Any, timeout_s: float | None) -> Call:
            self._calls.add(call := Call(method, request, timeout_s))
            call.add_done_callback(self._calls.discard)
            return call

        return _Method(start, streams=streams)


def _start(work: Callable[[], object]) -> None:
    threading.Thread(target=work, name="sensor call", daemon=True).start()
