"""The paper's figures, and where their trials run."""

import csv
import os
import signal
import subprocess
import sys
import time

import imageio.v3 as iio
import numpy as np
import psutil
import pytest

from sim_radar.cli.main import main
from sim_radar.scenes.tank_field import tank_field
from sim_radar.studies.paper.redraw import FIGURES

STUDY = ["study", "paper", "--figures", "snr", "--trials", "6"]


@pytest.fixture(scope="module")
def table_made_alone(tmp_path_factory):
    out = tmp_path_factory.mktemp("alone")
    assert main([*STUDY, "--workers", "1", "--out", str(out)]) == 0
    return (out / "snr.csv").read_text()


@pytest.mark.slow
def test_every_figure_is_drawn_with_its_table(tmp_path):
    field, words = tank_field(seed=0, shape=(96, 128), count=2), []
    for flag, array in zip(
        ("scene", "template", "targets"), (field.values, field.template, field.targets), strict=True
    ):
        np.save(tmp_path / f"{flag}.npy", array)
        words += [f"--{flag}", str(tmp_path / f"{flag}.npy")]
    out = tmp_path / "out"
    assert (
        main(["study", "paper", *words, "--trials", "2", "--workers", "1", "--out", str(out)]) == 0
    )
    tables = {}
    for name in FIGURES:
        assert iio.imread(out / f"{name}.png").std() > 10
        tables[name] = list(csv.DictReader((out / f"{name}.csv").read_text().splitlines()))
        assert len(tables[name]) > 50
    gains = {
        row["curve"]: float(row["gain_db"])
        for row in tables["snr"]
        if (row["panel"], float(row["snr_db"])) == ("MSE, p0 = 0.1", 15)
    }
    assert gains["ds, 2 stages"] < gains["olfc-mse, 2 stages"] < gains["oracle"]
    crossed = [row["on_target"] for row in tables["profiles"] if row["run"] == "uniform"]
    assert "".join(crossed).count("01") >= 2


@pytest.mark.slow
def test_an_interrupted_study_leaves_no_worker_and_picks_up(table_made_alone, tmp_path, capsys):
    command = [sys.executable, "-m", "sim_radar", *STUDY, "--workers", "2", "--out", str(tmp_path)]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A test run in the background may have inherited an ignored Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as study:
        while not list(tmp_path.glob("trials/*/*/*.npy")):
            assert study.poll() is None
            time.sleep(0.01)
        workers = psutil.Process(study.pid).children()
        os.killpg(study.pid, signal.SIGINT)
        errors = study.communicate()[1]
    assert (study.returncode, errors.splitlines()[-1]) == (130, "sim-radar: interrupted")
    assert "Traceback" not in errors
    _, alive = psutil.wait_procs(workers, timeout=5)
    assert len(workers) >= 2
    assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in alive)
    assert main([*STUDY, "--workers", "1", "--out", str(tmp_path)]) == 0
    assert "picking up" in capsys.readouterr().err
    assert (tmp_path / "snr.csv").read_text() == table_made_alone


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_figures(table_made_alone, tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        words = ["--scheduler", cluster.scheduler_address, "--out", str(tmp_path)]
        assert main([*STUDY, *words]) == 0
        assert cluster.scheduler.n_tasks >= 4
    assert (tmp_path / "snr.csv").read_text() == table_made_alone
