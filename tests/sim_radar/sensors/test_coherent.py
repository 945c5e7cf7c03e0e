"""The simulator with Doppler and elevation, its recording, and its demo."""

import json

import numpy as np
import pytest

import dwellctl
from dwellctl import Settings
from dwellctl.cli.main import main as dwellctl_main
from sim_radar.cli.main import main
from sim_radar.scenes.search import load_scenario, read_scenario
from sim_radar.scenes.search.scene import noise_power
from sim_radar.sensors.coherent import CoherentRadar

SCENARIO = """
radar = { doppler_pulses = 32 }
scan = { range_bins = 64, beams = 4, azimuth_deg = [0, 3], elevations = 3, elevation_deg = [0, 4] }
rain = [{ cnr_db = 20, velocity_mps = 12, spread_mps = 3 }]
[[target]]
range_m = 1000
azimuth_deg = 2
elevation_deg = 3
velocity_mps = -21
snr_db = -5
fluctuation = "steady"
"""


@pytest.fixture
def radar(tmp_path):
    (path := tmp_path / "rain.toml").write_text(SCENARIO)
    return CoherentRadar(load_scenario(path), read_scenario(path).radar)


def test_rain_has_its_power_and_spectrum_and_a_mover_its_place(radar):
    result = dwellctl.run(radar, Settings(policy="uniform", pulses=1024))
    noise = noise_power(read_scenario("noise").radar)
    spectrum = result.image[8:].mean((0, 2, 3)) / noise / 1.5 - 1 / 32
    speeds = np.array(radar.description.axes[1].values)
    assert spectrum.sum() == pytest.approx(100, rel=0.03)
    assert np.average(speeds, weights=spectrum) == pytest.approx(12, abs=0.1)
    window = (speeds[1] - speeds[0]) ** 2 / 3
    assert np.average((speeds - 12) ** 2, weights=spectrum) == pytest.approx(9 + window, rel=0.05)
    (target,) = result.detections
    place = target.velocity_mps, target.azimuth_deg, target.elevation_deg
    assert place == pytest.approx((-21, 2, 3), abs=0.2)


@pytest.mark.slow
def test_a_recording_is_served_again_in_real_pulses(radar, tmp_path, start_simulator):
    with radar.start() as server:
        flags = "--sensor", server.address, "--looks", "6", "--out", str(tmp_path / "stack.npy")
        assert dwellctl_main(["record", *flags]) == 0
    stack = np.load(tmp_path / "stack.npy")
    assert stack.shape == (6, 64, 32, 4, 3)
    served = start_simulator("--looks", tmp_path / "stack.npy")
    result = dwellctl.run(served.address, Settings(policy="uniform", pulses=6 * 32))
    np.testing.assert_allclose(result.image, stack.mean(0), rtol=1e-5)
    assert result.detections[0].velocity_mps == pytest.approx(-21, abs=0.2)


@pytest.mark.slow
def test_the_demo_finds_the_movers_only_with_doppler(tmp_path, capsys):
    assert main(["demo", "--doppler", "--json", "--out", str(tmp_path)]) == 0
    without, doppler = json.loads(capsys.readouterr().out)["runs"]
    assert (without["listed"], doppler["listed"], doppler["false"]) == (0, 6, 0)
    assert doppler["error_mps"] < 0.25 and (tmp_path / "demo.png").is_file()
