"""The Python client of a running controller."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import grpc

from dwell_api.controller_link import DEFAULT_TIMEOUT_S, ControllerLink
from dwell_api.controller_link import ControllerError as ControllerError
from dwell_api.errors import DwellError as DwellError
from dwell_api.errors import InputError
from dwell_api.model import Allocation, Description, Kind, Returns
from dwell_api.transport import Tls
from dwell_api.v1 import controller_pb2 as pb
from dwellctl.files.atomic import SQLITE_COMPANIONS, atomic_file
from dwellctl.runs.file.formats import FORMAT_VERSION
from dwellctl.runs.summary import Summary, new_run_id
from dwellctl.service.messages.run import KIND_NAMES, decode_frame, decode_run
from dwellctl.settings import Settings, Watching
from dwellctl.tracking.frame import Frame

if TYPE_CHECKING:
    from dwellctl.results.result import Result

DEFAULT_ADDRESS = "127.0.0.1:50070"
_CANCEL_S = 10.0


@dataclass(frozen=True, kw_only=True)
class SensorStatus:
    """A sensor that the controller's operator named.

    Attributes:
        name: The name that runs use for it.
        reachable: Whether it has just answered.
        message: If it has not, why.
        shape: Its grid, if it answered.
        kinds: The kinds of allocation that it takes, if it answered.
        running: The id of the run whose turn it is, or "".
        queued: How many runs wait behind that one.
    """

    name: str
    reachable: bool
    message: str
    shape: tuple[int, ...]
    kinds: tuple[Kind, ...]
    running: str
    queued: int


class Client:
    """A connection to `dwellctl serve`. Threads may share one.

    A request that can't be met raises `InputError`, and any other refusal `ControllerError`.
    """

    def __init__(
        self,
        address: str = DEFAULT_ADDRESS,
        tls: Tls | None = None,
        *,
        timeout_s: float = DEFAULT_TIMEOUT_S,
    ) -> None:
        """Connect at the first call. `timeout_s` is how long a quick call may take.

        A call that moves a grid or a file takes as long as the link needs, and fails only once
        nothing has moved for 15 minutes.
        """
        self._link = ControllerLink(address, tls, timeout_s)
        self._stub, self._where = self._link.stub, (address, tls)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Hang up. Runs carry on."""
        self._link.close()

    def sensors(self) -> list[SensorStatus]:
        """The sensors that runs may name."""
        answer = self._link.call(self._stub.ListSensors, pb.ListSensorsRequest)
        return [
            SensorStatus(
                name=sensor.name,
                reachable=sensor.reachable,
                message=sensor.message,
                shape=tuple(sensor.shape),
                kinds=tuple(KIND_NAMES[code] for code in sensor.kinds if code in KIND_NAMES),
                running=sensor.running,
                queued=sensor.queued,
            )
            for sensor in answer.sensors
        ]

    def start(
        self, sensor: str | Description, settings: Settings | None = None, *, run_id: str = ""
    ) -> Summary:
        """Queue a run on a named sensor, or on a described one that will `ask` and `tell`.

        With a `run_id`, repeating the call gives the same run. Without, the id is random.
        """
        given = vars(settings or Settings())
        given = given | {"watch": given["watch"] and vars(given["watch"])}
        if not isinstance(given["policy"], str):
            raise InputError(
                "a served controller takes a policy by name: install yours there as an entry "
                "point, or give it to 'dwellctl serve --policy'"
            )
        return decode_run(self._link.start(run_id or new_run_id(), sensor, given))

    def track(
        self,
        sensor: str,
        settings: Settings | None = None,
        frames: int | None = None,
        max_speed_mps: float | None = None,
        *,
        run_id: str = "",
    ) -> Summary:
        """Queue a watch on a named sensor, as `dwellctl.track` would run it. `pause` stops it."""
        watching = Watching(frames=frames, max_speed_mps=max_speed_mps)
        return self.start(sensor, replace(settings or Settings(), watch=watching), run_id=run_id)

    def frames(self, run_id: str, first: int = 0) -> Iterator[Frame]:
        """Yield a watch's frames from index `first` on, until it is neither queued nor running.

        A slow reader holds up nothing: it misses frames, and the next one has them as `skipped`.
        """
        return (frame for _, frame in self._news(run_id, first) if frame)

    def get(self, run_id: str) -> Summary:
        """A run as it stands."""
        return decode_run(self._link.get(run_id))

    def runs(self, limit: int | None = None) -> list[Summary]:
        """The runs, newest first; at most `limit`."""
        found: list[Summary] = []
        token = ""
        while limit is None or len(found) < limit:
            size = 0 if limit is None else min(limit - len(found), 2**32 - 1)
            page = self._link.call(
                self._stub.ListRuns, pb.ListRunsRequest, page_size=size, page_token=token
            )
            found += map(decode_run, page.runs)
            if not (token := page.next_page_token):
                break
        return found

    def watch(self, run_id: str) -> Iterator[Summary]:
        """Yield a run as it stands and at each change, until it is neither queued nor running.

        A slow reader skips to the newest summary, which always lists every finished stage.
        """
        last = None
        for summary, _ in self._follow(self._stub.WatchRun, pb.WatchRunRequest, {"run_id": run_id}):
            if summary != last:
                yield (last := summary)

    def _news(self, run_id: str, first: int) -> Iterator[tuple[Summary, Frame | None]]:
        request: dict[str, Any] = {"run_id": run_id, "first_frame": first}
        for summary, news in self._follow(self._stub.StreamFrames, pb.StreamFramesRequest, request):
            if frame := decode_frame(news.frame) if news.HasField("frame") else None:
                request["first_frame"] = frame.index + 1
            yield summary, frame

    def _follow(
        self, method: Any, kind: Any, request: dict[str, Any]
    ) -> Iterator[tuple[Summary, Any]]:
        """Each message of a stream that ends with the run, and the run in it."""
        while True:
            # A call that is renewed at its deadline tells a quiet run from a frozen controller.
            summary = None
            try:
                with self._link.stream(method, kind, self._link.timeout_s, **request) as messages:
                    for message in messages:
                        yield (summary := decode_run(message.run)), message
                if summary and not summary.state.active:
                    return
            except ControllerError as error:
                if summary is None or error.code != grpc.StatusCode.DEADLINE_EXCEEDED:
                    raise

    def wait(self, run_id: str) -> Summary:
        """A run, once it is neither queued nor running."""
        *_, last = self.watch(run_id)
        return last

    def pause(self, run_id: str, *, now: bool = False) -> Summary:
        """Ask a run to stop after its current stage. `wait` returns once it has.

        With `now`, the stage is aborted and what fired is kept. The run becomes interrupted, and
        can be resumed.
        """
        answer = self._link.call(self._stub.PauseRun, pb.PauseRunRequest, run_id=run_id, now=now)
        return decode_run(answer.run)

    def resume(self, run_id: str) -> Summary:
        """Queue a paused, interrupted or failed run again."""
        answer = self._link.call(self._stub.ResumeRun, pb.ResumeRunRequest, run_id=run_id)
        return decode_run(answer.run)

    def cancel(self, run_id: str) -> Summary:
        """End a run for good, and abort its sensor. Its image so far can still be fetched."""
        answer = self._link.call(
            self._stub.CancelRun, pb.CancelRunRequest, _CANCEL_S, run_id=run_id
        )
        return decode_run(answer.run)

    def result(self, run_id: str) -> "Result":
        """A run's image and maps, from the stages finished so far."""
        from dwellctl.results.result import saved_from
        from dwellctl.service.messages.result import decode_result

        with self._link.stream(
            self._stub.FetchResult,
            pb.FetchResultRequest,
            run_id=run_id,
            reads_compact_arrays=True,
        ) as messages:
            return saved_from(decode_result(messages), partial(_download, *self._where, run_id))

    def download(self, run_id: str, path: str | os.PathLike[str], *, last_frames: int = 0) -> None:
        """Save a snapshot of a run's file as `path`, whole or not at all.

        With `last_frames`, a watch's is cut down to so many of its latest frames.
        """
        with (
            atomic_file(Path(path), SQLITE_COMPANIONS) as file,
            self._link.stream(
                self._stub.FetchRunFile,
                pb.FetchRunFileRequest,
                run_id=run_id,
                reads_format=FORMAT_VERSION,
                last_frames=last_frames,
            ) as messages,
        ):
            file.writelines(message.data for message in messages)

    def ask(self, run_id: str, instance_id: str) -> Allocation | None:
        """For a sensor that dials in: the stage to fire, or None if the run has stopped.

        Change `instance_id` whenever the sensor forgets what it fired. A stage that was given to
        another instance then counts as lost, and is never fired twice.
        """
        return self._link.ask(run_id, instance_id)

    def tell(self, run_id: str, stage: int, returns: Returns) -> Summary:
        """For a sensor that dials in: hand in a stage's returns. Repeating it does no harm."""
        return decode_run(self._link.tell(run_id, stage, returns))

    def lose(self, run_id: str, stage: int) -> Summary:
        """For a sensor that dials in: count a stage as spent, with no returns."""
        return decode_run(self._link.lose(run_id, stage))


def _download(address: str, tls: Tls | None, run_id: str, path: Path) -> None:
    with Client(address, tls=tls) as client:
        client.download(run_id, path)
