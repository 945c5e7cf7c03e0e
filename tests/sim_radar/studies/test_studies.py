"""The Gaussian and SAR studies, against theory and the reference gains."""

import json

import numpy as np
import pytest
from imagecodecs import png_decode, png_encode
from scipy import stats

from dwellctl.model.objective import Model, Objective
from dwellctl.schedules.forecast import limit_db
from dwellctl.settings import Settings
from scripts.check_gaussian import read_reference
from sim_radar.cli.main import main
from sim_radar.scenes.tank_field import tank_field
from sim_radar.studies.gains import Gain, paired_gain
from sim_radar.studies.gaussian import GaussianStudy, draw_noise
from sim_radar.studies.sar import SarStudy


def study(capsys, words):
    assert main(["study", *words.split(), "--workers", "1", "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.fixture
def field_files(tmp_path):
    field = tank_field(seed=0, shape=(96, 128), count=2)
    values = field.values.copy()
    values[:4] = np.nan
    for name, array in (
        ("scene", values),
        ("template", field.template),
        ("targets", field.targets),
    ):
        np.save(tmp_path / f"{name}.npy", array)
    words = " ".join(f"--{name} {tmp_path / name}.npy" for name in ("scene", "template", "targets"))
    return values, field.targets, words


def test_the_noise_is_normal_and_independent():
    noise = draw_noise(np.random.default_rng(0), 2, 200_000, 3.0) / 3
    assert stats.kstest(noise.ravel(), "norm").pvalue > 0.01
    assert np.mean(np.abs(noise) > 3) == pytest.approx(2 * stats.norm.sf(3), rel=0.1)
    halves = noise.reshape(4, -1)
    assert np.abs(np.corrcoef(np.vstack((halves, halves**2))) - np.eye(8)).max() < 0.02


def test_the_standard_error_matches_the_scatter_of_gains():
    rng = np.random.default_rng(0)
    shared = rng.gamma(4, size=(500, 200))
    gains = [
        paired_gain(row * rng.gamma(9, size=200), row * rng.gamma(3, size=200)) for row in shared
    ]
    scatter = np.std([gain.db for gain in gains])
    assert np.mean([gain.se_db for gain in gains]) == pytest.approx(scatter, rel=0.1)


def test_a_policy_sees_the_same_numbers_whatever_runs_beside_it():
    one, other = Settings(pulses=1, stages=3), Settings(policy="ds", pulses=1, stages=7)
    alone, beside = (
        GaussianStudy(model=Model.at(0.05, 10), runs=runs, cells=501).run_trials(2, 5)
        for runs in ((one,), (other, one))
    )
    np.testing.assert_array_equal(alone[:, 0], beside[:, 1])


def test_uniform_gains_nothing_and_the_oracle_gains_what_theory_says(capsys):
    result = study(
        capsys, "gaussian --p0 0.1 --snr 10 --stages 1 --policy oracle,uniform --trials 99"
    )
    assert result["gain_db"] == pytest.approx(
        10 * np.log10(11.6 / 2.6), abs=3 * result["gain_se_db"]
    )
    assert result["policies"][1]["gain_db"] == pytest.approx(0, abs=1e-4)


def test_a_study_with_no_target_says_so(capsys):
    result = study(capsys, "gaussian --p0 1e-7 --cells 10 --trials 3")
    assert result["gain_db"] is None
    assert any("No target" in note for note in result["notes"])


def test_the_limit_matches_the_reference(test_data):
    for row in read_reference(test_data / "reference/gaussian.csv")[::4]:
        limit = limit_db(Objective(), Model.at(row.p0, row.snr_db), int(row.stages))
        assert limit == pytest.approx(row.limit_db, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("index", "trials"), [(0, 60), (10, 60), (19, 60), (21, 200), (32, 200)])
def test_the_gains_match_the_reference(test_data, index, trials):
    row = read_reference(test_data / "reference/gaussian.csv")[index]
    results = row.study().run_trials(0, trials)
    olfc, ds, optimal = (row.study().gain(results, run) for run in range(3))
    assert row.failures(olfc, ds, optimal) == []
    assert row.failures(Gain(olfc.db - 0.6, olfc.se_db), ds, optimal) == ["olfc is low"]


@pytest.mark.parametrize("send", ["dwell", "pulses"])
def test_a_sar_study_ranks_the_policies_and_shows_the_cost(capsys, field_files, send):
    values, targets, words = field_files
    policies = "--policy uniform,ds,olfc,oracle --pulses 2 --sparsity 0.005 --trials 10"
    uniform, ds, olfc, oracle = study(capsys, f"sar {words} {policies} --send {send}")["policies"]
    assert uniform["gain_db"] == pytest.approx(0, abs=4 * uniform["gain_se_db"])
    assert uniform["background_db"] == pytest.approx(0, abs=0.2)
    assert uniform["gain_db"] < ds["gain_db"] < olfc["gain_db"] < oracle["gain_db"]
    assert olfc["worst_target_db"] < olfc["gain_db"]
    assert olfc["background_db"] < 0 == uniform["unobserved_fraction"] < olfc["unobserved_fraction"]
    x = values[targets].astype(float)
    theory = 10 * np.log10(np.isfinite(values).sum() * (x**2).sum() / x.sum() ** 2)
    assert oracle["gain_db"] == pytest.approx(theory, abs=4 * oracle["gain_se_db"])


def test_lists_of_pulses_and_stages_give_a_table_and_a_plot(capsys, field_files, tmp_path):
    words = f"sar {field_files[2]} --policy olfc-swerling,uniform --trials 4"
    result = study(capsys, f"{words} --pulses 1,16 --stages 2,4")
    rows = {(row["policy"], row["pulses"], row["stages"]): row for row in result["policies"]}
    assert len(rows) == 8
    alone = study(capsys, f"{words} --pulses 16 --stages 2")
    assert rows["olfc-swerling", 16, 2] == alone["policies"][0]
    for even in result["even_despeckled"]:
        ours, raw = (rows[name, even["pulses"], 4] for name in ("olfc-swerling", "uniform"))
        assert raw["relative_error"] == pytest.approx(even["pulses"] ** -0.5, rel=0.1)
        assert ours["relative_error"] < even["relative_error"] < raw["relative_error"]
        assert ours["over_even_despeckled_db"] == ours["gain_db"] - even["gain_db"]

    plot = tmp_path / "plots" / "pulses.png"
    assert main(["study", *f"{words} --pulses 16,1 --workers 1 --plot {plot}".split()]) == 0
    assert ["even", "pulses", "100.0%", "25.0%"] in map(
        str.split, capsys.readouterr().out.split("\n")
    )
    assert png_decode(plot.read_bytes()).std() > 10


def test_a_study_scores_against_the_scene_as_the_radar_sees_it(capsys, field_files):
    words = f"sar {field_files[2]} --policy uniform,oracle --falloff-db 10 --fixed-speckle"
    uniform, oracle = study(capsys, f"{words} --noise-floor-db 0")["policies"]
    assert uniform["background_db"] == pytest.approx(0, abs=0.3)
    assert oracle["under_oracle_db"] == pytest.approx(0, abs=0.7)


def oracle_pulses(values, targets, budget):
    run = Settings(policy="oracle", pulses=budget / np.isfinite(values).sum())
    study = SarStudy(scene=values, template=None, targets=targets, runs=(run,), seed=0)
    return study.run_to_end(run, 0).pulses()


def test_the_oracles_pulses_follow_the_return_on_the_targets(field_files):
    values, targets, _ = field_files
    pulses = oracle_pulses(values, targets, 12345)
    assert pulses.sum() == pulses[targets].sum() == 12345
    assert np.abs(pulses[targets] - 12345 * values[targets] / values[targets].sum()).max() <= 1


def test_the_oracle_measures_a_target_cell_of_value_zero():
    values = np.array([[0.0, 3, 6, 5]])
    assert oracle_pulses(values, np.array([[True, True, True, False]]), 100).tolist() == [
        [1, 33, 66, 0]
    ]


@pytest.fixture
def folders(tmp_path):
    """Three scenes, in each of the two layouts."""
    indexed, nested = tmp_path / "indexed", tmp_path / "nested"
    indexed.mkdir()
    for seed, name in enumerate("abc"):
        field = tank_field(seed, shape=(96, 128), count=2)
        (nested / name).mkdir(parents=True)
        np.save(nested / name / "scene.npy", field.values)
        np.save(nested / name / "targets.npy", field.targets)
        np.save(indexed / f"{name}.npy", field.values)
        (indexed / f"{name}.png").write_bytes(png_encode(field.targets * np.uint8(255)))
    (indexed / "index.csv").write_text("scene,target_size\na,18\nb,18x18\nc,18\n", "utf-8")
    return indexed, nested


def test_a_folder_gives_each_scenes_figures_and_their_summary(capsys, folders):
    indexed, nested = folders
    words = "--policy olfc-swerling,oracle --trials 3 --detections"
    result = study(capsys, f"sar {indexed} {words}")
    alone = study(
        capsys, f"sar {indexed}/b.npy --targets {indexed}/b.png --target-size 18x18 {words}"
    )
    assert result["scenes"][1]["gain_db"] == alone["gain_db"]
    assert result["scenes"] == study(capsys, f"sar {nested} --target-size 18x18 {words}")["scenes"]
    distances = [scene["under_oracle_db"] for scene in result["scenes"]]
    assert result["under_oracle_db"] == pytest.approx(np.mean(distances))
    assert np.median(distances) < result["under_oracle_ninth_decile_db"] < max(distances)
    assert result["policies"][1]["under_oracle_db"] == pytest.approx(0, abs=0.3)
    assert result["listed_fraction"] == 1
    for half, names in (("odd", "ac"), ("even", "b")):
        picked = study(capsys, f"sar --scene {indexed} --half {half} {words}")["scenes"]
        assert picked == [scene for scene in result["scenes"] if scene["scene"] in names]


def test_a_flawed_folder_is_named(capsys, folders, tmp_path):
    indexed, nested = folders
    (indexed / "b.png").unlink()
    (nested / "c/targets.npy").unlink()
    for folder, cause in ((indexed, "b.png"), (nested, "no mask"), (tmp_path, "no scenes")):
        assert main(["study", "sar", str(folder)]) == 1
        assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("gaussian --policy best", 2, "choose one of olfc"),
        ("gaussian --policy olfc-swerling", 1, "is for a radar"),
        ("gaussian --loss power:-2", 2, "not convex"),
        ("gaussian --loss db", 1, "olfc-swerling"),
        ("gaussian --nu 0.2", 2, "from 0.5 to 1"),
        ("gaussian --cells 100000000", 1, "would not fit in memory"),
        ("sar --scene scene.png", 2, "add --targets"),
        ("sar --targets mask.png", 2, "add --scene"),
        ("sar --pulses 1,x", 2, "commas"),
        ("sar --pulses 1,0", 2, "above 0"),
        ("sar --plot errors.txt", 2, ".png"),
        ("sar --half odd", 2, "folder"),
        ("paper --figures all", 2, "choose from snr"),
    ],
)
def test_a_mistake_is_one_line(capsys, words, status, cause):
    assert main(["study", *words.split()]) == status
    output = capsys.readouterr()
    assert output.out == ""
    assert cause in output.err
    assert output.err.count("\n") == 1
