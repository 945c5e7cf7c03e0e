from dataclasses import replace

import numpy as np
import pytest

from dwell_api.errors import ContractError, DwellError, InputError
from dwell_api.model import Description, Limits, Priors, Returns
from dwellctl.engine.loop import Loop
from dwellctl.settings import Settings
from tests.engine.bench import TEMPLATE, field, fire, radar, run

SCENE, TARGETS = field()
both_kinds = pytest.mark.parametrize("send", ["dwell", "pulses"])


def test_dwell_and_pulses_do_the_same_work():
    dwell, pulses = (run(SCENE, send=send, stages=2)[1] for send in ("dwell", "pulses"))
    np.testing.assert_array_equal(dwell[0], pulses[0])
    assert np.abs(dwell[1].astype(int) - pulses[1]).max() <= 1


@pytest.mark.parametrize("policy", ["olfc", "olfc-swerling"])
def test_the_thread_count_changes_no_bit(monkeypatch, policy):
    scene, images = np.tile(SCENE, (13, 12)), []
    monkeypatch.setattr("dwellctl.kernels.threads.CELLS_PER_THREAD", 2000)
    for threads in ("1", "3"):
        monkeypatch.setenv("DWELLCTL_THREADS", threads)
        loop = run(scene, send="pulses", policy=policy, stages=3)[0]
        images.append((loop.image(), loop.probability()))
    np.testing.assert_array_equal(*images)


@both_kinds
def test_pulses_that_were_not_fired_go_to_later_stages(send):
    loop, stages = run(SCENE, send=send, keep=0.8)
    np.testing.assert_array_equal(loop.pulses(), stages.sum(axis=0))
    assert loop.records[-1].asked == loop.budget - stages[:-1].sum()
    assert loop.spent == stages.sum() < loop.budget
    assert any("fewer pulses than asked" in warning for warning in loop.warnings())


@both_kinds
def test_a_lost_stage_counts_against_each_cells_cap(send):
    description = radar(SCENE, limits=Limits(cell_pulses_per_run=8))
    loop, stages = run(SCENE, description, send=send, lose=[2], pulses=2)
    assert stages.sum(axis=0).max() <= 8
    assert stages.sum() == loop.budget


def test_a_budget_in_seconds_follows_the_pulse_rate():
    loop = Loop(
        radar(SCENE, limits=Limits(pulse_rate_hz=1e5)), Settings(seconds=0.07, send="pulses")
    )
    assert loop.budget == 7000
    assert loop.ask().dwell_s.sum() == pytest.approx(loop.ask().total / 1e5)


def test_until_error_keeps_the_unspent_pulses():
    loop, _ = run(SCENE, pulses=20, stages=8, until_error=0.2, sparsity=0.01)
    assert loop.stopped_early
    assert loop.spent < 0.8 * loop.budget
    assert np.sqrt(np.mean((loop.image() / SCENE - 1)[TARGETS] ** 2)) < 0.22


def test_a_target_size_stands_in_for_a_template():
    loop, _ = run(SCENE, radar(SCENE, template=None), target_size=(5, 7), sparsity=0.01)
    assert loop.kind == "pulses"
    assert loop.pulses()[TARGETS].mean() > 10
    assert not any("no template" in warning for warning in loop.warnings())


def test_without_a_template_the_run_says_so():
    loop, _ = run(SCENE, radar(SCENE, template=None))
    assert "no template" in loop.warnings()[0]


@pytest.mark.parametrize(
    ("kinds", "settings", "kind"),
    [
        (("dwell", "pulses"), {}, "dwell"),
        (("dwell", "pulses"), {"template": TEMPLATE}, "pulses"),
        (("dwell", "pulses"), {"policy": "olfc-swerling"}, "pulses"),
        (("pulses",), {}, "pulses"),
    ],
)
def test_the_kind_is_chosen(kinds, settings, kind):
    assert Loop(radar(SCENE, kinds=kinds), Settings(**settings)).ask().kind == kind


