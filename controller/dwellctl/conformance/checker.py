"""Runs the rules against a sensor, one after another."""

import re
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import grpc
from grpc import StatusCode

from dwell_api import wire
from dwell_api.errors import ContractError, InputError
from dwell_api.v1 import sensor_pb2 as pb
from dwell_api.v1.sensor_pb2_grpc import SensorServiceStub
from dwellctl.conformance import returns_rules, service_rules, stage_rules
from dwellctl.conformance.probe import CALL_TIMEOUT_S, Probe
from dwellctl.conformance.rule import Finding, Rule, Verdict, describe_error, require
from dwellctl.links.link import IN_PROCESS, SensorClient, SensorError

DESCRIPTION_TIMEOUT_S = 120.0
_FIRING_RULES = (*stage_rules.RULES, *returns_rules.RULES)
_SERVER_RULES = ("restart", "health", "reflection")
#: A call that ends so was failed by the driver, whichever rule made it.
_DRIVER_FIXES = {
    StatusCode.ABORTED: "mend the driver, which failed in this stage: the sensor's log has why",
    StatusCode.DEADLINE_EXCEEDED: "see what blocks the sensor, or raise --stage-timeout",
}


@dataclass(frozen=True)
class Outcome:
    """How a sensor fared under one rule. `detail` is empty on a pass, and `fix` on a skip too."""

    name: str
    verdict: Verdict
    rule: str
    detail: str = ""
    fix: str = ""

    def __str__(self) -> str:
        lines = [f"{self.verdict:<5} {self.name:<19} {self.rule}"]
        if self.detail:
            lines.append(f"{'':<26}{'found: ' if self.fix else ''}{self.detail}")
        if self.fix:
            lines.append(f"{'':<26}fix: {self.fix}")
        return "\n".join(lines)


