"""The output folder of a sensor that declares its axes."""

import csv
import json

import numpy as np
import pytest
import tifffile
from pyproj import Geod
from scipy.io import loadmat

from dwell_api import Axis
from dwellctl.cli.main import main
from dwellctl.results.outputs import OUTPUTS, write_outputs
from tests.dwell_api.coherent import Coherent
from tests.engine.bench import field, radar, run

SCENE, _ = field()
RANGES, ANGLES = 100 + 2.5 * np.arange(60), np.linspace(-41.5, 41.5, 84)


def test_axes_reach_the_detections_and_the_mat_file(tmp_path):
    axes = Axis("range", "m", RANGES), Axis("=cmd()", "°", ANGLES)
    loop, _ = run(SCENE, radar(SCENE, axes=axes, units="mW"), policy="olfc-swerling", pulses=10)
    write_outputs(tmp_path, loop)
    assert {path.name for path in tmp_path.iterdir()} < set(OUTPUTS)
    with (tmp_path / "detections.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[9:] == [
        "relative_error",
        "snr_db",
        "range_m",
        "'=cmd()_°",
        "clipped",
        "azimuth_deg",
        *("elevation_deg", "velocity_mps", "latitude_deg", "longitude_deg", "bearing_deg", "units"),
    ]
    assert len(rows) == 3
    for row in rows:
        assert np.isclose(float(row["range_m"]), 100 + 2.5 * float(row["row"]))
        assert np.isclose(float(row["'=cmd()_°"]), float(row["column"]) - 41.5)
    mat = loadmat(tmp_path / "image.mat", squeeze_me=True)
    np.testing.assert_array_equal(mat["row_values"], RANGES)
    np.testing.assert_array_equal(mat["image"], loop.image())
    assert (mat["row_name"], mat["column_unit"]) == ("range", "°")
    assert mat["units"] == rows[0]["units"] == "mW"


def test_a_doppler_run_with_a_site_ends_on_the_map(tmp_path, capsys):
    (tmp_path / "site.toml").write_text("site = [-33.9, 179.99, 20, 90]")
    with Coherent([(20, 2, 12, 10)]).start() as server:
        words = ["run", "--sensor", server.address, "--policy", "auto", "--pulses", "64"]
        assert main([*words, "--config", str(tmp_path / "site.toml"), "--out", str(tmp_path)]) == 0
    longitude, latitude, _ = Geod(ellps="WGS84").fwd(179.99, -33.9, 100, 2000)
    (feature,) = json.loads((tmp_path / "detections.geojson").read_text())["features"]
    assert feature["geometry"]["coordinates"] == pytest.approx([longitude, latitude], abs=5e-5)
    _, count, line = capsys.readouterr().out.splitlines()
    assert count == "1 target listed:"
    assert "velocity +12.0 m/s, bearing 100.0 deg, lat -33.903" in line
    mat, image = loadmat(tmp_path / "image.mat"), np.load(tmp_path / "image.npy")
    assert mat["image"].shape == image.shape == (64, 32, 6)
    assert [mat[f"axis{at}_name"] for at in (1, 2, 3)] == ["range", "velocity", "azimuth"]
    assert np.array_equal(tifffile.imread(tmp_path / "image.tif"), image.max(1))


@pytest.mark.parametrize(
    ("site", "cause"), [("-91,0", "latitude_deg"), ("51", "LAT,LON"), ("1,2,3,4,5", "LAT,LON")]
)
def test_a_bad_site_is_one_line(capsys, site, cause):
    assert main(["run", "--site", site]) == 2
    assert cause in capsys.readouterr().err
