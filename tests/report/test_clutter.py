import numpy as np

from dwellctl.report import write_report
from tests.report.recordings import Scanner, page_data, record_run, unpack


def test_the_report_shades_land_deeper_than_rain_and_leaves_the_sea(tmp_path):
    radar = Scanner()
    radar.power[150:, :10] = 10 ** radar.rng.normal(2.5, 0.8, (106, 10))
    radar.power[20:90, 20:28] = 20
    write_report(record_run(tmp_path / "run", radar, policy="auto", pulses=16), tmp_path / "r.html")
    shade = unpack(page_data(tmp_path / "r.html")["runs"][0]["frames"][-1]["clutter"])[0]
    land, rain = shade[150:, :10], shade[20:90, 20:28]
    assert np.median(land) > np.median(rain) > 0.3
    assert np.mean(rain > 0) > 0.95
    assert np.count_nonzero(shade > 0.01) < 1.05 * (land.size + rain.size)
