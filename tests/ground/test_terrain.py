"""The ground of an image, and what the policy and the list make of it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from dwellctl.grids import Echoes
from dwellctl.ground.terrain.blocks import gather, look_in_blocks
from dwellctl.ground.terrain.model import measure_ground
from dwellctl.settings import Settings
from sim_radar.scenes.tank_field import tank_field
from sim_radar.sensors.conditions import Conditions
from sim_radar.studies.folder import list_scenes
from sim_radar.studies.sar import SarResult, SarStudy

SHAPE = (240, 320)
DOWN, ACROSS = np.meshgrid(*(np.linspace(-1, 1, length) for length in SHAPE), indexing="ij")
#: In decibels.
GAINS = {
    "fall-off": -5 * ACROSS,
    "beam": -6 * DOWN**2,
    "scallops": np.sin(4 * np.pi * DOWN),
    "swaths": np.select([ACROSS < -0.3, ACROSS < 0.4], [0, 3], -2),
    "spotlight": -5 * ((DOWN - 0.3) ** 2 + ACROSS**2),
}


def ground_of(scene, pulses):
    """The level on 4 x 4 blocks, and the spread, for targets of 16 x 16 cells."""
    counts = np.full(SHAPE, pulses, np.uint32)
    echoes = Echoes(pulses=counts, sums=scene * np.random.default_rng(0).gamma(counts))
    blocks = gather(echoes, look_in_blocks(np.ones((16, 16), np.float32), SHAPE))
    ground = measure_ground(blocks)
    return blocks.unit * ground.level, ground.spread


def study(scene, targets, *, template=None, conditions=None, trials=3, **settings):
    runs = (Settings(**{"policy": "olfc-swerling", "pulses": 2} | settings),)
    made = SarStudy(
        scene=scene,
        template=template,
        targets=targets,
        runs=runs,
        lists=True,
        conditions=conditions or Conditions(),
    )
    return SarResult.from_trials(made.run_trials(0, trials)[:, 0])


@pytest.mark.parametrize("name", GAINS)
def test_the_level_follows_the_gain_and_the_spread_does_not(name):
    gain = 10 ** (GAINS[name] / 10)
    level, spread = ground_of(7 * gain, 2)
    errors_db = 10 * np.log10(level / (7 * gain[2::4, 2::4]))
    assert np.sqrt(np.mean(errors_db**2)) < 0.4
    assert spread < 0.1


@pytest.mark.parametrize("pulses", [1, 100])
def test_the_spread_is_the_scenes_own_whatever_the_pulses_and_shrinks_under_noise(pulses):
    bumps = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=SHAPE), 4)
    scene = np.exp(0.2 * bumps / bumps.std())
    assert ground_of(scene, pulses)[1] == pytest.approx(0.18, rel=0.15)
    assert ground_of(scene + 1, pulses)[1] == pytest.approx(0.1, rel=0.2)


@pytest.fixture(scope="module")
def tanks():
    return tank_field(seed=3, shape=SHAPE, count=5)


@pytest.mark.parametrize("name", GAINS)
@pytest.mark.slow
def test_uneven_gain_costs_little_in_the_list_or_the_gain(tanks, name):
    level = study(tanks.values, tanks.targets, template=tanks.template)
    uneven = study(tanks.values * 10 ** (GAINS[name] / 10), tanks.targets, template=tanks.template)
    assert uneven.listed >= 0.9 * uneven.count and uneven.false <= 1
    assert uneven.under_oracle_db < level.under_oracle_db + 2.5


@pytest.mark.parametrize("pulses", [2, 30])
@pytest.mark.parametrize(
    "conditions",
    [Conditions(noise_floor_db=0), Conditions(fixed_speckle=True)],
    ids=["noise", "speckle"],
)
def test_noise_and_speckle_do_not_hide_the_targets(tanks, conditions, pulses):
    look = {"template": tanks.template, "conditions": conditions}
    result = study(tanks.values, tanks.targets, **look, pulses=pulses)
    assert result.listed >= 0.9 * result.count and result.false <= 2


def test_a_corner_reflector_does_not_hide_the_tanks(tanks):
    scene, targets = tanks.values.copy(), tanks.targets.copy()
    scene[200:208, 20:28], targets[200:208, 20:28] = 100 * scene.max(), True
    result = study(scene, targets, template=tanks.template)
    assert result.listed >= result.count - 1


def test_close_targets_do_not_raise_each_others_ground():
    targets = np.zeros((500, 500), bool)
    targets[100:320, 100:320] = np.tile(
        np.pad(np.ones((14, 12), bool), ((0, 8), (0, 10))), (10, 10)
    )
    result = study(np.where(targets, 200.0, 20), targets, target_size=(14, 12), trials=1)
    assert result.listed >= 90 and result.false == 0
    assert result.under_oracle_db < 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "conditions",
    [Conditions(falloff_db=10), Conditions(noise_floor_db=0), Conditions(fixed_speckle=True)],
    ids=["fall-off", "noise", "speckle"],
)
def test_real_scenes_are_listed_under_an_ordinary_radars_conditions(test_data, conditions):
    runs = (Settings(policy="olfc-swerling", pulses=2),)
    results = [
        SarResult.from_trials(
            replace(each, runs=runs, lists=True, conditions=conditions).run_trials(0, 4)[:, 0]
        )
        for each in list_scenes(test_data / "scenes")
    ]
    assert np.mean([each.listed / each.count for each in results]) >= 0.9
    assert np.mean([each.false for each in results]) <= 2
