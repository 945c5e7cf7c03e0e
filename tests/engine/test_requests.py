"""What the loop makes of a sensor's description and a user's settings."""

import numpy as np
import pytest

from dwell_api import Axis, ContractError, Description, InputError, Limits, Returns
from dwell_api.rules import block_peaks, check_description, stage_seconds
from dwellctl import Detection, Settings
from dwellctl.engine.listing import annotated
from dwellctl.engine.loop import Loop
from dwellctl.geometry.geometry import Geometry
from tests.engine.bench import field, fire, radar, run

SCENE, TARGETS = field()
ROWS, COLUMNS = SCENE.shape


@pytest.mark.parametrize(
    ("fields", "chosen"),
    [
        ({}, "olfc-swerling"),
        ({"limits": Limits(beam=(2, 3))}, "olfc-swerling"),
        ({"kinds": ("dwell",)}, "olfc"),
        ({"kinds": ("dwell",), "radar": False, "template": None}, "olfc"),
        ({"limits": Limits(beam=(ROWS, 1))}, "olfc-search"),
        ({"limits": Limits(beam=(2, 999))}, "olfc-search"),
        ({"limits": Limits(beam=(1, COLUMNS // 2))}, "olfc-search"),
    ],
)
def test_auto_picks_by_the_description_and_the_default_points_to_it(fields, chosen):
    loop = Loop(radar(SCENE, **fields), Settings(policy="auto"))
    assert loop.problem.settings.policy == chosen
    assert loop.notes()[0].startswith(f"auto chose {chosen},")
    default = Loop(radar(SCENE, **fields), Settings())
    advice = [line for line in default.notes() + default.warnings() if "suits" in line]
    assert [line.split()[0] for line in advice] == ([] if chosen == "olfc" else [chosen])


@pytest.mark.parametrize("policy", ["auto", "olfc", "alert-confirm"])
def test_one_beam_over_the_whole_grid_runs_and_says_so(policy):
    loop, _ = run(SCENE, radar(SCENE, limits=Limits(beam=SCENE.shape)), policy=policy, pulses=20)
    assert (loop.pulses() == 20).all()
    assert any("nothing to adapt" in note for note in loop.notes())


def test_a_budget_of_time_pays_for_the_beams_moves():
    limits = Limits(beam=(ROWS, 1), pulse_rate_hz=1000, beam_move_s=0.005)
    loop = Loop(radar(SCENE, limits=limits), Settings(policy="uniform", seconds=1, stages=1))
    allocation = loop.ask()
    assert allocation.total == 1000 - 5 * COLUMNS
    assert stage_seconds(loop.description, allocation) == pytest.approx(1)


def test_a_budget_of_one_burst_a_beam_can_light_every_beam_at_once():
    description = radar(SCENE, limits=Limits(beam=(ROWS, 1), burst=8))
    loop, stages = run(SCENE, description, policy="olfc-search", pulses=8)
    assert (block_peaks(stages[0], (ROWS, 1)) == 8).all()
    assert loop.spent == 8 * COLUMNS


def test_a_lost_dwell_stage_does_not_use_up_every_cells_cap():
    description = radar(SCENE, template=None, limits=Limits(cell_pulses_per_run=1000))
    loop, _ = run(SCENE, description, lose=[1], send="dwell")
    assert (loop.stage, loop.spent) == (5, loop.budget)
    assert loop.image()[TARGETS].mean() > 5


def test_a_run_with_no_returns_says_that_its_image_is_empty():
    loop, _ = run(SCENE, lose=[1, 2], stages=2)
    assert loop.errors_trusted() is False
    assert any("image is empty" in warning for warning in loop.warnings())


def test_a_very_narrow_prior_is_honoured():
    loop, _ = run(SCENE, prior_mean=7, prior_deviation=1e-12)
    assert loop.priors.mean == 7
    assert loop.priors.variance < 1e-15


def test_priors_that_cannot_be_used_are_named():
    loop, _ = run(SCENE, prior_mean=1e30)
    assert any("--prior-mean" in warning for warning in loop.warnings())


def test_cells_of_prior_chance_zero_get_no_pulse_under_any_nu():
    chances = np.where(np.arange(COLUMNS) < COLUMNS // 2, 0.01, 0) * np.ones((ROWS, 1))
    loop, _ = run(SCENE, radar(SCENE, template=None), nu=0.95, prior_map=chances)
    assert not loop.pulses()[chances == 0].any()


@pytest.mark.parametrize("floor", [0, 1])
def test_the_advice_on_unlit_cells_is_never_what_was_already_done(floor):
    forbidden = np.arange(COLUMNS) * np.ones((ROWS, 1)) < COLUMNS / 2
    description = radar(SCENE, limits=Limits(forbidden=forbidden))
    loop, _ = run(SCENE, description, min_pulses=floor, pulses=1.5)
    (warning,) = (
        line for line in (loop.warnings() if floor else loop.notes()) if "no pulse" in line
    )
    assert ("--min-pulses" in warning, "forbids" in warning) == (not floor, bool(floor))


def test_a_junk_schedule_is_refused_by_a_policy_that_needs_none():
    with pytest.raises(InputError, match="not JSON"):
        Loop(radar(SCENE), Settings(policy="ds", schedule="junk"))


@pytest.mark.parametrize(
    ("scatter", "cause"),
    [
        ({"deviations": -SCENE}, "negative deviations"),
        ({"correlations": 0 * SCENE}, "no deviations"),
        ({"deviations": SCENE, "correlations": SCENE}, "beyond 1"),
    ],
)
def test_bad_scatter_is_refused(scatter, cause):
    loop = Loop(radar(SCENE), Settings(send="pulses"))
    with pytest.raises(ContractError, match=cause):
        loop.tell(Returns(means=fire(loop, SCENE)[1].means, **scatter))


@pytest.mark.parametrize(
    ("values", "column", "position"),
    [([10, 20, 30, 40], 1.25, 22.5), ([40, 30, 20, 10], 3, 10), ([358, 359, 0, 1], 1.4, 359.4)],
)
def test_a_position_lies_between_its_axis_values(values, column, position):
    box = {"top": 0, "left": 1, "rows": 1, "columns": 1, "cells": 1}
    found = Detection(row=0, column=column, brightness=1, confidence=1, relative_error=1, **box)
    placed = annotated(found, Geometry((1, 4), (1, 1), [Axis("azimuth", "deg", values)]), None)
    assert (placed.row_position, placed.column_position) == (None, pytest.approx(position))


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"axes": (Axis("range", "m", [1, 2]),)}, "one a row and a column"),
        ({"axes": (Axis("", "m", [1, 2]), Axis("b", "", [1, 2, 3]))}, "needs a name"),
        ({"axes": (Axis("a", "m", [1, np.nan]), Axis("b", "", [1, 2, 3]))}, "not finite"),
        ({"limits": Limits(burst=8, cell_pulses_per_stage=4)}, "at least one burst"),
        ({"limits": Limits(beam_move_s=0.1)}, "give the pulse rate"),
        ({"limits": Limits(saturation=0)}, "saturation level is 0"),
    ],
)
def test_a_description_that_cannot_be_true_is_refused(fields, cause):
    with pytest.raises(InputError, match=cause):
        check_description(Description(shape=(2, 3), **fields))
