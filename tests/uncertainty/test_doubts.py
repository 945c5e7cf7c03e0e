"""When a run says that its errors can't be trusted, and when it must not."""

import numpy as np
import pytest
from scipy.signal import lfilter

import dwellctl
from dwell_api import Limits
from dwellctl.results.result import Result
from dwellctl.uncertainty.uncertainty import interval
from sim_radar.sensors.looks import LooksRadar
from sim_radar.sensors.noise import Noise
from sim_radar.sensors.radar import SimulatedRadar
from tests.engine.bench import TEMPLATE, field
from tests.uncertainty.receivers import BROKEN, FRAME, Spoilt, run

SCENE, TARGETS = field()
BRIGHT = np.where(TARGETS, 1001.0, 1.0)
WAYS = [
    ("uniform", "pulses"),
    ("olfc", "pulses"),
    ("olfc", "dwell"),
    ("ds", "dwell"),
    ("olfc-swerling", "pulses"),
    ("olfc-search", "pulses"),
    ("alert-confirm", "pulses"),
]


def geometry(policy):
    searches = policy in ("olfc-search", "alert-confirm")
    return {"limits": Limits(beam=(len(SCENE), 1))} if searches else {"template": TEMPLATE}


def doubt(loop):
    """The one warning of a run that is not trusted."""
    assert not loop.errors_trusted()
    [warning] = [each for each in loop.warnings() if "rust" in each]
    return warning


@pytest.mark.parametrize(("policy", "send"), WAYS)
@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_receiver_is_named(name, policy, send):
    spoil, words = BROKEN[name]
    loop = run(Spoilt(spoil, SCENE, **geometry(policy)), policy=policy, send=send, pulses=8)
    assert words in doubt(loop)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda means, pulses, cells, stage: means * (stage != 4), "a stage is zero"),
        (lambda means, pulses, cells, stage: FRAME[cells] if stage > 3 else means, "same frame"),
        (lambda means, *_: np.minimum(means, 5), "saturates"),
        (lambda means, pulses, cells, stage: means * 1.3**stage, "drift"),
        (lambda means, pulses, cells, stage: means / 1.3**stage, "drift"),
    ],
)
def test_a_fault_that_comes_later_or_in_part_is_named_too(spoil, words):
    assert words in doubt(run(Spoilt(spoil, SCENE), policy="uniform", pulses=10))


def test_decibels_that_are_declared_signed_are_named():
    radar = Spoilt(
        lambda means, *_: np.log10(means.clip(1e-3)) * 10 - 90, SCENE, noise=Noise(receiver=1e-9)
    )
    assert "decibels" in doubt(run(radar))


def test_with_equal_counts_the_scatter_shows_a_sum():
    class Summing(SimulatedRadar):
        def measure(self, allocation, cells, pulses, rng):
            means, *scatter = super().measure(allocation, cells, pulses, rng)
            return [means * pulses, *scatter]

    assert "sums" in doubt(run(Summing(SCENE), policy="uniform", pulses=40))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise": Noise("swerling1")}, "stages disagree"),
        ({"noise": Noise("swerling3"), "scatter": False}, "stages disagree"),
        ({"noise": Noise(correlation=0.9), "scatter": False}, "stages disagree"),
        ({"noise": Noise(correlation=0.99)}, "independent looks"),
    ],
)
def test_too_few_independent_looks_are_named_with_the_remedy(options, words):
    warning = doubt(run(SimulatedRadar(BRIGHT, **options), policy="uniform", pulses=100))
    assert words in warning and "frequency agility" in warning


@pytest.mark.parametrize("seed", range(3))
def test_clutter_that_is_correlated_in_only_some_bright_cells_is_not_trusted(seed):
    voltages = np.random.default_rng(seed).normal(size=(2, 200, 16, 24))
    voltages[..., 0] = 1.5 * lfilter([1], [1, -0.7], voltages[..., 0], axis=1)
    loop = run(LooksRadar(np.mean(voltages**2, axis=0)), policy="uniform", pulses=200)
    assert "more alike in some bright cells" in doubt(loop)


def test_one_stage_cannot_tell_a_steady_target_from_a_slow_one():
    radar = SimulatedRadar(BRIGHT, noise=Noise("swerling1"))
    assert "within one stage" in doubt(run(radar, policy="uniform", pulses=20, stages=1))


@pytest.mark.parametrize("scatter", [True, False])
def test_a_run_that_could_measure_no_scatter_says_so(scatter):
    loop = run(SimulatedRadar(SCENE, scatter=scatter), policy="uniform", pulses=20, stages=1)
    assert any("errors assume" in note for note in loop.notes()) != scatter


