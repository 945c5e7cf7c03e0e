import json
from dataclasses import replace

import numpy as np
import pytest

from dwell_api.errors import ContractError, InputError
from dwell_api.model import Limits, Priors, Returns
from dwellctl.results.result import Result
from dwellctl.runs.file.run_file import RunFile
from dwellctl.runs.replay import Replay, verify
from dwellctl.runs.session import Session
from dwellctl.runs.summary import RunState, Summary
from sim_radar.sensors.gaussian import GaussianSensor, draw_signal
from tests.runs.parts import BUDGET, SETTINGS, Radar, record, undisturbed


def gaussian():
    priors = Priors(mean=1, variance=1 / 16, noise_variance=0.1, sparsity=0.05)
    return GaussianSensor(draw_signal((500,), priors, np.random.default_rng(0))[0], priors)


def limited():
    return Radar(limits=Limits(cell_pulses_per_run=12, beam=(2, 2)), fire_fraction=0.9)


@pytest.mark.parametrize(
    ("make", "send"),
    [
        (Radar, "pulses"),
        (Radar, "dwell"),
        (limited, "pulses"),
        (limited, "dwell"),
        (gaussian, None),
    ],
)
def test_stopping_at_every_step_changes_neither_image_nor_timings(tmp_path, make, send):
    path, sensor, settings = tmp_path / "run.sqlite", make(), replace(SETTINGS, send=send)
    record(path, settings, sensor, stages=0)
    seen = []
    for _ in range(settings.stages):
        with Session.resume(path) as session:
            session.ask("one")
            decision_s = session.file.sent(session.loop.stage + 1)[1]
        with Session.resume(path) as session:
            assert (session.pending, session.instance) == (True, "one")
            session.tell(sensor.acquire(session.ask("two")), sensor_s=0.25)
        seen.append(session.summary().stages[-1])
        assert (seen[-1].decision_s, seen[-1].sensor_s) == (decision_s, 0.25)
    result = Result.load(path)
    assert result.image.tobytes() == undisturbed(settings, make()).image().tobytes()
    assert result.summary.state is RunState.COMPLETED
    assert result.summary.stages == tuple(seen)
    assert (result.pulses is None) == (result.effort is not None) == (make is gaussian)
    with RunFile.open(path) as file:
        assert verify(file) == []


def top_half(sensor, allocation):
    """The returns of a stage that was aborted half way down the grid."""
    returns = sensor.acquire(allocation)
    whole = {"pulses": allocation.pulses, "effort": allocation.effort} | {
        name: grid for name, grid in vars(returns).items() if isinstance(grid, np.ndarray)
    }
    halves = {name: grid.copy() for name, grid in whole.items() if grid is not None}
    for grid in halves.values():
        grid[len(grid) // 4 * 2 :] = 0
    return replace(returns, **halves)


def capped():
    return Radar(limits=Limits(cell_pulses_per_run=12, beam=(2, 2)))


@pytest.mark.parametrize(
    ("make", "send", "policy"),
    [
        *((Radar, "pulses", policy) for policy in ("olfc", "uniform", "ds", "olfc-swerling")),
        *((make, "dwell", "olfc") for make in (Radar, capped, gaussian)),
        (capped, "pulses", "olfc"),
    ],
)
def test_the_rest_of_an_aborted_last_stage_is_fired_on_resume(tmp_path, make, send, policy):
    path, sensor = tmp_path / "run.sqlite", make()
    settings = replace(SETTINGS, send=send, policy=policy)
    record(path, settings, sensor, stages=3)
    with Session.resume(path) as session:
        session.record(top_half(sensor, session.ask()), aborted=True)
    assert session.summary().pulses_total < session.loop.budget
    with Session.resume(path) as session:
        session.tell(sensor.acquire(session.ask()))
    summary = Result.load(path).summary
    assert (summary.state, summary.stages_planned, len(summary.stages)) == ("completed", 5, 5)
    assert summary.pulses_total == pytest.approx(summary.budget, rel=1e-6)
    np.testing.assert_allclose(session.loop.effort(), undisturbed(settings, make()).effort(), 1e-4)
    with RunFile.open(path) as file:
        assert verify(file) == []


def test_bad_returns_change_nothing(tmp_path):
    radar = Radar()
    with Session.create(tmp_path / "run.sqlite", radar.description, SETTINGS) as session:
        with pytest.raises(InputError, match="ask for one first"):
            session.tell(Returns())
        returns = radar.acquire(session.ask())
        with pytest.raises(ContractError, match="not finite"):
            session.tell(Returns(means=returns.means * np.nan))
        assert (session.file.pending(), session.summary().stages) == (1, ())
        session.tell(returns)
        assert (session.file.pending(), len(session.file.stages())) == (None, 1)


def test_a_final_state_is_final(tmp_path):
    done = record(path := tmp_path / "run.sqlite").summary()
    with RunFile.open(path, drive=True) as file:
        file.set_state(RunState.CANCELLED)
    with Session.resume(path) as session:
        session.set_state(RunState.PAUSED)
    assert session.summary() == Result.load(path).summary == done


def test_a_cancel_that_is_not_recorded_is_not_claimed(tmp_path):
    path = tmp_path / "run.sqlite"
    with Session.create(path, Radar().description, SETTINGS) as session:
        session.file._database.execute("PRAGMA query_only = ON")
        session.set_state(RunState.CANCELLED)
    assert session.state is Result.load(path).summary.state is RunState.INTERRUPTED
    assert "not cancelled" in session.summary().message


def test_a_refused_request_leaves_no_file(tmp_path):
    with pytest.raises(InputError):
        record(tmp_path / "out" / "run.sqlite", replace(SETTINGS, pulses=1e-9))
    assert list(tmp_path.iterdir()) == []


def test_a_run_file_is_not_replaced_unasked(tmp_path):
    first = record(tmp_path / "run.sqlite")
    with pytest.raises(InputError, match="earlier run"):
        record(tmp_path / "run.sqlite")
    assert Result.load(tmp_path / "run.sqlite").summary == first.summary()


def test_replay_gives_the_image_after_each_stage(tmp_path):
    record(tmp_path / "whole")
    with RunFile.open(tmp_path / "whole") as file:
        replay = Replay(file)
        images = [replay.loop.image() for _ in replay]
    for stages, image in enumerate(images, 1):
        assert np.array_equal(image, record(tmp_path / str(stages), stages=stages).loop.image())
    assert len(images) == 4


def test_a_summary_survives_json_and_ignores_later_keys(tmp_path):
    summary = record(tmp_path / "run.sqlite").summary()
    values = json.loads(json.dumps(summary.to_json(), allow_nan=False))
    assert values["pulses_total"] == BUDGET
    assert isinstance(values["pulses_total"], int)
    values["stages"][0]["later"] = values["later"] = 1
    assert Summary.from_json(values) == summary
