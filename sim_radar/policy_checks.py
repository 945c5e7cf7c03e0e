"""What every policy must do, built in or a user's own. Each check drives small simulated runs."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dwell_api.errors import DwellError, InputError
from dwell_api.model import Allocation, Description, Floats, Limits, Returns
from dwell_api.rules import count_pulses
from dwellctl.engine.loop import Loop
from dwellctl.settings import Settings
from sim_radar.sensors.radar import SimulatedRadar

_SHAPE, _BUDGET = (96, 32), 8


@dataclass(frozen=True, eq=False)
class _Bench:
    """A radar, its scene, and the settings under test."""

    settings: Settings
    description: Description
    scene: Floats

    def stages(
        self, loop: Loop, lose: Collection[int] = ()
    ) -> Iterator[tuple[Allocation, Returns]]:
        """Fire the rest of a run. The returns depend on nothing but the orders."""
        radar = SimulatedRadar(
            self.scene, self.description.template, limits=self.description.limits
        )
        while not loop.done:
            allocation = loop.ask()
            returns = radar.acquire(allocation)
            loop.lose() if allocation.stage in lose else loop.tell(returns)
            yield allocation, returns

    def run(self, lose: Collection[int] = ()) -> tuple[Loop, list[tuple[Allocation, Returns]]]:
        loop = Loop(self.description, self.settings)
        return loop, list(self.stages(loop, lose))


def spends_the_budget(bench: _Bench) -> bool:
    """It spends the budget, to within a pulse a beam or cell"""
    loop = bench.run()[0]
    return loop.budget - loop.spent <= loop.footprint.blocks


def repeats(bench: _Bench) -> bool:
    """The same returns give the same pulses: seed any randomness, and reset any memory"""
    return np.array_equal(bench.run()[0].pulses(), bench.run()[0].pulses())


def ignores_the_unit(bench: _Bench) -> bool:
    """The returns' unit does not matter: compare with the background, not with a fixed level"""
    scaled = (replace(bench, scene=bench.scene * 2.0**power) for power in (-20, 20))
    return all(np.array_equal(bench.run()[0].pulses(), each.run()[0].pulses()) for each in scaled)


def resumes(bench: _Bench) -> bool:
    """A resumed run ends as an unbroken one does: keep any memory in a StatefulPolicy"""
    whole, stages = bench.run()
    resumed = Loop(bench.description, bench.settings)
    for allocation, returns in stages[:2]:
        resumed.adopt(allocation)
        resumed.tell(returns)
    list(bench.stages(resumed))
    return np.array_equal(resumed.pulses(), whole.pulses())


def outlives_a_lost_stage(bench: _Bench) -> bool:
    """It goes on after a lost stage, even the first, of which it sees no returns"""
    return all(bench.run(lose=[stage])[0].pulses().any() for stage in (1, 2))


def takes_an_empty_scene(bench: _Bench) -> bool:
    """It gives a sound image of a scene with no target, or with no return at all"""
    loops = (replace(bench, scene=np.full(_SHAPE, level)).run()[0] for level in (0.0, 5.0))
    return all(np.isfinite(loop.image()).all() for loop in loops)


def works_within_limits(bench: _Bench) -> bool:
    """It works with bursts, caps and a forbidden sector"""
    forbidden = np.zeros(_SHAPE, bool)
    forbidden[:, :4] = True
    limits = replace(bench.description.limits, forbidden=forbidden, burst=2, cell_pulses_per_run=24)
    loop = replace(bench, description=replace(bench.description, limits=limits)).run()[0]
    pulses = loop.pulses()
    held = pulses.max() <= 24 and not pulses[forbidden].any() and not (pulses % 2).any()
    return bool(held and 0 < count_pulses(pulses, limits.beam) <= loop.budget)


CHECKS: tuple[Callable[[_Bench], bool], ...] = (
    spends_the_budget,
    repeats,
    ignores_the_unit,
    resumes,
    outlives_a_lost_stage,
    takes_an_empty_scene,
    works_within_limits,
)


def check_policy(policy: Any, *, search: bool = True, **settings: Any) -> None:
    """Put a policy through the checks that the built-in ones pass.

    Args:
        policy: As for `Settings`.
        search: Whether to try it on a search radar; else on an imaging one.
        **settings: Other fields of `Settings`; by default 8 pulses in 5 stages.

    Raises:
        AssertionError: With each check that failed.
    """
    scene, template = np.ones(_SHAPE), None if search else np.ones((5, 4))
    for row, column in ((20, 7), (50, 25), (70, 15)):
        scene[row : row + (1 if search else 5), column : column + (1 if search else 4)] = 30
    limits = Limits(beam=(_SHAPE[0] if search else 1, 1))
    description = SimulatedRadar(scene, template, limits=limits).description
    settings.setdefault("pulses", _BUDGET)
    bench = _Bench(Settings(policy=policy, **settings), description, scene)
    failures = []
    for check in CHECKS:
        try:
            if not check(bench):
                failures.append(f"{check.__doc__}.")
        except InputError:
            raise
        except DwellError as error:
            failures.append(f"{check.__doc__}; but {error}.")
    if failures:
        raise AssertionError("\n- ".join(["the policy fails these checks:", *failures]))