def test_rare_bursts_are_named():
    rng = np.random.default_rng(0)
    looks = rng.exponential(size=(30, 30, 40)) * np.where(rng.random((30, 30, 40)) < 0.05, 100, 1)
    assert "bursts" in doubt(run(LooksRadar(looks), policy="uniform", pulses=30))


def test_until_error_claims_no_success_that_it_cannot_trust():
    sound, slow = (
        run(SimulatedRadar(SCENE, TEMPLATE, noise=noise), pulses=40, stages=8, until_error=0.6)
        for noise in (Noise(), Noise("swerling1"))
    )
    assert sound.stopped_early and not slow.stopped_early


def test_until_error_stops_sooner_on_steady_targets():
    settings = {"policy": "olfc-swerling", "pulses": 40, "stages": 10, "until_error": 0.05}
    steady, fluctuating = (
        run(SimulatedRadar(BRIGHT, TEMPLATE, noise=noise), **settings)
        for noise in (Noise("steady"), Noise())
    )
    assert steady.stopped_early and steady.spent < fluctuating.spent / 2


@pytest.mark.slow
def test_sound_swerling_ii_runs_are_seldom_doubted_and_keep_their_model():
    rng, doubted, departed = np.random.default_rng(0), 0, 0
    for seed in range(150):
        policy, send = WAYS[seed % len(WAYS)]
        scene = SCENE[:, :42] * 10 ** rng.uniform(-15, 6)
        radar = SimulatedRadar(scene, scatter=seed % 3 > 0, seed=seed, **geometry(policy))
        pulses, stages = rng.choice([2, 8, 50]), rng.choice([2, 5, 8])
        loop = run(radar, policy=policy, send=send, pulses=pulses, stages=stages)
        doubted += not loop.errors_trusted()
        departed += loop.echoes.fluctuation() is not None
    assert doubted <= 3 and departed <= 3


@pytest.mark.parametrize("power", [11, 111, 1e7])
def test_a_still_scene_is_no_repeated_frame_and_no_decibels_but_gets_a_note(power):
    radar = SimulatedRadar(
        np.full((30, 40), power), noise=Noise("steady"), background=11 / power + 0.1
    )
    loop = run(radar, policy="uniform", pulses=20)
    assert loop.errors_trusted()
    assert any("still scene" in note for note in loop.notes()) == (power > 11)


def test_sidelobes_that_fluctuate_with_their_target_are_no_drift():
    rng, trusted = np.random.default_rng(0), 0
    for _ in range(20):
        voltages = rng.normal(size=(20, 2, 64, 16))
        voltages[..., 3] += 30 * rng.normal(size=(20, 2, 1)) * np.sinc((np.arange(64) - 20.3) / 1.5)
        radar = LooksRadar(np.mean(voltages**2, axis=1), limits=Limits(beam=(64, 1)))
        trusted += run(radar, policy="uniform", pulses=20).errors_trusted()
    assert trusted >= 19


def test_coarse_returns_are_sound():
    assert run(Spoilt(lambda means, *_: np.rint(means), 4 * SCENE, TEMPLATE)).errors_trusted()


@pytest.mark.parametrize("policy", ["uniform", "olfc-swerling"])
def test_clipped_cells_are_marked_and_claim_no_small_error(policy):
    scene = np.where(TARGETS, 20.0, 0.5)
    radar = SimulatedRadar(scene, TEMPLATE, limits=Limits(saturation=4))
    loop = run(radar, policy=policy, pulses=100)
    assert loop.clipped()[TARGETS].all() and loop.clipped()[~TARGETS].mean() < 0.01
    assert np.all(interval(loop.image(), loop.standard_error())[1][TARGETS] > 20)
    assert "saturated" in doubt(loop)


def test_a_steady_target_just_under_saturation_is_not_clipped():
    radar = SimulatedRadar(BRIGHT, noise=Noise("steady"), limits=Limits(saturation=1300))
    loop = run(radar, policy="uniform", pulses=50)
    assert not loop.clipped().any() and loop.errors_trusted()


@pytest.mark.parametrize("send", ["dwell", "pulses"])
def test_the_scatter_crosses_the_wire_and_replays_to_the_same_errors(send, tmp_path):
    radar = SimulatedRadar(BRIGHT, TEMPLATE, noise=Noise("steady", correlation=0.5))
    settings = dwellctl.Settings(pulses=20, send=send)
    with radar.start() as server:
        live = dwellctl.run(server.address, settings, run_file=tmp_path / "run.sqlite")
    np.testing.assert_array_equal(
        live.standard_error, run(radar, pulses=20, send=send).standard_error()
    )
    np.testing.assert_array_equal(
        live.standard_error, Result.load(tmp_path / "run.sqlite").standard_error
    )
