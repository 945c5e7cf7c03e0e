import numpy as np
import pytest

from dwell_api.errors import InputError
from dwellctl.engine.loop import Loop
from dwellctl.settings import Settings
from sim_radar.scenes.search import BUILT_IN, load_scenario
from sim_radar.sensors.radar import SimulatedRadar

RADAR = """
[radar]
frequency_hz = 2.99792458e9
peak_power_w = 1e6
gain_db = 30
bandwidth_hz = 1e6
noise_figure_db = 0
loss_db = 0
beamwidth_deg = 4
sidelobe_db = -30
burst = 4
beam_move_s = 1e-3
[scan]
range_m = [10000, 100000]
range_bins = 10
azimuth_deg = [0, 359]
beams = 360
"""


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "mine.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
        return load_scenario(tmp_path / "mine.toml")

    return load


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_target_follows_the_radar_equation_and_the_beam(load, encoding):
    scene = load(RADAR + "[[target]]\nrange_m = 1e5\nazimuth_deg = 0\nrcs_m2 = 1", encoding)
    echo = (scene.values - scene.background)[-1]
    assert scene.background == pytest.approx(4.004e-15, rel=1e-3, abs=0)
    assert echo[0] == pytest.approx(1e6 * 1e6 * 0.01 / (1984.4 * 1e20), rel=1e-3, abs=0)
    assert scene.targets[0].snr_db == pytest.approx(11.0, abs=0.05)
    # Half a beamwidth off, each way halves the power. The pattern goes round the circle.
    assert echo[[2, -2]] / echo[0] == pytest.approx(0.25, rel=0.01)
    assert 10 * np.log10(echo[5:-5].max() / echo[0]) == pytest.approx(-30, abs=1)
    assert (scene.limits.beam, scene.limits.burst, scene.limits.beam_move_s) == ((10, 1), 4, 1e-3)


def test_clutter_falls_with_range_in_its_sector(load):
    scene = load(RADAR + "[clutter]\ncnr_db = 30\nazimuth_deg = [-10, 10]")
    cnr = scene.background / scene.background.min() - 1
    assert cnr[[0, -1], 355] == pytest.approx([1000, 1])
    assert np.count_nonzero(cnr[0]) == 21


def test_a_target_may_name_its_fluctuation(load):
    scene = load('target = [{snr_db = 20, fluctuation = "steady"}, {snr_db = 20}]')
    assert [scene.models["steady"][at.row, at.column] for at in scene.targets] == [True, False]


def test_the_seed_places_targets_in_beams_of_their_own():
    first, again, other = (load_scenario("benchmark", seed) for seed in (1, 1, 2))
    assert first.targets == again.targets != other.targets
    assert np.diff(sorted(at.column for at in first.targets)).min() >= 3
    assert np.count_nonzero(first.values > first.background) == 8
    assert [at.snr_db for at in first.targets] == pytest.approx([0, 3, 6, 10, 15, 20, 30, 40])


@pytest.mark.parametrize("name", BUILT_IN)
def test_each_built_in_scenario_loads(name):
    shapes = {"movers": (128, 64), "small-boats": (96, 360)}
    assert load_scenario(name).values.shape == shapes.get(name, (256, 128))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[radar]\ngain = 3", "nearest valid one is 'gain_db'"),
        ("[[targets]]\nsnr_db = 3", "nearest valid one is 'target'"),
        ("beams = 3", r"put it under \[scan\]"),
        ("[[radar]]", "not one table"),
        ("[scan]\nbeams = 2.5", "a whole number"),
        ("[scan]\nrange_m = [5, 1]", "rising"),
        ("[scan]\nazimuth_deg = [0, 360]", "one beam sooner"),
        ("[scan]\nrange_bins = 60000\nbeams = 4000", "fewer range_bins"),
        ("[radar]\ngain_db = nan", "a number from"),
        ("[[target]]\nrange_m = 2000", "either rcs_m2 or snr_db"),
        ("[[target]]\nrange_m = 5\nsnr_db = 3", "outside the scan"),
        ("[[target]]\nsnr_db = 3\nfluctuation = 2", "one of steady"),
    ],
)
def test_a_mistake_is_named_with_its_file(load, text, cause):
    with pytest.raises(InputError, match=f"mine.toml: .*{cause}"):
        load(text)


def test_land_is_rough_and_rain_is_smooth(load):
    land = "[[land]]\ncnr_db = 40\nspread_db = 6\nazimuth_deg = [0, 99]\n"
    rain = "[[rain]]\ncnr_db = 20\nazimuth_deg = [200, 299]\n"
    over_noise = 10 * np.log10(load(RADAR + land + rain).background / load(RADAR).background)
    assert (over_noise[:, :100].mean(), over_noise[:, :100].std()) == pytest.approx((40, 6), 0.1)
    assert over_noise[:, 210:290] == pytest.approx(20, abs=0.1)
    assert 3 < over_noise[0, 199] < 17
    assert not over_noise[:, 110:190].any()


@pytest.mark.parametrize(("key", "whole_beams"), [("sample_chance", False), ("pulse_chance", True)])
def test_interference_hits_samples_or_whole_pulses(load, key, whole_beams):
    scene = load(RADAR + f"[interference]\ninr_db = 80\n{key} = 0.05")
    radar = SimulatedRadar(**scene.radar_arguments())
    loop = Loop(radar.description, Settings(policy="uniform", pulses=4, stages=1))
    returns = radar.acquire(loop.ask())
    hit = returns.means > 100 * scene.values
    assert returns.deviations is None
    assert hit.mean() == pytest.approx(1 - 0.95**4, rel=0.3)
    assert (hit.all(0) == hit.any(0)).all() == whole_beams


def test_keys_are_spelt_as_in_a_settings_file(load):
    assert load("[Scan]\nRange-Bins = 40\nbeams = 8").values.shape == (40, 8)
    with pytest.raises(InputError, match="twice, in two spellings"):
        load("[scan]\nrange_bins = 40\nrange-bins = 50")
