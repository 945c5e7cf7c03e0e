import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import psutil
import pytest

from dwell_api.errors import InputError
from dwellctl.results.result import Result
from sim_radar.cli.main import main
from sim_radar.demo import folder
from sim_radar.scenes.tank_field import tank_field
from tests.report.recordings import FIELD, page_data

SCRIPT = Path(__file__).parents[3] / "scripts" / "sar_tank_demo.py"


@pytest.fixture
def start(tmp_path):
    """Starts the demo in tmp_path, as a terminal would, and waits until a run has begun."""
    (tmp_path / "scratch").mkdir()
    started = []

    def start(*words, program=("-m", "sim_radar", "demo")):
        demo = subprocess.Popen(
            [sys.executable, *program, *words],
            cwd=tmp_path,
            env=os.environ | {"TMPDIR": str(tmp_path / "scratch")},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
            # A shell makes its background jobs, which a test run may be, ignore Ctrl-C.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        started.append(demo)
        while not list((tmp_path / "scratch").glob("*/data/**/*.sqlite")):
            assert demo.poll() is None, demo.stderr.read()
            time.sleep(0.01)
        children = psutil.Process(demo.pid).children(recursive=True)
        assert sum("serve" in child.cmdline() for child in children) == 2
        return demo, children

    yield start
    for demo in started:
        with demo:
            demo.kill()


def finish(demo, children):
    """What the demo still prints, once it and all that it started have ended."""
    errors, output = demo.stderr.read(), demo.stdout.read()
    demo.wait()
    alive = psutil.wait_procs(children, timeout=10)[1]
    # An orphan stays a zombie where process 1 reaps nothing, as in many containers.
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in alive)
    assert "Traceback" not in errors
    return output, errors


@pytest.mark.slow
def test_the_built_in_demo_measures_and_draws_every_policy(start, tmp_path):
    demo, children = start("--json")
    output, errors = finish(demo, children)
    assert demo.returncode == 0, errors
    figures, out = json.loads(output), tmp_path / "demo-out"
    runs = {(run["policy"], run["stages"]): run for run in figures["runs"]}
    gains = {key: run["gain_db"] for key, run in runs.items()}
    adaptive = [gains["olfc", 2], gains["olfc", 5], gains["olfc-swerling", 5]]
    assert abs(gains["uniform", 1]) < 0.6
    assert 1 < gains["ds", 5] < 10 < min(adaptive) <= max(adaptive) < gains["oracle", 1]
    assert "warning" not in errors

    even, ours = figures["despeckled"]
    assert 3 < even["gain_db"] < gains["olfc-swerling", 5] < ours["gain_db"] + 0.1
    assert ours["background_db"] > runs["olfc-swerling", 5]["background_db"] + 2

    field, result = tank_field(), Result.load(out / "olfc-5" / "run.sqlite")
    assert result.pulses.sum() == figures["pulses_total"] == 2 * 450 * 570
    assert runs["olfc", 5]["unobserved_fraction"] == pytest.approx(np.mean(result.pulses == 0))
    for name, cells in (("gain_db", field.targets), ("background_db", ~field.targets)):
        truth = field.values[cells].astype(float)
        ratio = np.sum(truth**2 / 2) / np.sum((result.image[cells] - truth) ** 2)
        assert runs["olfc", 5][name] == pytest.approx(10 * np.log10(ratio))

    assert np.array_equal(np.load(out / "truth/scene.npy"), field.values)
    assert np.array_equal(np.load(out / "truth/targets.npy"), field.targets)
    assert json.loads((out / "demo.json").read_text()) == figures
    assert iio.imread(tmp_path / figures["figure"]).std() > 50
    report = tmp_path / figures["report"]
    assert report.stat().st_size < 15_000_000
    frames = [frame for run in page_data(report)["runs"] for frame in run["frames"]]
    assert [frame["image"]["step"] for frame in frames] == [1] * 18
    for row in (*figures["despeckled"], runs["oracle", 1]):
        assert f'"row">{row["label"]}<' in report.read_text(encoding="utf-8")
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.slow
def test_the_script_takes_a_scene_alone_and_replaces_only_its_own_files(start, tmp_path):
    values = FIELD.values.copy()
    values[:6] = np.nan
    np.save(tmp_path / "$odd_name$.npy", values)
    earlier, out = tmp_path / "earlier", tmp_path / "out"
    earlier.mkdir()
    (earlier / "report.html").write_text("an earlier demo's")
    folder.publish(earlier, out, ["report.html"])
    (out / "notes.txt").write_text("mine")

    demo, children = start("--scene", "$odd_name$.npy", "--out", "out", program=[SCRIPT])
    output, errors = finish(demo, children)
    assert demo.returncode == 0, errors
    row = next(line for line in output.splitlines() if "(olfc)  " in line)
    assert float(row.split()[5]) > 8
    assert len((errors + output).splitlines()) <= 25
    assert "No target mask" in " ".join(output.split())
    assert len(page_data(out / "report.html")["runs"]) == 5
    assert (out / "notes.txt").read_text() == "mine"


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_process_outlives_the_demo(start, tmp_path, ending):
    demo, children = start()
    os.killpg(demo.pid, ending)
    finish(demo, children)
    assert demo.returncode == (-ending if ending == signal.SIGKILL else 130)
    assert not (tmp_path / "demo-out").exists()
    assert ending == signal.SIGKILL or not list((tmp_path / "scratch").iterdir())


