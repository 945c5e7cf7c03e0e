"""A scene that moves and a gain that drifts, each by its own name."""

import numpy as np
import pytest
from scipy import ndimage

from dwell_api import Description, Returns, Sensor
from sim_radar.scenes.tank_field import tank_field
from tests.dwell_api.receivers import Scanner
from tests.uncertainty.receivers import run
from tests.uncertainty.test_doubts import doubt

FIELD = tank_field(shape=(200, 280), count=6)
#: What each stage, from 0, makes of a scene; and the words that name it.
CHANGES = {
    "moves": (
        lambda scene, stage: ndimage.shift(scene, (stage / 2, 0), order=1, mode="nearest"),
        "seems to have moved",
    ),
    "rises": (
        lambda scene, stage: scene * 10 ** (0.025 * stage),
        "gain drifted: the last stage reads higher",
    ),
    "falls": (
        lambda scene, stage: scene / 10 ** (0.025 * stage),
        "gain drifted: the last stage reads lower",
    ),
}


class Imager(Sensor):
    def __init__(self, change, seed=0):
        super().__init__(Description(shape=FIELD.values.shape, template=FIELD.template))
        self.change, self.rng = change, np.random.default_rng(seed)

    def acquire(self, allocation):
        scene, pulses = self.change(FIELD.values, allocation.stage - 1), allocation.pulses
        return Returns(means=scene * self.rng.gamma(pulses) / np.maximum(pulses, 1))


@pytest.mark.parametrize("policy", ["olfc", "olfc-swerling"])
@pytest.mark.parametrize("name", CHANGES)
def test_half_a_cell_or_a_quarter_of_a_decibel_a_stage_is_named(name, policy):
    change, words = CHANGES[name]
    assert words in doubt(run(Imager(change), policy=policy, pulses=4))


@pytest.mark.parametrize("policy", ["olfc", "olfc-swerling", "ds"])
def test_going_back_to_the_cells_that_read_high_is_no_fall_of_gain(policy):
    for seed, stages in enumerate([2, 3, 5, 10]):
        loop = run(Imager(lambda scene, _: scene, seed), policy=policy, pulses=2, stages=stages)
        assert loop.errors_trusted()


@pytest.mark.parametrize("policy", ["auto", "uniform"])
def test_a_target_that_crosses_range_bins_is_no_gain_drift(policy):
    class Crossing(Scanner):
        def acquire(self, allocation):
            self.scene = np.roll(self.scene, 1, axis=0)
            return super().acquire(allocation)

    warning = doubt(run(Crossing(), policy=policy, pulses=16))
    assert "move" in warning and "gain" not in warning


def test_until_error_does_not_stop_on_a_scene_that_moves():
    settings = {"policy": "olfc-swerling", "pulses": 8, "stages": 10, "until_error": 0.15}
    assert run(Imager(lambda scene, _: scene), **settings).stopped_early
    assert not run(Imager(CHANGES["moves"][0]), **settings).stopped_early
