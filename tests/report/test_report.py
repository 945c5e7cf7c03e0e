import re

import numpy as np
import pytest

from dwell_api.model import Limits
from dwellctl.cli.main import main
from dwellctl.report import write, write_report
from dwellctl.report.truth import Truth, UniformBaseline
from dwellctl.results.result import Result
from sim_radar.scenes.tank_field import tank_field
from sim_radar.sensors.radar import SimulatedRadar
from tests.report.recordings import (
    FIELD,
    PRIORS,
    Scanner,
    gaussian_sensor,
    page_data,
    read,
    record_run,
    unpack,
)


@pytest.fixture
def report(tmp_path):
    def make(sensor=None, truth=None, **settings):
        run_file = record_run(tmp_path / "run.sqlite", sensor, **settings)
        write_report(run_file, tmp_path / "report.html", truth)
        return tmp_path / "report.html", Result.load(run_file)

    return make


def figure(page, name):
    return re.search(f"<dt>{name}</dt><dd>([^<]*)", read(page))[1]


@pytest.mark.parametrize("send", ["dwell", "pulses"])
def test_the_pictures_are_the_runs(report, send):
    values = FIELD.values.copy()
    values[:10, :20] = np.nan
    page, result = report(SimulatedRadar(values, FIELD.template), send=send, pulses=1)
    frames = page_data(page)["runs"][0]["frames"]
    stages = [unpack(frame["pulses"])[0] for frame in frames]
    assert [grid.sum() for grid in stages] == [stage.pulses for stage in result.summary.stages]
    assert np.array_equal(unpack(frames[1]["total"])[0], stages[0] + stages[1])
    last = {name: unpack(frames[-1][name])[0] for name in ("image", "filled", "probability")}
    np.testing.assert_allclose(last["image"], result.image, rtol=0.005, atol=0.05)
    np.testing.assert_allclose(last["probability"], result.probability, atol=0.003)
    assert np.array_equal(last["filled"], (result.pulses == 0) & np.isfinite(values))
    assert figure(page, "Detections") == str(len(result.detections))
    assert "Gain on targets" not in read(page)


@pytest.mark.parametrize("policy", ["auto", "uniform", "alert-confirm"])
def test_a_search_radars_targets_are_listed_with_no_word_of_imaging(report, policy):
    radar = Scanner(saturation=400)
    page, result = report(radar, Truth.of(radar.power, None), policy=policy, pulses=32)
    table = read(page).partition("<h2>Detections")[2].partition("</table>")[0]
    headings, cells = re.findall("<th>(.*?)</th>", table)[1:], re.findall("<td>(.*?)</td>", table)
    columns = {heading: cells[i :: len(headings)] for i, heading in enumerate(headings)}
    assert sorted(map(float, columns["range (km)"])) == pytest.approx([7, 16, 31], abs=0.1)
    assert sorted(map(float, columns["azimuth (deg)"])) == pytest.approx([-32.5, -2.5, 30], abs=1)
    assert columns["SNR"] == [f"{found.snr_db:.1f} dB" for found in result.detections]
    assert [cell == "yes" for cell in columns["Clipped"]] == [d.clipped for d in result.detections]
    assert "yes" in columns["Clipped"]
    assert figure(page, "Error bars") == (
        "trusted" if result.summary.errors_trusted else "not trusted"
    )
    assert ("auto chose olfc-search" in read(page).partition('"Notes"')[2]) == (policy == "auto")
    assert not re.search(
        "template|gain on|uniform \\(",
        read(page).partition("<script")[0].partition("<body")[2],
        re.I,
    )


def test_the_gain_is_the_score(report):
    page, result = report(truth=Truth.of(FIELD.values, FIELD.targets), pulses=2)
    truth, errors = FIELD.values[FIELD.targets], (result.image - FIELD.values)[FIELD.targets]
    gain = 10 * np.log10(np.sum(truth**2 / 2) / np.sum(errors**2))
    assert float(figure(page, "Gain on targets").removesuffix(" dB")) == pytest.approx(
        gain, abs=0.06
    )


@pytest.mark.parametrize("priors", [None, PRIORS])
def test_the_simulated_uniform_run_scores_no_gain(priors):
    rng = np.random.default_rng(0)
    values = rng.uniform(0.5, 1.5, (300, 300))
    uniform = UniformBaseline(1.5, priors)
    score = uniform.score(uniform.simulate(values, rng), Truth.of(values, values > 0))
    assert score.gain_db == pytest.approx(0, abs=0.15)


