"""Land, rain, spiky sea and other radars raise their own thresholds, and nobody else's."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from dwell_api.model import Axis, Description, Returns
from dwellctl.detectors.points.detector import PointDetector
from dwellctl.engine.loop import Loop
from dwellctl.geometry.geometry import Geometry
from dwellctl.grids import Echoes
from dwellctl.ground.clutter.map import map_clutter
from dwellctl.settings import Settings
from tests.detectors.points.scans import full_circle, listed, radar, score, search, within

SHAPE = 128, 48
BINS, BEAMS = np.ogrid[:128, :48]


def land(rng, where):
    return 1 + where * 10 ** rng.normal(2.5, 0.8, SHAPE)


def with_ships(scene, ships):
    for row, column, snr_db in ships:
        scene[row, column] += 10 ** (snr_db / 10)
    return scene, [ship[:2] for ship in ships]


#: Each scene's maker, its ships, and the most false detections a scan.
SCENES = {
    "a winding coast": (
        lambda rng: land(rng, 80 + 20 * np.sin(BEAMS / 5) < BINS),
        [(75, 0, 12), (92, 8, 12), (54, 24, 12)],
        1,
    ),
    "a river": (lambda rng: land(rng, np.abs(BEAMS - 20) > 6), [(60, 20, 12), (90, 25, 12)], 1),
    "an island": (
        lambda rng: land(rng, (np.abs(BINS - 50) < 8) & (np.abs(BEAMS - 20) < 5)),
        [(63, 20, 12), (50, 27, 12)],
        1,
    ),
    "spiky sea": (lambda rng: 1 + 30 * rng.gamma(1, 1, SHAPE), [(40, 9, 35), (90, 30, 35)], 0.3),
    "ground": (
        lambda rng: within(np.s_[:64], 100 * rng.exponential(size=SHAPE)),
        [(30, 8, 40), (70, 20, 12)],
        0.3,
    ),
    "rain": (
        lambda rng: gaussian_filter(within(np.s_[40:90, 10:20], 30), (4, 1)),
        [(65, 15, 28), (65, 25, 12)],
        0.3,
    ),
}


@pytest.mark.parametrize("name", SCENES)
@pytest.mark.slow
def test_ships_are_listed_and_their_ground_is_not(name):
    make, ships, most = SCENES[name]
    scenes = [with_ships(make(np.random.default_rng(seed)), ships) for seed in range(10)]
    runs = [search(scene, seed=100 + n, pulses=16)[0] for n, (scene, _) in enumerate(scenes)]
    found, false = sum(score(loop.detections(), scenes[0][1]) for loop in runs)
    assert found >= 0.9 * 10 * len(ships)
    assert false <= 10 * most


@pytest.mark.parametrize("turn", [5, 40])
@pytest.mark.parametrize("way", [1, -1])
def test_the_map_turns_and_mirrors_with_the_azimuths(turn, way):
    rng = np.random.default_rng(turn)
    sums = land(rng, (BINS > 60) & (BEAMS < 15)) * rng.standard_gamma(16, SHAPE)
    geometry, pulses = Geometry(SHAPE, (128, 1), full_circle(*SHAPE)), np.full(SHAPE, 16, "u4")

    def moved(grid):
        return np.roll(grid, turn, 1)[:, ::way]

    plain, other = (
        map_clutter(Echoes(pulses=pulses, sums=s), geometry) for s in (sums, moved(sums))
    )
    np.testing.assert_allclose(other.level, moved(plain.level), rtol=1e-3)
    np.testing.assert_allclose(other.roughness, moved(plain.roughness), atol=1e-3)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 1, 0, 2)])
def test_four_axes_with_still_clutter_and_a_mover_on_the_seam(order):
    rng, shape = np.random.default_rng(0), (64, 12, 2, 16)
    scene = np.ones(shape)
    scene[..., 7:10] += 3000 * rng.exponential(size=(64, 12, 2, 1)) * [0.3, 1, 0.3]
    scene[20, [11, 0], 1, 3] = scene[45, 5, 0, 13] = 300
    axes = (
        *full_circle(64, 12),
        Axis("elevation", "deg", [0, 5]),
        Axis("velocity", "m/s", range(16)),
    )
    sides = [[side[axis] for axis in order] for side in (shape, (64, 1, 1, 16), axes)]
    detector = PointDetector(Geometry(*sides), 1e-7, 1e-5)
    sums = (scene * rng.standard_gamma(16, shape)).transpose(order)
    echoes = Echoes(pulses=np.full(sums.shape, 16, "u4"), sums=sums)
    peaks = detector.peaks(detector.threshold(echoes, map_clutter(echoes, detector.geometry)))
    weak, strong = sorted(np.array(peak.centre)[np.argsort(order)].tolist() for peak in peaks)
    assert strong == pytest.approx([45, 5, 0, 13], abs=0.01)
    assert (weak[0], weak[1] % 12, *weak[2:]) == pytest.approx((20, 11.5, 1, 3), abs=0.2)


@pytest.mark.parametrize("policy", ["olfc-search", "alert-confirm", "uniform"])
@pytest.mark.parametrize("when", [1, 2])
def test_what_other_pulses_contradict_is_not_listed(policy, when):
    scene, ships = with_ships(np.ones(SHAPE), [(30, 8, 12), (90, 20, 12)])
    others = np.zeros(SHAPE)
    others[[10, 50, 110], [3, 20, 40]] = 3000
    others[:, 8] = np.random.default_rng(1).exponential(1000, 128)  # It hides a ship.

    def spoil(stage):
        return others * (stage == when)

    loop = search(scene, policy=policy, pulses=16, spoil=spoil)[0]
    if policy == "alert-confirm" and when == 1:  # It need not go back to the jammed beam.
        ships = ships[1:]
    assert score(loop.detections(), ships)[0] == len(ships)
    assert {round(each.column) for each in loop.detections()} <= {8, 20}
    assert len(loop.detections()) <= 2


def test_a_target_in_one_stage_is_listed_if_its_pulses_were_alike():
    loop = Loop(radar(SHAPE), Settings(policy="uniform", pulses=16, stages=2))
    for seed, scene in enumerate((within(np.s_[60, 20], 100), np.ones(SHAPE))):
        loop.ask()
        powers = np.random.default_rng(seed).exponential(scene, (8, *SHAPE))
        loop.tell(Returns(means=powers.mean(0), deviations=powers.std(0, ddof=1)))
    assert score(loop.detections(), [(60, 20)]).tolist() == [1, 0]


def test_a_strong_target_with_long_skirts_is_no_clutter():
    for width in (2, 5, 9):
        scene = 1 + 3e4 * np.exp(-2.77 * ((BINS - 60) ** 2 + (BEAMS - 24) ** 2) / width**2)
        assert score(listed(scene), [(60, 24)]).tolist() == [1, 0]


@pytest.mark.parametrize("pulses", [16, 1024])
def test_three_real_reflectors_are_listed(test_data, pulses):
    powers = np.abs(np.load(test_data / "movers" / "three_reflectors.npy")[:pulses]) ** 2
    loop = Loop(radar((32, 1)), Settings(policy="auto", pulses=pulses, stages=1))
    loop.ask()
    loop.tell(Returns(means=powers.mean(0)[:, None]))
    # The first bins hold the transmitter's leakage, which one beam can't tell from a target.
    assert sorted(round(each.row) for each in loop.detections()) == [1, 11, 17, 26]


@pytest.mark.parametrize(
    ("declared", "keep", "count"),
    [(None, False, 1), (None, True, 3), (-20, False, 1), (-35, False, 3)],
)
def test_sidelobes_can_be_kept_and_a_declared_level_bounds_them(declared, keep, count):
    scene = within(np.s_[60, [18, 20, 22]], 100)
    scene[60, 20] = 1e4
    description = Description(shape=SHAPE, limits=radar(SHAPE).limits, sidelobe_db=declared)
    assert len(search(scene, description, keep_sidelobes=keep)[0].detections()) == count


@pytest.mark.parametrize("pulses", [4, 16, 64])
def test_more_pulses_hide_no_strong_real_target_in_its_own_sidelobes(test_data, pulses):
    means = np.load(test_data / "recordings" / "mmwave.npy")[:pulses].mean(0)
    loop = Loop(radar(means.shape), Settings(policy="uniform", pulses=pulses, stages=1))
    loop.ask()
    loop.tell(Returns(means=means))
    strong = sorted(each.row for each in loop.detections() if each.snr_db > 25)
    assert strong == pytest.approx([56.5, 103], abs=1)
