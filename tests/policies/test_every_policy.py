"""What every policy must do, under each kind of allocation that it takes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dwell_api.model import Limits
from dwell_api.rules import count_pulses
from dwellctl.engine.loop import Loop
from dwellctl.geometry.footprint import Footprint
from dwellctl.kernels.compile import Kernel
from dwellctl.policies.bayesian import BayesianPolicy
from dwellctl.policies.registry import POLICIES, find_policy
from dwellctl.settings import Settings
from tests.engine.bench import field, fire, radar, run

SCENE, TARGETS = field()
COMPILED = Kernel.compiled
WAYS = [
    pytest.param({"policy": name, "send": send, "stages": 3}, id=f"{name}-{send}")
    for name in POLICIES
    for send in ("pulses", "dwell")
    if send == "pulses" or issubclass(find_policy(name), BayesianPolicy)
]
pytestmark = pytest.mark.parametrize("way", WAYS)


def test_the_budget_is_spent_exactly_and_mostly_on_targets(way):
    loop, stages = run(SCENE, pulses=2.37, sparsity=0.01, **way)
    assert stages.sum() == loop.pulses().sum() == loop.spent == round(2.37 * SCENE.size)
    assert len(stages) == 3
    if way["policy"] == "uniform":
        assert np.ptp(loop.pulses()) == 1
    else:
        assert loop.pulses()[TARGETS].mean() > 1.3 * 2.37


@pytest.mark.parametrize("beam", [(1, 1), (len(SCENE), 1)])
@pytest.mark.parametrize("until_error", [None, 0.01])
def test_no_kernel_is_first_called_while_the_radar_waits(way, beam, until_error, monkeypatch):
    ready = set()
    spy = property(lambda kernel: ready.add(kernel.name) or COMPILED.__get__(kernel))
    monkeypatch.setattr(Kernel, "compiled", spy)
    loop = Loop(radar(SCENE, limits=Limits(beam=beam)), Settings(until_error=until_error, **way))
    loaded = set(ready)
    while not loop.done:
        loop.tell(fire(loop, SCENE)[1])
    assert ready == loaded


def test_the_seed_alone_decides_the_result(way):
    first, again, other = (run(SCENE, seed=seed, pulses=2.5, **way)[0] for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.image(), again.image())
    assert not np.array_equal(first.pulses(), other.pulses())


@pytest.mark.parametrize("unit", [2.0**-20, 2.0**20])
def test_the_scenes_unit_does_not_matter(way, unit):
    plain, scaled = run(SCENE, **way)[0], run(unit * SCENE, **way)[0]
    np.testing.assert_array_equal(scaled.pulses(), plain.pulses())
    np.testing.assert_allclose(scaled.image(), unit * plain.image(), rtol=1e-6)


@pytest.mark.parametrize("recorded", [1, 2])
def test_a_run_resumes_from_its_record(way, recorded):
    whole, resumed = (Loop(radar(SCENE), Settings(**way)) for _ in range(2))
    while not whole.done:
        allocation, (_, returns) = whole.ask(), fire(whole, SCENE)
        if whole.stage < recorded:
            resumed.adopt(allocation)
            resumed.tell(returns)
        else:
            resumed.tell(fire(resumed, SCENE)[1])
        whole.tell(returns)
    np.testing.assert_array_equal(resumed.image(), whole.image())


@pytest.mark.parametrize("lost", [1, 2, 3])
def test_a_lost_stage_counts_as_spent_and_the_run_goes_on(way, lost):
    loop, stages = run(SCENE, lose=[lost], **way)
    assert stages.sum() == loop.spent == loop.budget
    assert loop.pulses().sum() == loop.budget - stages[lost - 1].sum()
    assert np.isfinite(loop.image()).all()
    assert any(f"Stage {lost} was lost" in warning for warning in loop.warnings())


@pytest.mark.parametrize("level", [0.0, 5.0])
def test_a_scene_with_no_target_gives_a_sound_image(way, level):
    loop, stages = run(np.full(SCENE.shape, level), **way)
    assert stages.sum() == loop.budget
    assert loop.image().mean() == pytest.approx(level, rel=0.25)


@settings(max_examples=12)
@given(st.integers(0, 2**32 - 1))
def test_every_limit_holds_and_the_budget_is_still_spent(way, seed):
    rng = np.random.default_rng(seed)

    def sometimes(value):
        return value if rng.random() < 0.5 else None

    forbidden, no_data = rng.random((2, *SCENE.shape)) < 0.02
    beam, pulses, floor = sometimes((2, 5)) or (1, 1), rng.uniform(2, 3), int(rng.integers(3))
    fields = {"forbidden": sometimes(forbidden), "beam": beam}
    no_data = sometimes(no_data)
    footprint = Footprint(radar(SCENE, limits=Limits(**fields), no_data=no_data))
    budget = round(pulses * footprint.blocks)
    limits = Limits(
        cell_pulses_per_stage=sometimes(int(rng.integers(1, 5))),
        cell_pulses_per_run=sometimes(int(rng.integers(3, 9))),
        pulses_per_stage=sometimes(int(budget * rng.uniform(0.34, 0.6))),
        **fields,
    )
    description = radar(SCENE, limits=limits, no_data=no_data)
    loop, stages = run(SCENE, description, pulses=pulses, min_pulses=floor, **way)

    totals = [count_pulses(stage, beam) for stage in stages]
    usable = np.ones(SCENE.shape, bool) if footprint.usable is None else footprint.usable
    assert sum(totals) == loop.spent == budget
    assert max(totals) <= (limits.pulses_per_stage or budget)
    assert stages.max() <= (limits.cell_pulses_per_stage or budget)
    assert loop.pulses().max() <= (limits.cell_pulses_per_run or budget)
    assert loop.pulses()[usable].min() >= floor
    for never in (limits.forbidden, no_data):
        assert never is None or not loop.pulses()[never].any()
    np.testing.assert_array_equal(np.isnan(loop.image()), False if no_data is None else no_data)
    np.testing.assert_array_equal(
        footprint.to_cells(footprint.to_blocks(loop.pulses())), loop.pulses()
    )
