"""One target is one detection, with the right figures."""

import numpy as np
import pytest

from dwell_api.model import Description, Limits, Returns
from dwellctl.engine.loop import Loop
from dwellctl.settings import Settings
from tests.detectors.points.scans import full_circle, listed, score, search, within

PATTERNS = {
    "ideal": lambda off: 1.0 * (np.abs(off) < 0.5),
    "untapered": lambda off: np.sinc(0.886 * off) ** 2,
    "wide": lambda off: np.sinc(0.35 * off) ** 2,
    "two-way": lambda off: np.sinc(0.6 * off) ** 4,
    "floor": lambda off: np.exp(-1.2 * off**2) + 0.003,
    "one pair": lambda off: (np.abs(off) < 0.5) + 0.01 * (np.abs(np.abs(off) - 2) < 0.5),
}


def scene_of(targets, in_range="ideal", across="ideal"):
    rows, columns = np.ogrid[:128, :48]
    return 1 + sum(
        10 ** (snr / 10) * PATTERNS[in_range](rows - row) * PATTERNS[across](columns - column)
        for row, column, snr in targets
    )


@pytest.mark.parametrize("axis", ["in_range", "across"])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_sidelobes_are_not_listed_and_do_not_lower_the_snr(pattern, axis):
    rng, extra = np.random.default_rng(0), 0
    for seed, snr in enumerate([20, 25, 30, 35, 40, 50]):
        place = rng.uniform(10, 118), rng.uniform(1, 46)
        scene = scene_of([(*place, snr)], **{axis: pattern})
        found = listed(scene, seed=seed)
        assert score(found[:1], [place])[0] == 1
        assert found[0].snr_db == pytest.approx(10 * np.log10(scene.max()), abs=3.5)
        extra += len(found) - 1
    assert extra <= 1


@pytest.mark.parametrize(
    ("across", "neighbour"),
    [
        ("ideal", (62, 20, 10)),
        ("ideal", (60, 22, 10)),
        ("ideal", (61, 21, 10)),
        ("two-way", (63, 20, 10)),
        ("two-way", (60, 26, 16)),
        ("floor", (60, 30, 25)),
    ],
)
def test_a_strong_target_does_not_hide_its_neighbour(across, neighbour):
    scene = scene_of([(60, 20, 40), neighbour], across=across)
    scores = sum(score(listed(scene, seed=seed), [(60, 20), neighbour[:2]]) for seed in range(5))
    assert scores.tolist() == [10, 0]


@pytest.mark.filterwarnings("error")
def test_flat_skirts_along_both_axes_hide_no_neighbour():
    rows, columns = (np.abs(off) for off in np.ogrid[-60:68, -24:24])
    scene = 1 + 1e4 * np.prod(
        np.broadcast_arrays(*(0.99 * (off == 0) + 0.01 * (off <= 3) for off in (rows, columns))), 0
    )
    scene[62, 24] += 1000
    for seed in range(20):
        found = search(scene, seed=seed)[0].detections()
        assert score(found, [(60, 24), (62, 24)])[0] == 2


@pytest.mark.parametrize("step", [(5, 0), (0, 5)])
def test_targets_in_a_row_are_not_taken_for_sidelobes(step):
    snrs = [22, 12, 40, 30, 20, 15, 10]
    cells = [(40 + index * step[0], 6 + index * step[1]) for index in range(len(snrs))]
    scene = scene_of([(*cell, snr) for cell, snr in zip(cells, snrs, strict=True)])
    assert score(listed(scene), cells).tolist() == [7, 0]


def test_a_target_between_cells_is_listed_once_and_between_them():
    (target,) = listed(scene_of([(60.5, 20.4, 25)], "two-way", "two-way"), 200)
    assert (target.row, target.column) == pytest.approx((60.5, 20.4), abs=0.1)


def test_a_target_on_the_seam_of_a_full_circle_is_listed_once():
    scene = np.roll(scene_of([(60, 20.45, 35), (90, 30, 15)], across="two-way"), -21, axis=1)
    strong, weak = listed(scene, 64, axes=full_circle(*scene.shape))
    assert (strong.column, strong.left, strong.columns) == (pytest.approx(47.45, abs=0.1), 47, 1)
    assert (weak.row, weak.column) == pytest.approx((90, 9), abs=0.1)


@pytest.mark.parametrize(("policy", "pulses"), [("olfc-search", 3), ("uniform", 8)])
def test_an_extended_target_has_its_outline_and_brightness(policy, pulses):
    scene = within(np.s_[40:46, 70:80], 20, (96, 128))
    for seed in range(3):
        (found,) = search(scene, seed=seed, policy=policy, pulses=pulses)[0].detections()
        assert (found.top, found.left, found.rows, found.columns) == (40, 70, 6, 10)
        assert found.cells >= 59
        assert found.brightness == pytest.approx(20, rel=0.15)


def test_the_figures_of_a_point_target():
    scene = 5 * scene_of([(60, 20, 10), (90, 30, 3)])
    strong, weak = listed(scene, 400)
    assert (strong.row, strong.column, strong.cells) == (60, 20, 1)
    assert (strong.snr_db, weak.snr_db) == pytest.approx((10, 3), abs=0.7)
    assert strong.brightness == pytest.approx(55, rel=0.15)
    assert strong.relative_error == pytest.approx(0.05)
    assert strong.confidence > 0.999
    steady = np.where(scene > 50, 0.04, 1).astype(np.float32)
    assert listed(scene, 400, fluctuation=lambda: steady)[0].relative_error == pytest.approx(0.01)


def test_a_false_alarm_has_little_confidence():
    alarms = listed(np.ones((256, 64)), false_alarm=1e-3)
    assert np.median([each.confidence for each in alarms]) < 0.1


@pytest.mark.parametrize("beam", [(1, 1), (1, 54)])
@pytest.mark.parametrize("pulses", [3, 20])
def test_both_peaks_of_a_real_reflector_are_listed(test_data, beam, pulses):
    looks = np.load(test_data / "recordings" / "reflector.npy")[:, 0]
    limits = Limits(beam=beam, cell_pulses_per_run=len(looks))
    loop = Loop(
        Description(shape=(1, 54), limits=limits),
        Settings(policy="olfc-search", pulses=pulses, stages=3),
    )
    while not loop.done:
        used, fired = loop.pulses()[0], loop.ask().pulses[0]
        sums = [looks[used[n] : used[n] + fired[n], n].sum() for n in range(54)]
        loop.tell(Returns(means=np.array([sums / np.maximum(fired, 1)])))
    # The first bin holds the transmitter's leakage, 13 dB over the noise.
    peaks = [each.column for each in loop.detections() if each.column > 0]
    assert peaks == pytest.approx([16, 38.6], abs=1)
