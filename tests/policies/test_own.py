"""Users' own policies: what they see, what becomes of their answers, and when their code loads."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dwellctl
from dwell_api import DwellError, InputError, Limits
from dwell_api.rules import block_peaks
from dwellctl import Client, Result, Settings, StatefulPolicy
from dwellctl.cli.main import main
from dwellctl.engine.loop import Loop
from dwellctl.policies.registry import POLICIES
from sim_radar.cli.main import main as sim_radar
from sim_radar.testing import check_policy
from tests.detectors.points.scans import radar, search, within
from tests.engine.bench import field, run
from tests.runs.parts import BUDGET, Radar

SCAN = within(np.s_[30, 5], 100, (64, 12))
SOURCE = """
import pathlib
import numpy as np
pathlib.Path(__file__).with_suffix(".loaded").touch()

def Even(state):
    share = state.pulses_left / (state.stages - state.stage)
    return np.full(state.pulses.shape, share / state.pulses.size)

def breaks(state):
    return Even(state) if state.stage < 2 else 1 / 0
"""


def even(state):
    share = state.pulses_left / (state.stages - state.stage)
    return np.full(state.pulses.shape, share / state.pulses.size)


class Rotating(StatefulPolicy):
    def start(self):
        self.turn = 0

    def decide(self, state):
        self.turn += 1
        weights = np.roll(np.arange(state.pulses.size) % 7 + 1.0, self.turn)
        return even(state) * (weights / weights.mean()).reshape(state.pulses.shape)


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("MyRules.py").write_text(SOURCE)
    yield tmp_path / "MyRules.py"
    sys.modules.pop("MyRules", None)


def test_a_search_rule_sees_beams_and_gets_the_very_pulses_that_it_asks_for():
    states, wanted = [], np.arange(12) % 4

    def rule(state):
        states.append(state)
        return wanted * (state.stage != 1)

    loop, stages = search(SCAN, policy=rule, stages=3)
    np.testing.assert_array_equal(stages[:, 0], [wanted, 0 * wanted, wanted])
    assert [(each.stage, each.pulses_left) for each in states] == [(0, 96), (1, 78), (2, 78)]
    last = states[-1]
    assert last.means.shape == last.probability.shape == (12, 64)
    assert last.means.argmax() == last.probability.argmax() == 5 * 64 + 30
    np.testing.assert_array_equal(last.pulses, wanted)
    assert not states[0].pulses.any()
    assert not any(array.flags.writeable for array in (last.pulses, last.means, last.probability))
    assert "60 of the budget's 96 pulses were not spent." in loop.warnings()


def test_a_wish_past_the_budget_is_scaled_down():
    _, stages = search(SCAN, policy=lambda _: 1e300 * (1 + 2 * (np.arange(12) % 2)))
    np.testing.assert_array_equal(stages[:, 0], [[4, 12] * 6])


def test_a_radar_that_takes_only_dwell_is_held_to_the_rules_pulses():
    scene, wanted = field()[0], np.arange(60 * 84).reshape(60, 84) % 2
    _, stages = run(scene, policy=lambda _: wanted, send="dwell", stages=2)
    np.testing.assert_array_equal(stages, [wanted, wanted])


@given(st.integers(0, 2**32 - 1))
def test_no_wish_passes_a_limit(seed):
    rng = np.random.default_rng(seed)

    def maybe(value):
        return value if rng.random() < 0.5 else None

    forbidden = np.broadcast_to(np.arange(12) == 3, SCAN.shape)
    limits = {
        "burst": maybe(2),
        "cell_pulses_per_stage": maybe(6),
        "cell_pulses_per_run": maybe(12),
        "pulses_per_stage": maybe(30),
    }
    description = radar(
        SCAN.shape, forbidden=forbidden, pulse_rate_hz=100, beam_move_s=0.015, **limits
    )
    timed, floor = rng.random() < 0.5, int(rng.integers(3))

    def rule(_):
        return rng.exponential(10 ** rng.uniform(-1, 3), 12) * (rng.random(12) < 0.7)

    budget = {"seconds": 0.88, "pulses": None} if timed else {}
    loop, stages = search(SCAN, description, policy=rule, min_pulses=floor, **budget)
    beams = np.array([block_peaks(stage, (64, 1))[0] for stage in stages])
    assert beams.sum() == loop.spent <= 88 - timed * 1.5 * np.count_nonzero(beams)
    assert not beams[:, 3].any() and not (beams % (limits["burst"] or 1)).any()
    assert beams.max() <= (limits["cell_pulses_per_stage"] or 88)
    assert floor <= np.delete(beams.sum(0), 3).min()
    assert beams.sum(0).max() <= (limits["cell_pulses_per_run"] or 88)
    assert beams.sum(1).max() <= (limits["pulses_per_stage"] or 88)


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (np.full((56, 64), np.nan), r"NaN at \[0, 0\]"),
        (np.full((56, 64), np.inf), "inf at"),
        (np.full((56, 64), -1), "the negative count -1"),
        (np.ones(3), r"shape \(3,\): return state.pulses's, \(56, 64\)"),
        (None, "None"),
        ([[1], [1, 2]], "a list of no real numbers"),
    ],
)
def test_a_bad_answer_names_the_policy_and_the_stage_and_fires_nothing(answer, words, tmp_path):
    def faulty(state):
        return answer if state.stage else even(state)

    with pytest.raises(DwellError, match=f"faulty, for stage 2, gave {words}"):
        dwellctl.run(sensor := Radar(), Settings(policy=faulty), run_file=tmp_path / "run")
    assert sensor.fired == [1]
    assert len(Result.load(tmp_path / "run").summary.stages) == 1


def test_a_policy_that_keeps_state_resumes_as_if_unbroken(tmp_path):
    class Tripping(Rotating):
        def decide(self, state):
            return super().decide(state) if state.stage < 3 else {}["key"]

    with pytest.raises(DwellError, match="for stage 4, raised KeyError") as stop:
        dwellctl.run(Radar(), Settings(policy=Tripping), run_file=(path := tmp_path / "run"))
    assert isinstance(stop.value.__cause__, KeyError)
    settings = Settings(policy=Rotating())
    resumed = dwellctl.run(Radar(), settings, run_file=path, resume=True)
    np.testing.assert_array_equal(resumed.pulses, dwellctl.run(Radar(), settings).pulses)
    assert any("Tripping, and went on under" in note for note in resumed.summary.notes)


@pytest.mark.parametrize("mended", ["MyRules.py:Even", "MyRules:Even", "olfc", "olfc-swerling"])
@pytest.mark.slow
def test_a_run_file_loads_no_code_until_the_user_names_it(file, mended, capsys):
    loaded = file.with_suffix(".loaded")
    with (sensor := Radar()).start() as server:
        where = ["--sensor", server.address]
        assert main(["run", *where, "--policy", "MyRules.py:breaks", "--out", "out"]) == 1
        said = capsys.readouterr().err
        assert "for stage 3, raised ZeroDivisionError" in said
        assert "--policy MyRules.py:breaks" in said
        loaded.unlink()
        file.write_text(SOURCE + "# edited")
        assert main(["replay", "out", "--out", "copy"]) == 0
        assert main(["report", "out/run.sqlite", "--out", "page.html"]) == 0
        assert main(["resume", "out", *where]) == 1
        assert "with --policy" in capsys.readouterr().err
        assert (loaded.exists(), sensor.fired) == (False, [1, 2])
        assert main(["resume", "out", *where, "--policy", mended]) == 0
    result = Result.load("out")
    assert (result.summary.policy, result.pulses.sum()) == (mended, BUDGET)
    np.testing.assert_array_equal(result.image, np.load("out/image.npy"))


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("MyRules.py:absent", "AttributeError"),
        ("absent.py:rule", "FileNotFoundError"),
        ("MyRules.py:np", "is no function"),
        ("mine", "name your own as FILE.py:NAME"),
    ],
)
def test_a_name_that_gives_no_policy_is_refused(file, name, words):
    with pytest.raises(InputError, match=words):
        Loop(radar(SCAN.shape), Settings(policy=name))


@pytest.mark.slow
def test_a_server_runs_only_entry_points_and_what_its_operator_names(
    file, start_controller, monkeypatch
):
    (package := file.parent / "mine-1.0.dist-info").mkdir()
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1.0\n")
    (package / "entry_points.txt").write_text("[dwellctl.policies]\nSweep = MyRules:Even\n")
    (other := file.with_name("other.py")).write_text(SOURCE)
    monkeypatch.setenv("PYTHONPATH", str(file.parent), prepend=os.pathsep)
    with Radar(limits=Limits(burst=3)).start() as sensor:
        named = f"{file}:Even"
        server = start_controller("--sensor", f"radar={sensor.address}", "--policy", named)
        with Client(server.address) as client:
            for policy in (named, "SWEEP"):
                run_id = client.start("radar", Settings(policy=policy)).run_id
                assert client.wait(run_id).pulses_total == BUDGET
            client.result(run_id).save("saved")
            assert Result.load("saved").summary.policy == "sweep"
            for policy in (f"{other}:Even", "other:Even", "MyRules:breaks", even):
                with pytest.raises(InputError, match="dwellctl serve --policy"):
                    client.start("radar", Settings(policy=policy))
    assert not other.with_suffix(".loaded").exists()


@pytest.mark.parametrize("study", [["gaussian", "--snr", "10", "--sparsity", "0.1"], ["sar"]])
def test_an_even_rule_gains_nothing_in_a_study(file, study, capsys):
    flags = ["--policy", "MyRules.py:Even", "--trials", "2", "--workers", "1", "--json"]
    assert sim_radar(["study", *study, "--stages", "2", "--pulses", "2", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["gain_db"] == pytest.approx(0, abs=1)


@pytest.mark.parametrize("policy", [*POLICIES, Rotating])
@pytest.mark.slow
def test_the_built_in_policies_pass_the_checks_that_users_get(policy):
    check_policy(policy, search=policy in ("olfc-search", "alert-confirm"), stages=3)


def test_the_checks_name_what_a_policy_does_wrong():
    def by_level(state):
        weights = 1.0 + (state.means.max(axis=1) > 10)
        return even(state) * weights / weights.mean()

    def by_share(state):
        weights = state.means.max(axis=1) if state.stage else np.ones_like(state.pulses)
        with np.errstate(invalid="ignore"):
            return even(state) * weights / weights.mean()

    for rule, words in (
        (by_level, "unit does not matter"),
        (by_share, "after a lost stage.*NaN"),
        (lambda state: even(state) * np.random.default_rng().random(32) * 2, "same pulses"),
        (lambda state: even(state) / 10, "spends the budget"),
    ):
        with pytest.raises(AssertionError, match=words):
            check_policy(rule)