class Checker:
    """Checks one sensor. Making one fires nothing, and raises SensorError if it can't be checked.

    Attributes:
        probe: The client, or None if the sensor's description is unusable.
    """

    def __init__(
        self,
        sensor: SensorClient,
        channel: grpc.Channel,
        former_instance: str | None = None,
    ) -> None:
        self._former_instance, self._served = former_instance, sensor.address != IN_PROCESS
        self.probe: Probe | None = None
        self._fault = ""
        try:
            sensor.describe()
            decoder = wire.description_decoder()
            call = SensorServiceStub(channel).Describe(
                pb.DescribeRequest(reads_looks=True), timeout=DESCRIPTION_TIMEOUT_S
            )
            self._described = list(call)
            description = decoder.read(wire.unwrap(self._described))
        except (ContractError, InputError) as error:
            self._fault = str(error)
            return
        except grpc.RpcError as error:
            self._fault = f"Describe got {describe_error(error)}"
            return
        self.probe = Probe(channel, description, decoder.header, sensor.stage_timeout_s or 60.0)
        _require_idle(self.probe, sensor.address)

    @property
    def pulses(self) -> int:
        """The most pulses that the checks fire, if the sensor keeps the contract."""
        if (probe := self.probe) is None:
            return 0
        rules = [rule for rule in _FIRING_RULES if not self._reason_to_skip(rule)]
        swept = probe.sweep_pulses * sum(map(len, probe.sweep)) * probe.description.radar
        return swept + probe.pulses * sum(rule.stages + sum(rule.bursts(probe)) for rule in rules)

    def run(self, *, fire: bool = True) -> Iterator[Outcome]:
        """Yield each rule's outcome as it is found. Unless `fire`, no stage is sent."""
        description = Rule(
            "description",
            "its description is well formed and usable",
            "follow Description in sensor.proto, and ArrayChunk in array.proto",
            self._check_description,
        )
        restart = Rule(
            "restart",
            "a restart changes the instance id",
            "draw a new random id at each start-up",
            self._check_restart,
        )
        if self.probe is None:
            yield Outcome(description.name, "fail", description.text, self._fault, description.fix)
            return
        found: list[Outcome] = []
        for rule in (description, restart, *service_rules.RULES, *_FIRING_RULES):
            reason = self._blocked(rule, found)
            if rule in _FIRING_RULES:
                dry = "" if fire else "a dry run sends no stage"
                reason = self._reason_to_skip(rule) or dry or reason
            if not self._served and rule.name in _SERVER_RULES:
                reason = "it is in this process, with no server"
            if reason:
                found.append(Outcome(rule.name, "skip", rule.text, reason))
            else:
                found.append(_once(apply_rule(rule, self.probe), found))
            yield found[-1]

    def _blocked(self, rule: Rule, found: list[Outcome]) -> str:
        """Why an earlier failure leaves nothing to learn. A driver that fails fires no further."""
        assert self.probe is not None
        needs = rule.needs
        if rule.stages or rule in returns_rules.RULES:
            takes_pulses = "pulses" in self.probe.description.kinds
            needs = ("pulse-returns" if takes_pulses else "dwell-returns", *needs)
        failed = [each.name for each in found if each.verdict == "fail" and each.name in needs]
        return f"mend {failed[0]} first" if failed else ""

    def _reason_to_skip(self, rule: Rule) -> str:
        if self.probe is None or not self.probe.pulses:
            return "it has no cell to light"
        if rule.kind == "compact":
            return "" if self.probe.header.reads_compact_arrays else "it reads plain arrays only"
        if rule.kind == "radar":
            return "" if self.probe.description.radar else "it is not a radar"
        if rule.kind and rule.kind not in self.probe.description.kinds:
            return f"it takes no {rule.kind}"
        return ""

    def _check_description(self, probe: Probe) -> None:
        require(probe.pulses, "every cell is forbidden or has no data")
        service_rules.require_plain(self._described)

    def _check_restart(self, probe: Probe) -> None:
        now = probe.header.instance_id
        hint = f"restart it, then check again with --former-instance {now[:200]!r}"
        require(self._former_instance is not None, hint, "skip")
        require(now != self._former_instance, "it has the same instance id as before")


def _once(outcome: Outcome, found: list[Outcome]) -> Outcome:
    """`outcome`, or a skip if an earlier rule found the same, in whichever stage."""
    for each in found:
        same = len({re.sub(r"\d+", "", one.detail) for one in (each, outcome)}) == 1
        if same and each.fix and outcome.fix:
            return replace(outcome, verdict="skip", detail=f"mend {each.name} first", fix="")
    return outcome


def _require_idle(probe: Probe, address: str) -> None:
    """Leave a sensor alone while it serves a run."""
    run_id = f"check-{uuid.uuid4().hex}"
    try:
        probe.reserve(run_id, 1)
    except grpc.RpcError as error:
        if error.code() is StatusCode.FAILED_PRECONDITION:
            raise SensorError(f"another run has the sensor at {address}: try again later") from None
        return
    with suppress(grpc.RpcError):
        probe.stub.Abort(pb.AbortRequest(run_id=run_id), timeout=CALL_TIMEOUT_S)
    with suppress(grpc.RpcError):
        probe.release(run_id)


def apply_rule(rule: Rule, probe: Probe) -> Outcome:
    """Run one check, and leave the sensor free again."""
    verdict: Verdict = "fail"
    fix = rule.fix
    with probe.tidy():
        try:
            rule.check(probe)
        except Finding as finding:
            verdict, detail, fix = finding.verdict, str(finding), finding.fix or fix
        except ContractError as error:
            detail = str(error)
        except grpc.RpcError as error:
            detail = f"a call got {describe_error(error)}"
            fix = _DRIVER_FIXES.get(error.code(), fix)
        else:
            return Outcome(rule.name, "pass", rule.text)
    return Outcome(rule.name, verdict, rule.text, detail, "" if verdict == "skip" else fix)
