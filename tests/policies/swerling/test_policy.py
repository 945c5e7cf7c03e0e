"""What `olfc-swerling` does beyond the suite that all policies share."""

import csv
import json

import numpy as np
import pytest
from scipy import ndimage

from dwell_api.errors import InputError
from dwell_api.model import Limits, Returns
from dwellctl.engine.loop import Loop
from dwellctl.settings import Settings
from sim_radar.cli.main import main
from sim_radar.scenes.random_scenes import random_scene
from sim_radar.sensors.radar import SimulatedRadar
from tests.engine.bench import TEMPLATE, field, radar, run

USUAL = {"policy": "olfc-swerling", "pulses": 2}


def gain_db(scene, targets, loop):
    """The gain that the pulses on the targets should bring."""
    power = scene[targets] ** 2
    ours = np.sum(power / np.maximum(loop.pulses()[targets], 1))
    return 10 * np.log10(power.sum() / loop.settings.pulses / ours)


def test_last_pulses_follow_brightness_within_a_target():
    scene, _ = field()
    scene[30:35, 50:57:2] *= 2
    pulses = run(scene, policy="olfc-swerling", pulses=20)[0].pulses()[31:34]
    assert pulses[:, 52:55:2].mean() / pulses[:, 51:56:2].mean() == pytest.approx(2, rel=0.15)


def test_land_as_bright_as_the_targets_draws_few_pulses():
    scene, targets = field((60, 160))
    scene[:, 100:] *= 8
    loop, _ = run(scene, **USUAL)
    assert loop.pulses()[targets].mean() > 30 * loop.pulses()[:, 100:].mean()
    assert len(loop.detections()) == 3


def test_targets_are_found_where_brightness_has_fallen_off():
    scene, targets = field()
    scene = scene * np.geomspace(0.3, 1, scene.shape[1])
    assert run(scene, **USUAL)[0].pulses()[targets].min() >= 10


def test_one_dazzling_target_does_not_hide_the_others():
    scene, _ = field((200, 200))
    scene[30:35, 50:57] *= 20
    assert len(run(scene, **USUAL)[0].detections()) == 3


def test_plain_clutter_gives_no_detection():
    loop, _ = run(np.random.default_rng(0).rayleigh(size=(150, 150)), **USUAL)
    assert loop.detections() == [] and loop.probability().mean() < 1e-3


@pytest.mark.parametrize("seed", range(10_000, 10_004))
def test_it_beats_olfc_on_generated_scenes(seed):
    made = random_scene(seed, (240, 240))
    sensor = radar(made.scene, template=made.template)
    ours, olfc = (
        gain_db(made.scene, made.targets, run(made.scene, sensor, policy=name, pulses=2)[0])
        for name in ("olfc-swerling", "olfc")
    )
    assert ours > olfc


@pytest.mark.parametrize(
    "look",
    [{"target_size": (5, 7)}, {"target_size": (8, 11)}, {"template": np.eye(7) + 0.1}, {}],
    ids=["size", "too large", "wrong shape", "none"],
)
def test_a_rough_idea_of_the_target_is_enough(look):
    scene, targets = field()
    loop, _ = run(scene, radar(scene, template=None), **USUAL, **look)
    assert gain_db(scene, targets, loop) > 12


def test_single_cell_targets_are_found_when_said_to_be_so():
    scene = np.ones((40, 40))
    scene[5::10, 5::10] = 30
    loop, _ = run(scene, policy="olfc-swerling", pulses=10, target_size=(1, 1))
    assert gain_db(scene, scene > 1, loop) > 12


def test_a_line_of_cells_works():
    scene = np.ones(3000)
    scene[400:430] = scene[2000:2030] = 8
    loop, _ = run(scene, radar(scene, template=np.ones(30)), **USUAL)
    assert gain_db(scene, scene > 1, loop) > 13


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (5, 1), (2, 2), (3, 40)])
@pytest.mark.parametrize("whole", [False, True])
def test_tiny_grids_work(shape, whole):
    scene = np.ones(shape)
    sensor = radar(scene, template=scene if whole else None)
    loop, stages = run(scene, sensor, policy="olfc-swerling", pulses=20)
    assert stages.sum() == 20 * scene.size
    assert np.isfinite(loop.probability()).all()


@pytest.mark.parametrize(("stages", "least_db"), [(1, -0.1), (2, 10), (64, 13)])
def test_any_number_of_stages_works(stages, least_db):
    scene, targets = field()
    loop, fired = run(scene, **USUAL, stages=stages)
    assert len(fired) == stages and gain_db(scene, targets, loop) > least_db


def test_no_data_makes_no_false_targets_at_its_edge():
    scene, targets = field((90, 120))
    no_data = np.zeros(scene.shape, bool)
    no_data[:, 70:] = no_data[60:] = True
    loop, _ = run(scene, radar(scene, no_data=no_data), **USUAL)
    assert len(loop.detections()) == 3 and gain_db(scene, targets, loop) > 13


def test_a_beam_still_finds_the_targets():
    scene, targets = field()
    loop, _ = run(scene, radar(scene, limits=Limits(beam=(4, 4))), policy="olfc-swerling", pulses=6)
    assert gain_db(scene, targets, loop) > 8


