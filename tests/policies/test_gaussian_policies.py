"""The paper's policies on the Gaussian sensor."""

import json
from dataclasses import replace

import numpy as np
import pytest

from dwell_api.errors import InputError
from dwell_api.model import Priors
from dwellctl.cli.main import main
from dwellctl.engine.loop import Loop
from dwellctl.kernels import calibration, convex, optimal
from dwellctl.model.effort import parse_effort_function
from dwellctl.model.losses import parse_loss
from dwellctl.model.objective import Model
from dwellctl.policies.rollout import least_of_pinned_quartic
from dwellctl.settings import Settings
from sim_radar.sensors.gaussian import GaussianSensor, draw_signal
from sim_radar.studies.gains import paired_gain
from sim_radar.studies.gaussian import GaussianStudy

PRIORS = Priors(mean=1, variance=1 / 16, noise_variance=0.05, sparsity=0.02)
SIGNAL, SUPPORT = draw_signal((40, 100), PRIORS, np.random.default_rng(0))
POLICIES = ["olfc", "rollout", "optimal", "ds", "st"]
LOSSES = ["mae", "power:3", "zero-one:0.1", "exp:4", "log:4", "huber:0.1", "hinge:0.05"]


def run_to_end(signal=SIGNAL, priors=PRIORS, forbidden=None, **options):
    """The finished loop, and each stage's effort and observations."""
    settings = Settings(pulses=1, **options)
    h = parse_effort_function(settings.effort_function)
    sensor = GaussianSensor(signal, priors, effort_function=h, forbidden=forbidden)
    loop, efforts, seen = Loop(sensor.description, settings), [], []
    while not loop.done:
        efforts.append(loop.ask().effort)
        loop.tell(returns := sensor.acquire(loop.ask()))
        seen.append(returns.observations)
    return loop, np.array(efforts, float), np.array(seen)


def compare(model, runs, trials, loss="mse", **study):
    """The gain of the first run over the second."""
    runs = tuple(Settings(pulses=1, **run) for run in runs)
    study = GaussianStudy(model=model, runs=runs, losses=(parse_loss(loss),), **study)
    losses = study.run_trials(0, trials)[:, :, 0, 1]
    return paired_gain(losses[:, 1], losses[:, 0])


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(("stages", "noise"), [(1, 0.05), (2, 30.0), (6, 1e-4), (13, 0.05)])
def test_every_stage_spends_something_and_all_spend_the_budget(policy, stages, noise):
    forbidden = np.broadcast_to(np.arange(100) < 10, SIGNAL.shape)
    priors = replace(PRIORS, noise_variance=noise)
    loop, efforts, _ = run_to_end(priors=priors, forbidden=forbidden, policy=policy, stages=stages)
    assert efforts.min() >= 0
    assert not efforts[:, forbidden].any()
    assert min(record.spent for record in loop.records) > 0
    assert efforts.sum(axis=(1, 2)) == pytest.approx([r.spent for r in loop.records], rel=1e-4)
    assert efforts.sum() == pytest.approx(loop.budget, rel=1e-4)


@pytest.mark.parametrize("policy", POLICIES)
def test_neither_the_unit_nor_the_background_matters(policy):
    unit = 2.0**-14
    priors = Priors(
        mean=unit,
        variance=unit**2 / 16,
        noise_variance=0.05 * unit**2,
        background=unit,
        sparsity=0.02,
    )
    (plain, efforts, _), (scaled, again, _) = (
        run_to_end(policy=policy),
        run_to_end((SIGNAL + 1) * unit, priors, policy=policy),
    )
    assert np.abs(again - efforts).sum() < 1e-3 * efforts.sum()
    assert np.median(np.abs(scaled.image() / unit - 1 - plain.image())) < 1e-4


@pytest.mark.parametrize("policy", POLICIES)
def test_targets_may_lie_below_the_background(policy):
    _, efforts, _ = run_to_end(-SIGNAL, replace(PRIORS, mean=-1), policy=policy)
    assert efforts.sum(axis=0)[SUPPORT].mean() > 2


@pytest.mark.parametrize(
    ("policy", "shares"), [("ds", [1, 3 / 4, 9 / 16, 27 / 64, 1]), ("st", [16, 8, 4, 2, 1])]
)
def test_thresholding_keeps_the_cells_seen_above_the_background(policy, shares):
    loop, efforts, seen = run_to_end(policy=policy)
    assert efforts.sum(axis=(1, 2)) / loop.budget == pytest.approx(np.divide(shares, sum(shares)))
    for before, effort in zip(seen, efforts[1:], strict=False):
        np.testing.assert_array_equal(effort > 0, before > 0)
        assert np.ptp(effort[effort > 0]) == 0


def test_thresholding_keeps_its_last_survivors():
    _, efforts, _ = run_to_end(np.full(50, -100.0), policy="ds")
    assert (efforts > 0).all()


@pytest.mark.parametrize("loss", LOSSES)
def test_olfc_lowers_each_loss(loss):
    runs = [{"loss": loss, "stages": 3}, {"policy": "ds", "stages": 3}]
    gain = compare(Model.at(0.05, 15), runs, 12, loss, cells=2000)
    assert gain.db > 3 * gain.se_db


