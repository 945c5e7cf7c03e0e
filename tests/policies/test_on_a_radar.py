"""What the policies that follow a belief must do where a radar departs from their model."""

import numpy as np
import pytest

from dwell_api.errors import InputError
from dwellctl.settings import Settings
from sim_radar.scenes.tank_field import tank_field
from sim_radar.studies.sar import SarResult, SarStudy
from tests.engine.bench import field, run


@pytest.mark.parametrize(
    ("policy", "many", "trials"),
    [("olfc", 64, 8), ("olfc-swerling", 64, 4), ("rollout", 32, 4), ("optimal", 24, 3)],
)
@pytest.mark.slow
def test_more_stages_never_cost_much(policy, many, trials):
    made = tank_field(shape=(96, 128), count=2)
    runs = tuple(Settings(policy=policy, pulses=2, stages=stages) for stages in (5, many))
    study = SarStudy(scene=made.values, template=made.template, targets=made.targets, runs=runs)
    results = study.run_trials(0, trials)
    few, more = (SarResult.from_trials(results[:, run]).targets.db for run in range(2))
    assert more > few - 1


@pytest.mark.parametrize("nu", [1, 0.95, 0.5])
def test_olfc_swerling_never_looks_where_the_prior_chance_is_zero(nu):
    scene, _ = field()
    prior = np.full(scene.shape, 0.01)
    prior[:, 42:] = 0
    loop, stages = run(scene, policy="olfc-swerling", prior_map=prior, nu=nu)
    assert stages.sum() == loop.budget
    assert not stages[:, :, 42:].any() and not loop.probability()[:, 42:].any()


@pytest.mark.parametrize("policy", ["olfc", "rollout", "optimal"])
def test_a_gaussian_policy_refuses_decibels_and_names_one_that_takes_them(policy):
    with pytest.raises(InputError, match="olfc-swerling"):
        run(field()[0], policy=policy, loss="db")


@pytest.mark.parametrize("policy", ["uniform", "ds", "st"])
def test_a_baseline_is_the_same_in_decibels(policy):
    one, other = (run(field()[0], policy=policy, loss=loss)[1] for loss in ("mse", "db"))
    np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("policy", ["olfc", "olfc-swerling"])
def test_a_return_of_1e20_is_a_target(policy):
    scene, _ = field()
    scene[30:35, 50:57] = 1e20
    loop, _ = run(scene, policy=policy, pulses=10)
    assert np.isfinite(loop.probability()).all() and loop.probability()[32, 53] > 0.99
    assert max(one.brightness for one in loop.detections()) == pytest.approx(1e20, rel=0.05)
