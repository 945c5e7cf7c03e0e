"""The contract between a sensor and the controller, and base classes for writing a sensor."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dwell_api.errors import ContractError, DwellError, InputError

if TYPE_CHECKING:
    from dwell_api.beam_sensor import BeamSensor
    from dwell_api.doppler import Doppler
    from dwell_api.model import (
        Allocation,
        Axis,
        Description,
        Georeference,
        Limits,
        Priors,
        Returns,
        Site,
    )
    from dwell_api.scatter import pulse_statistics
    from dwell_api.sensor import Sensor
    from dwell_api.transport import Tls

__all__ = [
    "Allocation",
    "Axis",
    "BeamSensor",
    "ContractError",
    "Description",
    "Doppler",
    "DwellError",
    "Georeference",
    "InputError",
    "Limits",
    "Priors",
    "Returns",
    "Sensor",
    "Site",
    "Tls",
    "pulse_statistics",
]
_MODULES = {
    "BeamSensor": "beam_sensor",
    "Doppler": "doppler",
    "Sensor": "sensor",
    "Tls": "transport",
    "pulse_statistics": "scatter",
}


def __getattr__(name: str) -> Any:
    """Load NumPy and gRPC only for those who use them."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _MODULES.get(name, "model")
    return getattr(import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
