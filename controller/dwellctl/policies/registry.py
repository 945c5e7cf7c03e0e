"""The policies by name. Each is imported only when it is chosen."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING

from dwell_api.errors import UsageError
from dwellctl.policies.own.loading import installed, rule_of
from dwellctl.policies.own.state import Rule

if TYPE_CHECKING:
    from dwellctl.policies.base import Policy, Problem

#: Stands for the policy that suits the sensor.
AUTO = "auto"
POLICIES = {
    "olfc": ("olfc", "Olfc"),
    "olfc-swerling": ("swerling.policy", "OlfcSwerling"),
    "olfc-search": ("search.policy", "OlfcSearch"),
    "alert-confirm": ("alert_confirm", "AlertConfirm"),
    "rollout": ("rollout", "Rollout"),
    "optimal": ("optimal", "Optimal"),
    "ds": ("ds", "DistilledSensing"),
    "st": ("st", "SequentialThresholding"),
    "uniform": ("uniform", "Uniform"),
}


def is_own(policy: object) -> bool:
    """Whether a policy is a user's, not a built-in one."""
    return not (isinstance(policy, str) and policy in (*POLICIES, AUTO))


def name_of(policy: str | Rule) -> str:
    """A policy's name; for an object, MODULE:NAME."""
    if isinstance(policy, str):
        return policy
    named = policy if hasattr(policy, "__qualname__") else type(policy)
    return f"{named.__module__}:{named.__qualname__.rpartition('<locals>.')[2]}"


def check_name(name: str) -> None:
    """Refuse what can't be the name of a policy. Nothing is imported."""
    if is_own(name) and ":" not in name and name not in installed():
        cause = (
            "the oracle needs the true scene, so it runs in studies only"
            if name == "oracle"
            else f"there is no policy {name!r}"
        )
        raise UsageError(
            f"{cause}: choose one of {', '.join([*POLICIES, *installed()])} or {AUTO}, or name "
            "your own as FILE.py:NAME or MODULE:NAME"
        )


def is_trusted(name: str, offered: Collection[str] = ()) -> bool:
    """Whether a name from a client or a run file may be loaded: built in, installed or offered."""
    return not is_own(name) or name in offered or name in installed()


def find_policy(policy: str | Rule) -> Callable[[Problem], Policy]:
    """What makes a policy. A name with a colon imports code, so it must come from the user."""
    if isinstance(policy, str):
        if policy in POLICIES:
            return _built_in(policy)
        check_name(policy)
    return partial(own_policy, rule=rule_of(policy))


def own_policy(problem: Problem, rule: Rule | None = None) -> Policy:
    """The policy that follows a user's rule, or with none replays what it did."""
    from dwellctl.policies.own.adapter import OwnGaussianPolicy, OwnRadarPolicy

    if not problem.radar:
        return OwnGaussianPolicy(problem, rule)
    suited = "olfc-search" if problem.footprint.geometry.searches else "olfc-swerling"
    return OwnRadarPolicy(problem, rule, _built_in(suited))


def _built_in(name: str) -> type[Policy]:
    module, policy = POLICIES[name]
    return getattr(import_module(f"dwellctl.policies.{module}"), policy)
