"""The tracker on small scenes of its own, whose noise level and beam width it is not told."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from dwell_api import Axis
from dwellctl.geometry.geometry import Geometry
from dwellctl.tracking.tracker import Tracker

NOISE, EPOCH_S = 3e-14, 1.8e9
RANGE = Axis("range", "km", 4 + 0.05 * np.arange(64))
CIRCLE = Axis("azimuth", "deg", np.arange(0, 360, 9.0))
SECTOR = Axis("azimuth", "deg", 20 + 0.5 * np.arange(40))
SHAPE = 64, 40


def bell(width):
    return lambda away: 0.5 ** (4 * (away / width) ** 2)


def untapered(away):
    return np.sinc(0.6 * away) ** 2


def straight(*targets):
    """Each target is its SNR in dB, its first cell, and its cells a frame."""
    return lambda frame: [(db, np.add(at, np.multiply(step, frame))) for db, at, step in targets]


def grid(*axes):
    beam = [len(axis.values) if axis.kind in ("range", "velocity") else 1 for axis in axes]
    return Geometry([len(axis.values) for axis in axes], beam, axes)


class Scene:
    def __init__(
        self, targets, geometry=None, speed=30, beam=None, ground=None, looks=4, **options
    ):
        self.geometry, self.targets = geometry or grid(RANGE, SECTOR), targets
        self.beam, self.ground, self.looks = beam or bell(1.5), ground, looks
        self.tracker = Tracker(self.geometry, speed, **options)
        self.rng, self.frame, self.seen = np.random.default_rng(1), 0, []

    def means(self):
        shape = self.geometry.shape
        power = np.zeros(shape) + (self.ground(self.frame, self.rng) if self.ground else 1)
        for db, cell in self.targets(self.frame):
            echo = 10 ** (db / 10)
            for size, wraps, at in zip(shape, self.geometry.wraps, cell, strict=True):
                away = np.arange(size) - at
                away = (away + size / 2) % size - size / 2 if wraps else away
                echo = np.multiply.outer(echo, self.beam(away))
            power += echo
        return (NOISE * power * self.rng.gamma(self.looks, 1 / self.looks, shape)).astype("f")

    def run(self, frames, lit=1):
        for _ in range(frames):
            looks = np.full(self.geometry.block_shape, self.looks) * lit
            self.seen.append(self.tracker.update(looks, self.means(), EPOCH_S + self.frame))
            self.frame += 1
        return self.seen[-1]

    def ids(self):
        """The id of the track on each target just now, or None."""
        on = []
        for _, cell in self.targets(self.frame - 1):
            sizes = np.array(self.geometry.in_plan(self.geometry.shape))
            place = np.array(self.geometry.in_plan(cell))
            away = {t.id: (place - (t.row, t.column) + 1) % sizes for t in self.seen[-1]}
            on.append(next((name for name, each in away.items() if (each < 2).all()), None))
        return on

    def count(self):
        return len({track.id for tracks in self.seen for track in tracks})


PAIR = straight((15, (10, 10), (0.3, 0.05)), (8, (50, 30), (-0.2, 0)))


def test_a_target_crosses_north_with_its_speed_and_course():
    def ship(frame):
        place = 5000 - 2500j + (-12 + 90j) * frame
        return [(20, ((abs(place) - 4000) / 50, np.degrees(np.angle(place)) / 9))]

    scene = Scene(ship, grid(RANGE, CIRCLE), speed=120)
    (track,) = scene.run(55)
    assert scene.ids() == [1] and 20 < track.azimuth_deg < 35
    assert track.speed_mps == pytest.approx(90.8, rel=0.1)
    assert track.course_deg == pytest.approx(97.6, abs=6)
    assert track.snr_db == pytest.approx(20, abs=2)


def test_a_target_too_weak_for_one_frame_is_held_and_draws_pulses():
    scene = Scene(straight((0, (20, 10), (0.2, 0.05)), (25, (50, 30), (-0.1, 0))))
    scene.run(60)
    assert scene.ids() == [2, 1] and scene.count() == 2
    weights = scene.tracker.weights()[0]
    assert weights.argmax() == 13 and weights[13] > 3 * weights[30] > 0


def test_a_fast_target_is_followed_round_a_hard_turn():
    def jet(frame):
        place = 5600 * np.exp(0.52j) + 600 * np.exp(0.22j * frame)
        return [(15, ((abs(place) - 4000) / 50, (np.degrees(np.angle(place)) - 20) / 0.5))]

    scene = Scene(jet, speed=150)
    scene.run(40)
    assert scene.ids() == [1] and scene.count() == 1


def test_ids_outlast_a_crossing_a_fade_and_lost_frames():
    paths = straight((15, (15, 20), (0.4, 0.03)), (15, (39, 21.8), (-0.4, -0.03)))
    scene = Scene(lambda frame: [] if 45 <= frame < 50 else paths(frame))
    scene.run(12)
    before = scene.ids()
    scene.run(45)
    assert len(scene.run(3, lit=0)) == 2
    scene.run(3)
    assert sorted(before) == [1, 2] and scene.ids() == before and scene.count() == 2


def test_a_target_that_has_gone_is_dropped_and_its_id_is_not_used_again():
    scene = Scene(lambda frame: [] if 15 <= frame < 60 else [(15, (30, 20))])
    assert scene.run(15) and not scene.run(10)
    assert [track.id for track in scene.run(45)] == [2]


def test_no_track_outlasts_a_long_gap():
    scene = Scene(straight((20, (30, 20), (0, 0))))
    scene.run(10)
    scene.frame += 10_000
    assert not scene.run(1) and [track.id for track in scene.run(8)] == [2]


def test_still_and_slow_targets_are_not_taken_for_clutter():
    scene = Scene(straight((6, (15, 10), (0, 0)), (30, (40, 30), (0.02, 0))))
    scene.run(150)
    assert all(scene.ids()) and scene.count() == 2


@pytest.mark.parametrize("beam", [untapered, bell(0.7), bell(4.5)], ids=["lobes", "thin", "wide"])
def test_a_strong_target_has_one_track_whatever_the_beam(beam):
    scene = Scene(straight((45, (12, 10), (0.3, 0.05)), (10, (50, 30), (-0.2, 0))), beam=beam)
    scene.run(40)
    assert all(scene.ids()) and scene.count() == 2


def patch(rows, columns):
    inside = np.zeros(SHAPE)
    inside[slice(*rows), slice(*columns)] = 1
    return inside


LAND = patch((30, 64), (0, 16)) * 10 ** np.random.default_rng(0).normal(2.5, 0.8, SHAPE)
GROUNDS = {
    "land": lambda frame, rng: 1 + LAND,
    "new rain": lambda frame, rng: (
        1 + (frame > 15) * gaussian_filter(30 * patch((34, 64), (2, 18)), 1)
    ),
    "strays": lambda frame, rng: 1 + 300 * (rng.random(SHAPE) < 5e-4),
    "jamming": lambda frame, rng: 1 + 100 * (rng.random(SHAPE[1]) < 0.03),
    "spiky sea": lambda frame, rng: rng.gamma(2, 0.5, SHAPE),
}


@pytest.mark.parametrize("name", GROUNDS)
@pytest.mark.slow
def test_clutter_and_interference_start_no_track(name):
    targets = straight((15, (5, 10), (0.2, 0.05)), (12, (50, 30), (-0.2, 0)))
    scene = Scene(targets, ground=GROUNDS[name])
    scene.run(60)
    assert all(scene.ids()) and scene.count() == 2


def test_a_step_in_the_receivers_gain_changes_nothing(monkeypatch):
    scene = Scene(PAIR)
    scene.run(15)
    for gain in (100, 0.01):
        monkeypatch.setitem(globals(), "NOISE", 3e-14 * gain)
        scene.run(12)
        assert all(scene.ids()) and scene.count() == 2


def test_doppler_is_unfolded_and_elevation_is_given():
    speeds = Axis("velocity", "m/s", 2.0 * np.arange(-8, 8))
    rows, short = Axis("elevation", "deg", np.arange(4.0)), Axis("azimuth", "deg", np.arange(6.0))
    # It recedes at 26 m/s, which folds to -6.
    scene = Scene(straight((15, (10, 5, 3, 2), (0.52, 0, 0, 0))), grid(RANGE, speeds, short, rows))
    (track,) = scene.run(25)
    assert track.velocity_mps == pytest.approx(26, abs=1)
    assert track.elevation_deg == pytest.approx(2, abs=0.3)
    assert track.speed_mps == pytest.approx(26, abs=4)


@pytest.mark.parametrize(
    ("geometry", "target"),
    [
        (Geometry(SHAPE, (64, 1)), ((10, 10), (1.5, 0.2))),
        (Geometry(SHAPE, (64, 2)), ((10, 10), (0.3, 0.2))),
        (Geometry((1, 64), (1, 64), [RANGE]), ((0, 10), (0, 0.3))),
        (grid(SECTOR, Axis("range", "m", 7150 - 50.0 * np.arange(64))), ((10, 10), (0.1, 0.3))),
    ],
    ids=["no axes", "two columns a beam", "a line", "a row a beam"],
)
def test_other_grids(geometry, target):
    scene = Scene(straight((15, *target)), geometry, speed=None)
    (track,) = scene.run(25)
    assert scene.ids() == [1] and scene.tracker.weights().shape == geometry.block_shape
    assert (track.velocity_mps is None) == (geometry.axis_of("range") is None)
    assert (track.speed_mps is None) == (geometry.axis_of("azimuth") is None)


def test_cells_without_data_and_beams_that_are_seldom_lit():
    usable = patch((0, 64), (0, 20)) + patch((0, 64), (24, 40)) > 0
    scene = Scene(PAIR, usable=usable, ground=lambda frame, rng: 1.0 * usable)
    for frame in range(40):
        scene.run(1, lit=np.arange(40) % 2 == frame % 2)
    assert all(scene.ids()) and scene.count() == 2


def test_returns_of_zero_or_with_the_noise_taken_off():
    scene = Scene(PAIR)
    assert scene.tracker.update(np.ones((1, 40), int), np.zeros(SHAPE, "f"), EPOCH_S - 1) == []
    raw = scene.means
    scene.means = lambda: raw() - np.float32(NOISE)
    scene.run(30)
    assert all(scene.ids()) and scene.count() == 2


def test_a_second_tracker_takes_the_ids_of_the_first():
    scene = Scene(PAIR)
    last = scene.run(15)
    first = scene.ids()[0]
    scene.tracker.take_ids([track for track in last if track.id == first], 40)
    scene.run(1)
    assert scene.ids() == [first, 40]


def test_a_speed_that_it_cannot_follow_gets_a_warning():
    for speed, warns in ((30, False), (3000, True)):
        scene = Scene(PAIR, speed=speed)
        scene.run(4)
        assert any("--max-speed" in each for each in scene.tracker.warnings()) == warns


def test_a_lost_second_frame_does_not_set_the_usual_time():
    scene = Scene(PAIR)
    scene.run(1)
    scene.tracker.update(np.zeros((1, 40), int), np.zeros(SHAPE, "f"), EPOCH_S + 2e-6)
    scene.run(12)
    assert all(scene.ids())
