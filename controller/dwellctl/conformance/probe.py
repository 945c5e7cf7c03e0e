"""The calls that the checks make, and the few pulses that they fire."""

import math
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import grpc
import numpy as np
from google.protobuf.message import Message

from dwell_api import wire
from dwell_api.model import (
    MAX_PULSES_PER_CELL,
    MAX_STAGES,
    Allocation,
    Counts,
    Description,
    Kind,
    Returns,
)
from dwell_api.rules import burst_of
from dwell_api.v1 import sensor_pb2 as pb
from dwell_api.v1.sensor_pb2_grpc import SensorServiceStub
from dwellctl.engine.checks import ReturnsCheck
from dwellctl.engine.exact import exact_allocation
from dwellctl.geometry.footprint import Footprint

CALL_TIMEOUT_S = 10.0
#: Where the probing pulses go, as shares of the open blocks. No flip or transpose keeps them.
PLACES = (0.13, 0.42, 0.79)
#: Past this, arrays go compact to a sensor that reads them, except in the checks of plain ones.
LARGEST_PLAIN_CELLS = 2**22
#: A search radar's beams each get this many pulses, which outlast a stale buffer. So many beams at
#: most make a stage, so that a slow antenna meets its deadline.
_SWEEP_PULSES, _SWEEP_BEAMS = 16, 16