def test_a_concave_effort_function_spreads_the_effort():
    linear, concave = (run_to_end(effort_function=name)[1] for name in ("linear", "saturating:0.5"))
    assert concave[-1].max() < 0.7 * linear[-1].max()
    assert concave.sum() == pytest.approx(linear.sum(), rel=1e-4)


@pytest.mark.parametrize("policy", ["olfc", "optimal"])
def test_nu_trades_targets_for_empty_cells(policy):
    on_targets = [
        run_to_end(policy=policy, nu=nu)[1].sum(axis=0)[SUPPORT].mean() for nu in (0.5, 0.95, 1)
    ]
    assert on_targets[0] == pytest.approx(1, abs=0.05)
    assert on_targets[0] < on_targets[1] < on_targets[2]


@pytest.mark.parametrize("policy", ["olfc", "optimal"])
def test_a_prior_map_steers_the_first_stage_and_gains(policy):
    chances = np.repeat(np.float32([0, 0.001, 0.001, 0.08]), 1000).reshape(SIGNAL.shape)
    first = run_to_end(policy=policy, prior_map=chances)[1][0]
    assert not first[:10].any()
    assert first[30:].mean() > 2 * first[10:30].mean()
    runs = [{"policy": policy, "prior_map": chances}, {"policy": policy}]
    gain = compare(Model.at(float(chances.mean()), 10), runs, 30, cells=4000, prior_map=chances)
    assert gain.db > 1


@pytest.mark.slow
def test_optimal_beats_olfc_where_the_limit_leaves_room():
    gain = compare(Model.at(0.01, 15), [{"policy": "optimal"}, {}], 500)
    assert gain.db > 2 * gain.se_db


def test_optimal_refuses_a_concave_effort_function():
    with pytest.raises(InputError, match=r"linear effort function.*olfc"):
        run_to_end(policy="optimal", effort_function="log:1")


def test_the_quartic_is_pinned_at_the_single_stage_cost():
    fractions = np.linspace(0.05, 0.8, 7)
    costs = 1 + (fractions - 0.4) ** 2
    assert least_of_pinned_quartic(fractions, costs, 1.36) == pytest.approx(0.4)
    assert least_of_pinned_quartic(fractions, costs, 0.2) == pytest.approx(0.95)


def test_rollout_mends_a_bad_schedule():
    hasty = {"first_fractions": [[[[0.95, 0.95, 0.3]]]], "second_exponents": [[[[0.4] * 3]]]}
    axes = {"sparsities": [0.02], "spreads": [0.25], "snrs_db": [15]}
    table = {"loss": "mse", "effort_function": "linear", "nu": 1} | axes | hasty
    text = json.dumps({"format": "dwellctl-schedule", "version": 1, "tables": [table]})
    runs = [{"policy": name, "stages": 4, "schedule": text} for name in ("rollout", "olfc")]
    assert compare(Model.at(0.02, 15), runs, 30).db > 1


def test_no_kernel_is_compiled_a_second_time_between_stages():
    run_to_end(policy="rollout", stages=3, effort_function="log:1")
    run_to_end(policy="rollout", stages=3)
    run_to_end(policy="optimal", stages=3, prior_map=np.full(SIGNAL.shape, 0.02))
    kernels = (calibration.weighted_level.compiled, convex.effort_at_price, optimal.follow_choices)
    assert [len(kernel.signatures) for kernel in kernels] == [1, 1, 1]


@pytest.mark.parametrize("policy", ["optimal", "rollout", "st"])
def test_a_policy_works_over_grpc_as_it_does_in_process(policy, tmp_path):
    with GaussianSensor(SIGNAL, PRIORS).start() as server:
        words = f"run --sensor {server.address} --policy {policy} --pulses 1 --out {tmp_path}/out"
        assert main(words.split()) == 0
    np.testing.assert_array_equal(
        np.load(tmp_path / "out/image.npy"), run_to_end(policy=policy)[0].image()
    )


FOLLOWERS = [
    {"policy": "olfc"},
    {"policy": "olfc", "loss": "huber:0.1"},
    {"policy": "olfc", "effort_function": "power:0.5"},
    {"policy": "rollout"},
    {"policy": "optimal"},
]


@pytest.mark.parametrize("nu", [1, 0.95])
@pytest.mark.parametrize("way", FOLLOWERS, ids=str)
def test_a_cell_of_prior_chance_zero_gets_no_effort(way, nu):
    prior = np.full(SIGNAL.shape, 0.02)
    prior[:, 50:] = 0
    loop, efforts, _ = run_to_end(prior_map=prior, nu=nu, stages=4, **way)
    assert efforts.sum() == pytest.approx(SIGNAL.size, rel=1e-4)
    assert not efforts[:, :, 50:].any() and not loop.probability()[:, 50:].any()


@pytest.mark.parametrize("way", FOLLOWERS, ids=str)
def test_an_observation_of_1e20_is_a_target(way):
    signal = SIGNAL.copy()
    signal[3, 4], signal[5, 6] = 1e20, -1e27
    loop, efforts, _ = run_to_end(signal, stages=4, **way)
    assert loop.probability()[3, 4] == loop.probability()[5, 6] == 1
    assert loop.image()[3, 4] == pytest.approx(1e20, rel=0.1)
    assert efforts.sum() == pytest.approx(SIGNAL.size, rel=1e-4)
