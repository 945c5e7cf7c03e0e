"""From the name of a user's policy to its code."""

import copy
import sys
from functools import cache, lru_cache
from hashlib import blake2s
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any

from dwell_api.errors import InputError
from dwellctl.policies.own.state import Rule, StatefulPolicy

ENTRY_POINT_GROUP = "dwellctl.policies"


@cache
def installed() -> dict[str, EntryPoint]:
    """The policies that installed packages offer, by their names in lower case."""
    return {each.name.lower(): each for each in entry_points(group=ENTRY_POINT_GROUP)}


def rule_of(policy: Any) -> Rule:
    """One run's rule, from an object, an entry point's name, MODULE:NAME or FILE.py:NAME."""
    try:
        rule = _load(policy) if isinstance(policy, str) else policy
        if isinstance(rule, StatefulPolicy) and isinstance(policy, str):
            rule = copy.deepcopy(rule)  # A server's runs must not share one memory.
        rule = rule() if isinstance(rule, type) else rule
    except (Exception, SystemExit) as error:
        raise InputError(
            f"the policy {policy} can't be loaded ({type(error).__name__}: {error}): mend it, "
            "or check its name"
        ) from error
    if not callable(rule):
        raise InputError(f"the policy {policy} is no function: name one, or a StatefulPolicy")
    return rule


def _load(name: str) -> Any:
    if name in installed():
        return installed()[name].load()
    place, _, attribute = name.rpartition(":")
    if place.lower().endswith(".py"):
        path = Path(place).expanduser().resolve()
        module = _run_file(path, path.read_bytes())
    else:
        _look_in(Path.cwd())
        module = import_module(place)
    return attrgetter(attribute)(module)


@lru_cache(maxsize=16)
def _run_file(path: Path, source: bytes) -> ModuleType:
    """The module in a file, run again whenever it is edited. It may import its neighbours."""
    module = ModuleType(f"dwellctl_policy_{blake2s(bytes(path) + source).hexdigest()[:12]}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    _look_in(path.parent)
    exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    return module


def _look_in(folder: Path) -> None:
    """Search a folder for modules too; last, so that it hides no installed one."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
