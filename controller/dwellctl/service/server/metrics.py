"""Prometheus metrics. Labels are the operator's sensor names or our own words, never a client's."""

from collections import Counter as Tally
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import grpc
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    start_http_server,
)
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from dwell_api.errors import InputError
from dwell_api.transport import is_loopback, split_address
from dwellctl.runs.summary import RunState, Summary

_SECONDS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000)


class Metrics:
    """One controller's figures, in a registry of their own."""

    def __init__(self) -> None:
        registry = self._registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, about: str, *labels: str) -> Counter:
            return Counter(f"dwellctl_{name}", about, labels, registry=registry)

        def seconds(name: str, about: str) -> Histogram:
            name = f"dwellctl_{name}_seconds"
            return Histogram(name, about, ["sensor"], buckets=_SECONDS, registry=registry)

        self._calls = counter("calls", "Calls that have ended.", "method", "code")
        self._stops = counter("runs_stopped", "Times that a run stopped.", "sensor", "state")
        self._pulses = counter("pulses", "Pulses spent, lost ones included.", "sensor")
        self._lost = counter("stages_lost", "Stages whose returns never arrived.", "sensor")
        self._decision = seconds("decision", "Computing before a stage.")
        self._sensor = seconds("sensor", "From sending a stage to holding its returns.")

    def on_call(self, method: str, code: grpc.StatusCode) -> None:
        """Count a call that has ended."""
        self._calls.labels(method, code.name).inc()

    def on_change(self, before: Summary, after: Summary) -> None:
        """Count what is new in a run."""
        for stage in after.stages[len(before.stages) :]:
            self._pulses.labels(after.sensor).inc(stage.pulses if after.radar else 0)
            self._lost.labels(after.sensor).inc(stage.lost)
            self._decision.labels(after.sensor).observe(stage.decision_s)
            if not stage.lost:
                self._sensor.labels(after.sensor).observe(stage.sensor_s)
        if after.watch and before.watch:
            self._pulses.labels(after.sensor).inc(max(after.watch.pulses - before.watch.pulses, 0))
            lost = after.watch.frames_lost - before.watch.frames_lost
            self._lost.labels(after.sensor).inc(max(lost, 0))
        if after.state is not before.state and not after.state.active:
            self._stops.labels(after.sensor, after.state.value).inc()

    def gauge(self, sensors: Iterable[str], active: Callable[[], list[Summary]]) -> None:
        """Report the runs that `active` lists whenever the metrics are read."""
        self._registry.register(_ActiveRuns(tuple(sensors), active))

    @contextmanager
    def served(self, address: str, *, insecure: bool) -> Iterator[str]:
        """Serve the metrics over HTTP, and yield HOST:PORT with the real port."""
        host, port = split_address(address)
        if not (is_loopback(host) or insecure):
            raise InputError(
                f"metrics on {address} would be open to other machines, with no TLS: "
                "give a loopback address, or --insecure"
            )
        try:
            server, thread = start_http_server(port, host, self._registry)
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(
                f"can't serve metrics on {address} ({cause}): give another address, or port 0"
            ) from None
        try:
            yield f"{address.rpartition(':')[0]}:{server.server_port}"
        finally:
            server.shutdown()
            server.server_close()
            thread.join()


class _ActiveRuns(Collector):
    def __init__(self, sensors: tuple[str, ...], active: Callable[[], list[Summary]]) -> None:
        self._sensors, self._active = sensors, active

    def collect(self) -> Iterator[GaugeMetricFamily]:
        gauge = GaugeMetricFamily("dwellctl_runs", "Active runs.", labels=["sensor", "state"])
        runs = Tally((run.sensor, run.state) for run in self._active())
        for sensor in self._sensors:
            for state in (RunState.QUEUED, RunState.RUNNING):
                gauge.add_metric([sensor, state.value], runs[sensor, state])
        yield gauge
