"""The rules on what the returns hold, over stages with several counts."""

from collections.abc import Sequence
from dataclasses import replace
from time import monotonic

import numpy as np

from dwell_api.model import Allocation, Counts, Description, Limits, Returns
from dwellctl.conformance.probe import Probe
from dwellctl.conformance.rule import Finding, Rule, require
from dwellctl.geometry.footprint import Footprint
from dwellctl.grids import Echoes
from dwellctl.imaging.image import add_stage
from dwellctl.uncertainty.model import ErrorModel
from dwellctl.uncertainty.receiver import Fault, dead_beams, reported_fault

#: Bursts a cell in each stage. Single pulses show their scatter, and longer dwells show a sum.
_RECEIVER_BURSTS = (1, 1, 8, *[1] * 11) * 4
#: A slow sensor is judged on the stages that it fires in this time.
_RECEIVER_S = 20.0
_MOST_CELLS = 512


def _receiver_bursts(probe: Probe) -> Sequence[int]:
    return probe.within_limits(_RECEIVER_BURSTS)


def _scatter_bursts(probe: Probe) -> Sequence[int]:
    wanted = [2 if probe.burst == probe.footprint.look else 1] * 2
    return wanted if probe.within_limits(wanted) == wanted else []


def _looks(probe: Probe, allocation: Allocation, returns: Returns) -> Counts:
    fired = allocation.pulses if returns.pulses is None else returns.pulses
    assert fired is not None
    return probe.footprint.looks(fired).reshape(fired.shape)


def _scatter(probe: Probe) -> None:
    bursts = _scatter_bursts(probe)
    require(bursts, "its limits allow too few pulses on a cell", "skip")
    allocation = replace(probe.allocation(probe.leased_run(), bursts=bursts[0]), raw=True)
    returns = probe.judge(allocation, probe.acquire(allocation))
    means, deviations, fired = returns.means, returns.deviations, _looks(probe, allocation, returns)
    if means is None or deviations is None:
        raise Finding("skip", "it sends none, so errors rest on the scatter between stages")
    require(not deviations[fired < 2].any(), "it sent a deviation for fewer than two pulses")
    if not probe.description.signed:
        possible = np.all(deviations <= 1.001 * means * np.sqrt(fired))
        require(possible, "a deviation is larger than powers with that mean can have")
    if returns.correlations is not None:
        pairs = returns.correlations[(fired == 2) & (deviations > 1e-3 * np.abs(means))]
        sound = np.allclose(pairs, -0.5, atol=0.01)
        require(sound, "the correlation of two pulses is not -0.5, as its definition makes it")
    parts = probe.parts(probe.allocation(allocation.run_id, 2, bursts=bursts[1]))
    parts[0].reads_scatter = False
    unasked = probe.read(probe.send(parts)).deviations is not None
    require(not unasked, "it sent deviations to a controller that does not read them")


def _receiver(probe: Probe) -> None:
    with probe.tidy():
        fault = _sweep(probe)
    if fault := fault or _dwell(probe):
        raise Finding("fail" if fault.sure else "warn", fault.found, fault.fix)


def _sweep(probe: Probe) -> Fault | None:
    """A dead beam, a clipped target and a stale buffer show only where the beam goes."""
    if not probe.sweep:
        return None
    footprint, run_id, give_up = probe.footprint, probe.leased_run(), monotonic() + _RECEIVER_S
    echoes = Echoes(pulses=np.zeros(footprint.shape, np.uint32), sums=np.zeros(footprint.shape))
    for stage in range(1, len(probe.sweep) + 1):
        allocation = probe.sweep_stage(run_id, stage)
        returns = probe.judge(allocation, probe.acquire(allocation))
        if returns.fault:
            return reported_fault(returns.fault)
        fired = footprint.grid(_looks(probe, allocation, returns), np.uint32)
        add_stage(echoes, fired, footprint.grid(returns.means))
        if monotonic() > give_up:
            break
    return dead_beams(echoes, footprint)


def _dwell(probe: Probe) -> Fault | None:
    bursts, own = _receiver_bursts(probe), probe.description
    cells = np.flatnonzero(probe.lit)
    cells = cells[:: -(-cells.size // _MOST_CELLS)]
    line = Description(
        shape=(1, cells.size),
        signed=own.signed,
        units=own.units,
        limits=Limits(saturation=own.limits.saturation),
    )
    echoes = Echoes(pulses=np.zeros(line.shape, np.uint32), sums=np.zeros(line.shape))
    errors = ErrorModel(line, Footprint(line), echoes, adaptive=False)
    run_id, give_up = probe.leased_run(), monotonic() + _RECEIVER_S
    for stage, count in enumerate(bursts, 1):
        allocation = probe.allocation(run_id, stage, bursts=count)
        returns = probe.judge(allocation, probe.acquire(allocation))
        assert returns.means is not None
        fired = _looks(probe, allocation, returns).take(cells[None]).astype(np.uint32)
        means = returns.means.take(cells[None])
        errors.add_stage(fired, Returns(means=means, fault=returns.fault))
        add_stage(echoes, fired, means)
        if monotonic() > give_up:
            break
    return errors.fault()


RULES = (
    Rule(
        "scatter",
        "its deviations and correlations are sound, and sent only when asked for",
        "work them out as dwell_api.pulse_statistics does, and send them only under reads_scatter",
        _scatter,
        bursts=_scatter_bursts,
        kind="radar",
    ),
    Rule(
        "receiver",
        "its returns are fresh means of linear power",
        "send the mean power of each lit cell's pulses, for any count",
        _receiver,
        bursts=_receiver_bursts,
        kind="radar",
        needs=("after-abort",),
    ),
)