@pytest.mark.parametrize("offset", [-1, -100])
def test_signed_returns_work(offset):
    scene, targets = field()
    loop, rng = Loop(radar(scene, signed=True), Settings(**USUAL)), np.random.default_rng(0)
    while not loop.done:
        pulses = loop.ask().pulses
        noise = rng.normal(size=scene.shape) / np.sqrt(np.maximum(pulses, 1))
        loop.tell(Returns(means=(scene + offset + noise) * (pulses > 0)))
    assert loop.pulses().sum() == loop.budget
    assert gain_db(scene, targets, loop) > (12 if offset == -1 else -1.5)
    assert len(loop.detections()) == 3


def test_a_prior_map_steers_the_search():
    scene, _ = field()
    prior = np.full(scene.shape, 0.01)
    prior[:, 42:] = 0
    _, stages = run(scene, **USUAL, prior_map=prior)
    assert stages[:, :, 42:].sum() < 0.02 * stages.sum()


def test_nu_trades_gain_for_background():
    scene, targets = field()
    keen, mild = (run(scene, **USUAL, nu=nu)[0] for nu in (1, 0.9))
    assert gain_db(scene, targets, keen) > gain_db(scene, targets, mild) > 6
    assert mild.pulses()[~targets].sum() > 1.3 * keen.pulses()[~targets].sum()


@pytest.mark.parametrize("setting", [{"loss": "mae"}, {"effort_function": "power:0.5"}])
def test_another_cost_is_refused(setting):
    with pytest.raises(InputError, match="choose the policy olfc"):
        run(field()[0], **USUAL, **setting)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_garbage_return_on_the_grids_edge_leaves_every_stage_within_its_total():
    rng = np.random.default_rng(0)
    description = radar(np.ones((24, 40)), template=np.ones((2, 2)))
    loop = Loop(description, Settings(policy="olfc-swerling", pulses=20, stages=4))
    while not loop.done:
        pulses = loop.ask().pulses
        assert pulses.sum(dtype=int) == loop.ask().total
        means = 1e-13 * rng.standard_gamma(pulses) / np.maximum(pulses, 1)
        means[0, 7] = 1e27 * (loop.stage == 0)
        loop.tell(Returns(means=means))


def test_the_thread_count_changes_nothing(monkeypatch):
    scene, results = ndimage.zoom(field()[0], (10, 7), order=0), []
    monkeypatch.setattr("dwellctl.kernels.threads.CELLS_PER_THREAD", 2000)
    for threads in ("1", "3"):
        monkeypatch.setenv("DWELLCTL_THREADS", threads)
        loop, stages = run(scene, radar(scene, template=np.ones((2, 2))), **USUAL, stages=2)
        results.append((stages, loop.probability()))
    for one, many in zip(*results, strict=True):
        assert np.array_equal(one, many)


def test_the_loss_in_decibels_measures_unequal_targets_alike():
    scene, _ = field()
    scene[30:35, 50:57] *= 1000
    errors = {}
    for loss in ("mse", "db"):
        found = run(scene, policy="olfc-swerling", pulses=10, loss=loss)[0].detections()
        assert len(found) == 3
        errors[loss] = [target.relative_error for target in found]
    assert max(errors["db"]) < 1.5 * min(errors["db"])
    assert max(errors["mse"]) > 3 * min(errors["mse"])


def test_a_fluctuating_target_gets_three_times_the_pulses_of_a_steady_one():
    scene, (steady, fluctuating) = np.ones((60, 84)), np.zeros((2, 60, 84), bool)
    steady[10:15, 10:17] = fluctuating[40:45, 60:67] = True
    scene[steady | fluctuating] = 100
    sensor = SimulatedRadar(scene, TEMPLATE, background=1.0, models={"steady": steady})
    loop = Loop(sensor.description, Settings(policy="olfc-swerling", pulses=10))
    while not loop.done:
        loop.tell(sensor.acquire(loop.ask()))
    assert loop.pulses()[fluctuating].sum() > 3 * loop.pulses()[steady].sum()


def test_a_coastline_keeps_the_pulses_off_the_land():
    scene, targets = field((60, 160))
    scene[:, 100:] *= 4
    scene[10:15, 120:127] = scene[40:45, 140:147] = 100
    sea = np.broadcast_to(np.arange(160) < 100, scene.shape)
    blind, told = (run(scene, **USUAL, prior_map=prior)[0] for prior in (None, 0.01 * sea))
    assert gain_db(scene, targets, told) > gain_db(scene, targets, blind) + 3


def study(capsys, folder, words):
    words = f"{words} --policy olfc-swerling --pulses 2 --workers 1 --json"
    assert main(["study", "sar", "--scene", str(folder), *words.split()]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.slow
def test_it_closes_in_on_the_oracle_on_real_scenes(test_data, capsys):
    """The error is pooled over the trials, so every miss counts."""
    with (test_data / "reference/sar.csv").open(encoding="utf-8") as file:
        references = {row["scene"]: float(row["swerling5_db"]) for row in csv.DictReader(file)}
    result = study(capsys, test_data / "scenes", "--trials 24")
    assert {scene["scene"] for scene in result["scenes"]} == set(references)
    for scene in result["scenes"]:
        assert scene["gain_db"] >= references[scene["scene"]] - 0.3
        assert scene["worst_target_db"] >= 10
    assert result["under_oracle_db"] <= 2.3


@pytest.mark.slow
def test_it_closes_in_on_the_oracle_on_ships(test_data, capsys):
    """The manual quotes the even half as unseen, so no test may gate on that."""
    result = study(capsys, test_data / "ships", "--half odd --trials 1")
    assert result["under_oracle_db"] <= 2.8
    assert result["under_oracle_ninth_decile_db"] <= 6