class Probe:
    """A client that can also break the rules, though never with a pulse that breaks a limit.

    Attributes:
        description: The sensor's description.
        header: The same, as it was sent.
        burst: The fewest pulses that a block can get.
        pulses: How many pulses one probing stage fires: a burst on each of a few blocks.
        lit: Grid-shaped; 1 on those blocks.
        cells: One cell of each of those blocks.
        sweep: For a search radar, the beams of each stage of one pass over all that are open.
        sweep_pulses: The pulses on each of them.
    """

    def __init__(
        self, channel: grpc.Channel, description: Description, header: Any, stage_timeout_s: float
    ) -> None:
        self.channel, self.stub = channel, SensorServiceStub(channel)
        self.description, self.header = description, header
        self.stage_timeout_s, self.burst = stage_timeout_s, burst_of(description)
        self.footprint = footprint = Footprint(description)
        self._runs: list[str] = []
        blocks = np.zeros(footprint.block_shape, np.uint32)
        open_blocks = footprint.open_blocks
        chosen = np.unique([int(place * footprint.blocks) for place in PLACES])
        most = description.limits.pulses_per_stage
        chosen = chosen[: min(most // self.burst if most else len(PLACES), footprint.blocks)]
        chosen = chosen if open_blocks is None else np.flatnonzero(open_blocks)[chosen]
        blocks.flat[chosen] = 1
        self.lit = footprint.to_cells(blocks).reshape(description.shape)
        self.pulses = len(chosen) * self.burst
        corners = np.argwhere(blocks) * footprint.beam
        self.cells: list[list[int]] = corners[:, -len(description.shape) :].tolist()
        wanted = min(-(-_SWEEP_PULSES // self.burst), (most or MAX_PULSES_PER_CELL) // self.burst)
        self.sweep_pulses = min(wanted, self._most_bursts()) * self.burst
        beams = np.arange(blocks.size) if open_blocks is None else np.flatnonzero(open_blocks)
        step = min(_SWEEP_BEAMS, (most or MAX_PULSES_PER_CELL) // self.sweep_pulses)
        starts = range(0, beams.size, step)[: MAX_STAGES * footprint.geometry.searches]
        self.sweep = [beams[start : start + step] for start in starts]

    def _most_bursts(self) -> int:
        limits = self.description.limits
        caps = limits.cell_pulses_per_run, limits.cell_pulses_per_stage
        return min(cap or MAX_PULSES_PER_CELL for cap in caps) // self.burst

    @contextmanager
    def tidy(self) -> Iterator[None]:
        """On the way out, stop and release every run that was made inside."""
        try:
            yield
        finally:
            while self._runs:
                run_id = self._runs.pop()
                with suppress(grpc.RpcError):
                    self.stub.Abort(pb.AbortRequest(run_id=run_id), timeout=3)
                with suppress(grpc.RpcError):
                    request = pb.ReleaseRequest(run_id=run_id, recorded_stage=MAX_STAGES)
                    self.stub.Release(request, timeout=3)

    def new_run(self) -> str:
        """A run id that the sensor has never seen."""
        self._runs.append(f"check-{uuid.uuid4().hex}")
        return self._runs[-1]

    def leased_run(self) -> str:
        """A new run that holds the lease."""
        run_id = self.new_run()
        self.reserve(run_id)
        return run_id

    def reserve(self, run_id: str, lease_s: float = 30) -> pb.ReserveResponse:
        """Call Reserve."""
        request = pb.ReserveRequest(run_id=run_id, lease_s=lease_s)
        return self.stub.Reserve(request, timeout=CALL_TIMEOUT_S)

    def release(self, run_id: str) -> None:
        """Call Release, as a controller that has stored nothing."""
        self.stub.Release(pb.ReleaseRequest(run_id=run_id), timeout=CALL_TIMEOUT_S)

    def within_limits(self, bursts: Sequence[int]) -> list[int]:
        """The bursts a cell in each stage of one run, cut down to what the limits allow."""
        limits, allowed = self.description.limits, []
        left = (limits.cell_pulses_per_run or MAX_PULSES_PER_CELL) // self.burst
        most = self._most_bursts()
        if limits.pulses_per_stage:
            most = min(most, limits.pulses_per_stage // self.pulses)
        for wanted in bursts:
            if count := min(wanted, most, left):
                allowed.append(count)
                left -= count
        return allowed

    def allocation(
        self, run_id: str, stage: int = 1, *, bursts: int = 1, kind: Kind | None = None
    ) -> Allocation:
        """A probing stage, empty with no `bursts`. It is of pulses if the sensor takes them."""
        pulses = self.lit * np.uint32(bursts * self.burst)
        return self._exact(run_id, stage, pulses, bursts * self.pulses, kind)

    def sweep_stage(self, run_id: str, stage: int) -> Allocation:
        """A stage of the sweep, from 1."""
        blocks, beams = np.zeros(self.footprint.block_shape, np.uint32), self.sweep[stage - 1]
        blocks.flat[beams] = self.sweep_pulses
        pulses = self.footprint.to_cells(blocks).reshape(self.description.shape)
        return self._exact(run_id, stage, pulses, beams.size * self.sweep_pulses, None)

    def _exact(
        self, run_id: str, stage: int, pulses: Counts, total: int, kind: Kind | None
    ) -> Allocation:
        allocation = exact_allocation(
            self.description, pulses, kind, run_id=run_id, stage=stage, total=total
        )
        wants_priors = total and allocation.kind == "dwell" and not self.description.priors
        return replace(allocation, sparsity=0.3) if wants_priors else allocation

    def parts(self, allocation: Allocation, *, compact: bool | None = None) -> list[Any]:
        """An allocation's parts. The answer is asked for in the same form, plain or compact."""
        if compact is None:
            compact = self.header.reads_compact_arrays and self.lit.size > LARGEST_PLAIN_CELLS
        instance_id = self.header.instance_id
        parts: list[Any] = [
            *wire.encode_allocation(allocation, compact=compact, instance_id=instance_id)
        ]
        parts[0].reads_compact_arrays = compact
        return parts

    def send(self, parts: Sequence[Message]) -> Any:
        """Start an Acquire call, and return it."""
        limits, total = self.description.limits, getattr(parts[0], "total", 0) if parts else 0
        firing_s = total / (limits.pulse_rate_hz or math.inf)
        timeout_s = self.stage_timeout_s + firing_s + _SWEEP_BEAMS * (limits.beam_move_s or 0)
        return self.stub.Acquire(wire.wrap(pb.AcquireRequest, parts), timeout=min(timeout_s, 1e8))

    def read(self, answer: Iterable[Message]) -> Returns:
        """The returns in an Acquire call's answer, whose form alone is checked."""
        return wire.decode_returns(wire.unwrap(answer), self.description.shape)

    def acquire(self, allocation: Allocation) -> Returns:
        """Send a stage, and wait for its returns."""
        return self.read(self.send(self.parts(allocation)))

    def judge(self, allocation: Allocation, returns: Returns) -> Returns:
        """Check returns as the controller would."""
        return ReturnsCheck(self.description, self.footprint, allocation)(returns)
