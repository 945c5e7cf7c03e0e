"""Runs that could look sound and not be: each is refused, mended or warned of."""

from dataclasses import replace

import numpy as np
import pytest

import dwellctl
from dwell_api import InputError, Limits
from dwellctl import DwellError, Settings
from dwellctl.engine.loop import Loop
from sim_radar.sensors.looks import LooksRadar
from tests.detectors.points.scans import radar, search
from tests.engine import bench
from tests.runs.parts import BUDGET, FIELD, SETTINGS, Radar

SCAN = np.ones((128, 64))
SCAN[30, 10] = SCAN[90, 55] = 1000


@pytest.mark.parametrize(("stages", "listed"), [(1, 1), (5, 2)])
def test_a_first_look_that_was_cut_short_stops_no_run_and_unlit_beams_are_named(stages, listed):
    cuts = iter([np.arange(64) < 54])
    loop, _ = search(
        SCAN, fire=lambda asked: asked * next(cuts, True), until_error=0.6, stages=stages
    )
    warned = any("10 of the 64 beams were never lit" in each for each in loop.warnings())
    assert (len(loop.detections()), warned) == (listed, listed == 1)


def test_what_a_sensor_fired_beyond_its_orders_is_booked_and_said(tmp_path):
    def double(radar, allocation):
        return replace(radar.fire(allocation), pulses=2 * allocation.pulses)

    sensor, path = Radar({2: double}), tmp_path / "run.sqlite"
    with pytest.raises(DwellError, match="more pulses on a cell") as stop:
        dwellctl.run(sensor, replace(SETTINGS, policy="uniform"), run_file=path)
    assert (stop.value.state, stop.value.run_file) == ("failed", path)
    resumed = dwellctl.run(sensor, run_file=path, resume=True)
    for summary in (resumed.summary, dwellctl.replay(path).summary):
        assert (summary.stages[1].pulses, summary.pulses_total) == (BUDGET / 2, BUDGET)
        said = f"reported {BUDGET // 2:,} pulses, though it was asked for {BUDGET // 4:,}"
        assert any(said in each for each in summary.warnings)


@pytest.mark.parametrize("policy", ["olfc", "olfc-swerling", "olfc-search", "alert-confirm"])
@pytest.mark.parametrize(("cap", "floor"), [(None, 0), (4, 0), (12, 1)])
def test_cells_of_chance_0_get_only_the_floor(policy, cap, floor):
    scene = bench.field()[0]
    prior = np.where(np.arange(84) < 30, 0, np.full(scene.shape, 0.01))
    beam = (60, 1) if policy in ("olfc-search", "alert-confirm") else (1, 1)
    description = bench.radar(scene, limits=Limits(beam=beam, cell_pulses_per_run=cap))
    loop, _ = bench.run(scene, description, policy=policy, prior_map=prior, min_pulses=floor)
    assert (loop.pulses()[:, :30] == floor).all()
    assert loop.spent == (loop.budget if cap != 4 else 4 * loop.footprint.blocks * 54 // 84)


def test_a_floor_that_the_stages_have_no_room_for_is_refused_under_a_budget_of_time():
    description = radar(SCAN.shape, pulses_per_stage=40, pulse_rate_hz=1000, beam_move_s=1e-3)
    with pytest.raises(InputError, match="needs 256 pulses, and the sensor's limits allow 200"):
        Loop(description, Settings(seconds=1, min_pulses=4))


@pytest.mark.parametrize(("looks", "warned"), [(20, True), (2000, False)])
def test_a_cap_that_decides_the_result_is_named(looks, warned):
    rng = np.random.default_rng(0)
    stack = FIELD.values * rng.standard_exponential((looks, *FIELD.values.shape), np.float32)
    result = dwellctl.run(LooksRadar(stack, FIELD.template), Settings(policy="auto", pulses=4))
    assert any(f"cap of {looks:,} pulses" in each for each in result.summary.warnings) == warned


def test_a_floor_counts_every_visit_that_a_cap_forces():
    limits = {"cell_pulses_per_stage": 1, "pulse_rate_hz": 1000, "beam_move_s": 4e-3}
    with pytest.raises(InputError, match="time of their beam moves"):
        Loop(radar((128, 16), **limits), Settings(seconds=0.3, min_pulses=4))
    loop, _ = search(SCAN, fire=lambda asked: asked * (np.arange(64) > 0), min_pulses=1)
    assert "128 cells have fewer pulses than --min-pulses 1." in loop.warnings()
