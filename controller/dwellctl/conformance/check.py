"""The whole check of a sensor in one call."""

from dataclasses import dataclass

from dwell_api.sensor import Sensor
from dwell_api.transport import Tls
from dwellctl.conformance.checker import Checker, Outcome
from dwellctl.links.in_process import reach


@dataclass(frozen=True)
class SensorCheck:
    """What `check_sensor` found. As text, it is the rules that failed or warned, with the fixes.

    Attributes:
        checks: Each rule's `name`, `verdict` (pass, warn, fail or skip), `rule`, `detail` and
            `fix`.
    """

    checks: tuple[Outcome, ...]

    @property
    def passed(self) -> bool:
        """Whether no rule failed."""
        return all(each.verdict != "fail" for each in self.checks)

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        return "\n".join(str(each) for each in self.checks if each.fix) or "every rule passed"


def check_sensor(sensor: Sensor | str, *, tls: Tls | None = None) -> SensorCheck:
    """Check a `Sensor` object, or the sensor at HOST:PORT, against the contract.

    It fires a few pulses, as `dwellctl check-sensor` does, and raises `DwellError` if the sensor
    can't be reached.
    """
    with reach(sensor, tls) as client, client.open_channel() as channel:
        return SensorCheck(tuple(Checker(client, channel).run()))