def test_a_line_that_is_no_radar_gives_the_posterior_mean():
    priors = Priors(mean=1, variance=0.25, noise_variance=0.5, sparsity=0.1)
    line = Description(shape=(4,), kinds=("dwell",), radar=False, signed=True, priors=priors)
    loop = Loop(line, Settings(stages=1, pulses=2))
    np.testing.assert_allclose(loop.ask().effort, 2)
    loop.tell(Returns(observations=np.array([-1.0, 0, 1, 3])))
    np.testing.assert_allclose(loop.image(), [0, 0.5, 1, 2], atol=1e-6)
    with pytest.raises(DwellError, match="no further stage"):
        loop.ask()


@pytest.mark.parametrize(
    ("sensor", "settings", "message"),
    [
        ({}, {"pulses": 1e-4}, "too small for 5 stages"),
        ({}, {"pulses": 1e10}, "too large"),
        ({}, {"pulses": float("nan")}, "pulses is nan"),
        ({}, {"stages": 0}, "stages is 0"),
        ({}, {"min_pulses": 4}, "lower --min-pulses"),
        ({}, {"seconds": 1}, "no pulse rate"),
        ({}, {"policy": "best"}, "choose one of olfc"),
        ({}, {"policy": "oracle"}, "studies only"),
        ({}, {"policy": "olfc-swerling", "send": "dwell"}, "--send pulses"),
        ({}, {"target_size": (99, 2)}, "larger than the scene"),
        ({}, {"prior_map": np.full((2, 2), 0.1)}, "prior map has shape"),
        ({"kinds": ("pulses",)}, {"send": "dwell"}, "does not take dwell"),
        ({"kinds": ("dwell",), "radar": False}, {"min_pulses": 1}, "for a radar"),
        ({"limits": Limits(cell_pulses_per_run=2)}, {}, "lower --pulses to 2"),
        ({"limits": Limits(cell_pulses_per_stage=1)}, {"stages": 2}, "raise --stages to 3"),
        ({"limits": Limits(pulses_per_stage=1512)}, {}, "raise --stages to 10"),
        ({"limits": Limits(forbidden=SCENE > 0)}, {}, "every cell is forbidden"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused_at_once(sensor, settings, message):
    with pytest.raises(InputError, match=message):
        Loop(radar(SCENE, **sensor), Settings(**settings))


@both_kinds
@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("means", lambda means: means * np.nan, "not finite"),
        ("means", lambda means: means + np.inf, "not finite"),
        ("means", lambda means: means.T, "of shape"),
        ("means", lambda means: -means, "negative means"),
        ("means", lambda means: means * 1e40, "larger unit"),
        ("means", lambda means: None, "no means"),
        ("pulses", lambda pulses: pulses + 1, "fired"),
        ("pulses", lambda pulses: pulses / 3, "whole numbers"),
    ],
)
def test_bad_returns_are_refused_and_change_nothing(send, name, spoil, message):
    loop = Loop(radar(SCENE), Settings(send=send, pulses=2))
    allocation, (fired, good) = loop.ask(), fire(loop, SCENE)
    with pytest.raises(ContractError, match=message):
        loop.tell(replace(good, **{name: spoil(getattr(good, name))}))
    assert loop.ask() is allocation
    loop.tell(good)
    np.testing.assert_array_equal(loop.pulses(), fired)


def test_a_signed_sensor_may_send_negative_returns():
    loop, _ = run(SCENE - 1, radar(SCENE, signed=True), send="pulses")
    assert loop.image().min() < 0


def test_uniform_weighs_observations_by_the_effort_function():
    priors = Priors(mean=1, variance=0.25, noise_variance=0.5, sparsity=0.1)
    line = Description(shape=(2,), kinds=("dwell",), radar=False, priors=priors)
    loop = Loop(line, Settings(policy="uniform", stages=1, pulses=4, effort_function="power:0.5"))
    loop.ask()
    loop.tell(Returns(observations=np.array([0.0, 3])))
    np.testing.assert_allclose(loop.image(), [0.5, 2], atol=1e-6)
