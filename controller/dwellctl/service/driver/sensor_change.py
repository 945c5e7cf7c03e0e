"""Whether a sensor is still the one that a run began with."""

from dwell_api.model import NUMBER_LIMITS, Description
from dwellctl.links.link import SensorError
from dwellctl.service.messages.equality import equal_values

#: A run that began without these loses nothing when its sensor starts to declare them.
_ADVISORY = ("axes", NUMBER_LIMITS["saturation"]["label"])


def check_unchanged(before: Description, now: Description, send: str, address: str) -> None:
    """Refuse a sensor that differs in anything that the run's plan or its image rests on."""
    if before.shape != now.shape:
        old, new = (" x ".join(map(str, each.shape)) for each in (before, now))
        change = f"its grid is {new}, not {old}"
    elif send not in now.kinds:
        change = f"it does not take {send}"
    else:
        old_traits, new_traits = _traits(before, send), _traits(now, send)
        changed = [
            name
            for name, old in old_traits.items()
            if not equal_values(old, new_traits[name]) and not (name in _ADVISORY and not old)
        ]
        if not changed:
            return
        change = f"it differs in {', '.join(changed)}"
    raise SensorError(
        f"the sensor at {address} is not the one that this run began with ({change}): "
        "set it up as it was, or start a new run"
    )


def _traits(description: Description, send: str) -> dict[str, object]:
    limits = description.limits
    return {
        "being a radar": description.radar,
        "signed returns": description.signed,
        "units": description.units,
        "no-data cells": description.no_data,
        "forbidden cells": limits.forbidden,
        "beam": limits.beam,
        **{limit["label"]: getattr(limits, name) for name, limit in NUMBER_LIMITS.items()},
        "georeference": description.georeference,
        "axes": tuple(description.axes),
        # Under pulses, the filter is the controller's, and its template is in the run file.
        "template": description.template if send == "dwell" else None,
    }
