"""The output folder of a sensor that declares its axes."""

import csv

import numpy as np
from scipy.io import loadmat

from dwell_api import Axis
from dwellctl.results.outputs import OUTPUTS, write_outputs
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
