"""A run file of any released format must work for good. Never write those in format_*/ again.

Each is a run on a generated scene. Stages 1 and 3 were answered, stage 2 was lost, and stage 4 is
pending. Format 1 is a dwell run with limits, no-data and a sensor that under-fires. Format 2 is a
beam radar under `auto`, with axes, bursts and scatter. Format 3 follows an earlier run of a user's
own policy, and its sensor fired more than was asked in the stage that was lost.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from dwell_api.rules import count_pulses
from dwellctl.results.result import Result
from dwellctl.runs.file.run_file import RunFile
from sim_radar.sensors.radar import SimulatedRadar
from tests.runs.parts import runner_for

EVERY_FORMAT = pytest.mark.parametrize("kept", ["format_1", "format_2", "format_3"], indirect=True)


@pytest.fixture
def kept(request):
    return Path(__file__).parent / request.param


@pytest.fixture
def path(kept, tmp_path):
    return Path(shutil.copy(kept / "run.sqlite", tmp_path))


@pytest.mark.parametrize("kept", ["format_3"], indirect=True)
def test_format_3_opens_whole(kept, path):
    with RunFile.open(path) as file:
        summary, description, settings = file.summary(), file.description(), file.settings()
        assert (file.pending(), file.follows(), file.order(6).total) == (4, True, 24)
        assert file.returns(2).pulses.max() == 4
    assert json.loads((kept / "summary.json").read_bytes()).items() <= summary.to_json().items()
    assert (settings.policy, settings.keep_sidelobes) == ("__main__:sweep", True)
    assert (description.axes[1].kind, description.sidelobe_db) == ("azimuth", 13)


@pytest.mark.parametrize("kept", ["format_2"], indirect=True)
def test_format_2_opens_whole(kept, path):
    with RunFile.open(path) as file:
        summary, description, settings = file.summary(), file.description(), file.settings()
        first = file.returns(1)
        assert (file.pending(), file.sent(4)[0], file.returns(2)) == (4, "b", None)
    assert json.loads((kept / "summary.json").read_bytes()).items() <= summary.to_json().items()
    assert (settings.policy, summary.policy, settings.false_alarm) == ("auto", "olfc-search", 1e-5)
    assert [(axis.name, axis.unit, axis.values[1]) for axis in description.axes] == [
        *(("range", "m", 165), ("azimuth", "deg", -18))
    ]
    limits = description.limits
    assert (limits.burst, limits.beam_move_s, limits.saturation) == (2, 2e-4, 1e5)
    assert first.deviations.min() > 0 > first.correlations.min() >= -1


@pytest.mark.parametrize("kept", ["format_1"], indirect=True)
def test_format_1_opens_whole(kept, path):
    with RunFile.open(path) as file:
        summary, description, settings = file.summary(), file.description(), file.settings()
        allocations = [file.allocation(stage) for stage in (1, 2, 3, 4)]
        returns = [file.returns(stage) for stage in (1, 2, 3, 4)]
        assert (file.pending(), file.sent(4)[0]) == (4, "b")
    assert json.loads((kept / "summary.json").read_text()).items() <= summary.to_json().items()
    assert (description.shape, description.template.shape) == ((24, 32), (3, 4))
    assert (description.no_data.sum(), description.limits.forbidden.sum()) == (5, 8)
    assert (description.limits.cell_pulses_per_run, description.limits.pulse_rate_hz) == (400, 1e6)
    assert description.georeference.tiepoints == (0, 0, 0, 5e5, 4e6, 0)
    assert (settings.seed, settings.min_pulses, settings.prior_map.shape) == (11, 1, (24, 32))
    assert [each.total for each in allocations[:3]] == [stage.asked for stage in summary.stages]
    assert [each is None for each in returns] == [False, True, False, True]
    assert returns[0].pulses.sum() == summary.stages[0].pulses < summary.stages[0].asked
    assert returns[0].priors.noise_variance > 0


@EVERY_FORMAT
def test_it_replays_to_its_recorded_image(kept, path):
    result = Result.load(path)
    with np.load(kept / "recorded.npz") as recorded:
        image, pulses = recorded["image"], recorded["pulses"]
    np.testing.assert_array_equal(result.pulses, pulses)
    np.testing.assert_array_equal(result.image[pulses > 0], image[pulses > 0])
    # Filling may round otherwise on another kind of processor.
    np.testing.assert_allclose(result.image, image, rtol=1e-5)


@EVERY_FORMAT
def test_it_resumes(path):
    before = Result.load(path)
    with RunFile.open(path) as file:
        old = file.description()
    radar = SimulatedRadar(
        before.image, old.template, limits=old.limits, georeference=old.georeference, axes=old.axes
    )
    with radar.start() as server:
        summary = runner_for(path, server.address).run()
    assert (summary.state, summary.pulses_total) == ("completed", summary.budget)
    assert summary.stages[:3] == before.summary.stages
    assert [stage.lost for stage in summary.stages[3:]] == [True, False, False]
    kept_pulses = count_pulses(Result.load(path).pulses, old.limits.beam)
    assert kept_pulses == summary.budget - summary.pulses_lost