@pytest.mark.parametrize("kind", ["beam", "gaussian"])
def test_a_uniform_run_scores_no_gain(report, kind):
    sensor, values = SimulatedRadar(FIELD.values, limits=Limits(beam=(2, 2))), FIELD.values
    targets = values > 0
    if kind == "gaussian":
        sensor, values, targets = gaussian_sensor((50_000,))
    page, _ = report(sensor, Truth.of(values, targets), policy="uniform", stages=1, pulses=2)
    assert abs(float(figure(page, "Gain on targets").removesuffix(" dB"))) < 0.7


def test_a_stopped_run_says_so_and_names_its_lost_stage(report):
    page, result = report(stop_after=3, lose=[2], send="pulses")
    frames = page_data(page)["runs"][0]["frames"]
    assert "is interrupted after 3 of 5 stages" in read(page)
    assert "Stage 2 was lost" in read(page)
    assert unpack(frames[1]["pulses"])[0].sum() == result.summary.pulses_lost
    assert frames[1]["total"] == frames[0]["total"]


@pytest.mark.slow
def test_many_stages_of_a_large_grid_stay_within_the_size(report, monkeypatch):
    monkeypatch.setattr(write, "MAX_BYTES", 1_200_000)
    field = tank_field(shape=(300, 400), count=3)
    sensor, truth = SimulatedRadar(field.values, field.template), Truth.of(field.values, None)
    page, _ = report(sensor, truth, stages=64)
    data = page_data(page)
    frames = data["runs"][0]["frames"]
    assert page.stat().st_size < 1_200_000
    assert len(frames) == 64
    assert frames[0]["image"]["step"] > frames[-1]["image"]["step"] > 1
    assert {each["image"]["step"] for each in data["references"]} == {frames[-1]["image"]["step"]}


def test_the_command_makes_the_same_report_again(report, tmp_path, capsys):
    page, _ = report(stages=2)
    first = page.read_bytes()
    page.unlink()
    assert main(["report", str(tmp_path / "run.sqlite")]) == 0
    assert capsys.readouterr().out == f"{page}\n"
    assert page.read_bytes() == first


def test_the_command_compares_runs_against_a_true_scene(tmp_path):
    runs = [str(record_run(tmp_path / f"{seed}.sqlite", stages=2, seed=seed)) for seed in (0, 1)]
    np.save(tmp_path / "scene.npy", FIELD.values)
    out = tmp_path / "new" / "both.html"
    assert main(["report", *runs, "--scene", str(tmp_path / "scene.npy"), "--out", str(out)]) == 0
    assert [run["label"] for run in page_data(out)["runs"]] == [
        "olfc, 2-stage",
        "olfc, 2-stage (2)",
    ]
    assert "No target mask was given" in read(out)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["missing.sqlite"], "missing.sqlite"),
        (["small.npy"], "run file"),
        (["run.sqlite", "--scene", "small.npy"], "the true scene is 8 x 9"),
        (["run.sqlite", "--targets", "small.npy"], "add --scene"),
        (["run.sqlite", "--out", "run.sqlite"], "ends in .html"),
        (["run.sqlite", "line.sqlite"], "compare runs of one scene"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    record_run(tmp_path / "run.sqlite", stages=1)
    record_run(tmp_path / "line.sqlite", gaussian_sensor((50,))[0], stages=1)
    np.save("small.npy", np.ones((8, 9)))
    before = (tmp_path / "run.sqlite").read_bytes()
    assert main(["report", *words]) == (2 if words[1:2] in (["--targets"], ["--out"]) else 1)
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not list(tmp_path.glob("*.html"))
    assert (tmp_path / "run.sqlite").read_bytes() == before


def test_without_a_mask_the_brightest_patches_are_the_tanks():
    field = tank_field()
    guess = Truth.of(field.values, None).targets
    assert (guess & field.targets).sum() > 0.9 * guess.sum() > 0.3 * field.targets.sum()
    assert not Truth.of(np.full((40, 50), 3.0), None).targets.any()


@pytest.mark.parametrize("scale", ["db", "amplitude", None])
def test_a_scene_on_the_wrong_scale_gives_no_gain_in_silence(tmp_path, capsys, caplog, scale):
    power = 100 * FIELD.values / FIELD.values.min()
    run_file = record_run(tmp_path / "run.sqlite", SimulatedRadar(power, FIELD.template), stages=2)
    stored = {"db": 10 * np.log10(power), "amplitude": np.sqrt(power), None: 7 * power}[scale]
    np.save(tmp_path / "scene.npy", stored)
    words = ["report", str(run_file), "--scene", str(tmp_path / "scene.npy")]
    if scale:
        assert main(words) == 1
        assert f"give --scale {scale}" in capsys.readouterr().err
    assert main([*words, *(["--scale", scale] if scale else [])]) == 0
    doubted = "may mean nothing" in read(tmp_path / "report.html")
    assert doubted == ("may mean nothing" in caplog.text) == (scale is None)
