"""A scene that moves and a gain that drifts, each by its own name."""

import numpy as np
import pytest

from sim_radar.scenes.tank_field import tank_field
from sim_radar.sensors.conditions import Conditions
from sim_radar.sensors.radar import SimulatedRadar
from tests.dwell_api.receivers import Scanner
from tests.uncertainty.receivers import run
from tests.uncertainty.test_doubts import doubt

FIELD = tank_field(shape=(200, 280), count=6)
#: Each change from stage to stage, and the words that name it.
CHANGES = {
    "moves": ({"drift_cells": 0.5}, "seems to have moved"),
    "rises": ({"drift_db": 0.25}, "gain drifted: the last stage reads higher"),
    "falls": ({"drift_db": -0.25}, "gain drifted: the last stage reads lower"),
}


def imager(**change):
    return SimulatedRadar(FIELD.values, FIELD.template, conditions=Conditions(**change))


@pytest.mark.parametrize("policy", ["olfc", "olfc-swerling"])
@pytest.mark.parametrize("name", CHANGES)
def test_half_a_cell_or_a_quarter_of_a_decibel_a_stage_is_named(name, policy):
    change, words = CHANGES[name]
    assert words in doubt(run(imager(**change), policy=policy, pulses=4))


@pytest.mark.parametrize("policy", ["olfc", "olfc-swerling", "ds"])
def test_going_back_to_the_cells_that_read_high_is_no_fall_of_gain(policy):
    for seed, stages in enumerate([2, 3, 5, 10]):
        loop = run(imager(), policy=policy, pulses=2, seed=seed, stages=stages)
        assert loop.errors_trusted()


@pytest.mark.parametrize("pulses", [2, 8])
def test_nor_is_it_where_no_template_makes_olfc_pick_single_cells(pulses):
    def bare(**change):
        return SimulatedRadar(FIELD.values, conditions=Conditions(**change))

    assert run(bare(), policy="olfc", pulses=pulses).errors_trusted()
    assert "reads lower" in doubt(run(bare(drift_db=-1), policy="olfc", pulses=pulses))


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
    assert run(imager(), **settings).stopped_early
    assert not run(imager(drift_cells=0.5), **settings).stopped_early
