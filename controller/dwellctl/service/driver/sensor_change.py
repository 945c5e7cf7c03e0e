"""Whether a sensor is still the one that a run began with."""

from dataclasses import astuple, replace

from dwell_api.errors import InputError
from dwell_api.model import NUMBER_LIMITS, Description, Site
from dwellctl.links.link import SensorClient, SensorError
from dwellctl.policies.registry import AUTO, is_own, is_trusted
from dwellctl.runs.file.run_file import RunFile
from dwellctl.service.messages.equality import equal_values

#: A run that began without these loses nothing when its sensor starts to declare them.
_ADVISORY = ("axes", "site", NUMBER_LIMITS["saturation"]["label"])
#: In latitude, longitude (about 10 m each), height and heading.
_SITE_JITTER = (1e-4, 1e-4, 30, 0.1)


def check_resumes_on(sensor: SensorClient, file: RunFile, policy: object) -> None:
    """Refuse a sensor, or a `policy`, with which a run with stages left can't go on."""
    summary = file.summary()
    if summary.state.final or 0 < summary.stages_planned <= summary.frames:
        return
    if policy is None and not (is_trusted(summary.policy) or file.follows()):
        raise InputError(
            f"the run's policy, {summary.policy}, is a user's own, and a run file never loads "
            "code: name it, or another to go on with, with --policy or in the settings"
        )
    if policy is not None and (policy == AUTO or not is_own(file.settings().policy)):
        raise InputError(
            f"the run is under {summary.policy}, and only a policy of your own can give way, to "
            "one that you name: change or leave out --policy"
        )
    check_unchanged(file.description(), sensor.describe(), summary.send, sensor.address)


def check_unchanged(before: Description, now: Description, send: str, address: str) -> None:
    """Refuse a sensor that differs in anything that the run's plan or its image rests on."""
    if before.shape != now.shape:
        old, new = (" x ".join(map(str, each.shape)) for each in (before, now))
        change = f"its grid is {new}, not {old}"
    elif send not in now.kinds:
        change = f"it does not take {send}"
    else:
        now = replace(now, site=before.site) if _near(before.site, now.site) else now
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


def _near(old: Site | None, new: Site | None) -> bool:
    """Whether two sites differ by no more than a GPS and a compass do between two starts."""
    if old is None or new is None:
        return False
    steps = zip(astuple(old), astuple(new), _SITE_JITTER, strict=True)
    return all(min(abs(a - b), abs(abs(a - b) - 360)) <= most for a, b, most in steps)


def _traits(description: Description, send: str) -> dict[str, object]:
    limits = description.limits
    return {
        "being a radar": description.radar,
        "signed returns": description.signed,
        "units": description.units,
        "no-data cells": description.no_data,
        "forbidden cells": limits.forbidden,
        "beam": limits.beam,
        "pulses a look": description.pulses_per_look,
        **{limit["label"]: getattr(limits, name) for name, limit in NUMBER_LIMITS.items()},
        "georeference": description.georeference,
        "site": description.site,
        "axes": tuple(description.axes),
        # Under pulses, the filter is the controller's, and its template is in the run file.
        "template": description.template if send == "dwell" else None,
    }