def test_a_file_that_the_user_changed_is_kept(tmp_path):
    source, out = tmp_path / "source", tmp_path / "out"
    source.mkdir()
    for text in ("first", "second"):
        (source / "demo.png").write_text(text)
        folder.publish(source, out, ["demo.png"])
        assert (out / "demo.png").read_text() == text
    (out / "demo.png").write_text("annotated")
    with pytest.raises(InputError, match="not as the demo wrote it"):
        folder.publish(source, out, ["demo.png"])
    assert (out / "demo.png").read_text() == "annotated"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--scene", "missing.png"], "missing.png"),
        (["--scene", "small.npy", "--template", "scene.npy"], "larger than"),
        (["--scene", "scene.npy", "--targets", "small.npy"], "small.npy"),
        (["--scene", "small.npy", "--target-size", "20x20"], "larger than"),
        (["--template", "small.npy"], "add --scene"),
        (["--pulses", "0"], "above 0"),
        (["--out", "scene.npy"], "another --out"),
        (["--out", "."], "report.html is not as the demo wrote it"),
    ],
)
def test_a_mistake_is_one_line_before_anything_starts(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    np.save("scene.npy", FIELD.values)
    np.save("small.npy", np.ones((8, 9)))
    Path("report.html").write_text("a real run's")
    assert main(["demo", *words]) == (2 if cause in ("add --scene", "above 0") else 1)
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert Path("report.html").read_text() == "a real run's"


@pytest.mark.slow
def test_the_search_demo_lists_a_scenarios_targets(start, tmp_path):
    (tmp_path / "mine.toml").write_text(
        "target = [{snr_db = 20}, {snr_db = 30}]\n[scan]\nrange_bins = 48\nbeams = 24\n"
    )
    demo, _ = start("--search", "mine.toml", "--json")
    output, errors = demo.communicate()
    assert demo.returncode == 0, errors
    figures = json.loads(output)
    assert [(run["listed"], run["false"]) for run in figures["runs"]] == [(2, 0)] * 3
    assert iio.imread(tmp_path / figures["figure"]).shape[:2] == (760, 1300)
    report = (tmp_path / figures["report"]).read_text(encoding="utf-8")
    assert "olfc-search" in report
    assert report.count("<td>2 of 2</td>") == 3
    assert "<th>Listed at 4 dB in 60 scans</th>" in report
    assert "scene chosen" not in report
    assert len(Result.load(tmp_path / "demo-out/olfc-search/run.sqlite").detections) == 2


@pytest.mark.slow
def test_the_track_demo_pools_watches_and_its_report_ends_with_tracks_held(tmp_path, capsys):
    assert main(["demo", "--track", "--out", str(tmp_path)]) == 0
    output, errors = capsys.readouterr()
    lines = (errors + output).splitlines()
    assert len(lines) <= 25 and "pools 8 watches" in output
    assert json.loads((tmp_path / "demo.json").read_text())["watches"] == 8
    held = {
        each["id"] for each in page_data(tmp_path / "report.html")["targets"] if not each["ended"]
    }
    with (tmp_path / "tracks.csv").open(newline="") as file:
        assert held == {int(row["id"]) for row in csv.DictReader(file) if row["frame"] == "139"}
    assert len(held) >= 2
