"""Where a target is said to be, whichever way the sensor counts its azimuths."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dwell_api import Axis, BeamSensor, Description, InputError, Returns
from dwellctl.engine.loop import Loop
from dwellctl.geometry.geometry import Geometry
from dwellctl.settings import Settings
from tests.detectors.points.scans import radar

BINS = 96
RANGE = Axis("range", "km", 1 + 0.15 * np.arange(BINS))
CIRCLE = np.arange(0, 360, 5.0)


def scene_of(beams, targets, seed=0):
    """The means of 64 pulses of noise, with steady targets as {(bin, beam): SNR}."""
    scene = np.random.default_rng(seed).standard_gamma(64, (BINS, beams)) / 64
    for cell, snr in targets.items():
        scene[cell] = 1 + snr
    return scene


def places(scene, azimuths, unit="deg"):
    description = radar(scene.shape, axes=(RANGE, Axis("azimuth", unit, azimuths)))
    loop = Loop(description, Settings(policy="uniform", pulses=64, stages=1))
    loop.ask()
    loop.tell(Returns(means=scene))
    return sorted((round(each.range_m), each.azimuth_deg) for each in loop.detections())


@pytest.mark.parametrize(
    ("azimuths", "beams", "bearings"),
    [
        (np.linspace(-60, 60, 72), (0, 71), [-60, 60]),
        (np.roll(CIRCLE, 1), (0, 1), [357.5]),
        (np.arange(300, 411, 10) % 360, (5, 6), [355]),
        (CIRCLE, (71, 0), [357.5]),
        (CIRCLE[::-1], (71, 0), [357.5]),
        (CIRCLE - 180, (71, 0), [177.5]),
        (CIRCLE[:-1], (70, 0), [0, 350]),
        (np.r_[-20:21:2, 160:201:2], (41, 0), [-20, 200]),
        (np.r_[-20:21:2, 160:201:2], (20, 21), [20, 160]),
        (np.cumsum([3, 7] * 36) - 3, (71, 0), [358.5]),
        (np.cumsum([3, 7] * 36) - 3, (0, 1), [3.5]),
    ],
)
@pytest.mark.parametrize(("unit", "convert"), [("deg", np.asarray), ("rad", np.radians)])
def test_a_target_in_two_beams_lies_between_them_if_they_are_neighbours(
    azimuths, beams, bearings, unit, convert
):
    scene = scene_of(len(azimuths), {(40, beam): 300 for beam in beams})
    found = places(scene, convert(azimuths), unit)
    assert [range_m for range_m, _ in found] == [7000] * len(bearings)
    assert [azimuth for _, azimuth in found] == pytest.approx(bearings, abs=0.1)


@given(st.integers(0, 71), st.booleans(), st.integers(0, 2**16))
def test_turning_or_mirroring_the_azimuths_turns_or_mirrors_the_answer(turn, mirror, seed):
    rng = np.random.default_rng(seed)
    targets = {}
    for row, beam in ((20, 71), (50, rng.integers(72)), (80, rng.integers(72))):
        targets |= {(row, beam): 300, (row, (beam + 1) % 72): rng.uniform(100, 900)}
    scene = scene_of(72, targets, seed)
    ranges, bearings = np.transpose(places(scene, CIRCLE))
    assert len(ranges) == 3
    sign = -1 if mirror else 1
    stored_otherwise = places(np.roll(scene, turn, 1)[:, ::sign], np.roll(CIRCLE, turn)[::sign])
    labelled_otherwise = places(scene, sign * (CIRCLE + 5 * turn) % 360)
    for found, right in (
        (stored_otherwise, bearings),
        (labelled_otherwise, sign * (bearings + 5 * turn) % 360),
    ):
        np.testing.assert_allclose(found, np.transpose([ranges, right]), atol=0.1)


def test_without_axes_or_known_units_nothing_is_guessed():
    assert Geometry((8, 72), (8, 1)).wraps == (False, False)
    axes = Axis("range", "bins", range(8)), Axis("azimuth", "", CIRCLE)
    geometry = Geometry((8, 72), (8, 1), axes)
    assert (geometry.wraps, geometry.places((1, 1))) == ((False, True), {})
    assert geometry.positions((1.5, -0.5)) == (1.5, 357.5)


def test_four_axes_in_any_order():
    axes = (
        Axis("tilt", "deg", [0, 5], kind="elevation"),
        Axis("Velocity", "m/s", range(64)),
        Axis("bearing", "°", CIRCLE, kind="azimuth"),
        Axis("distance", "NM", range(40), kind="range"),
    )
    geometry = Geometry((2, 64, 72, 40), (1, 64, 1, 40), axes)
    assert (geometry.searches, geometry.range_axis) == (True, 3)
    assert geometry.block_shape == (2, 1, 72, 1)
    assert geometry.places((0, 0, 71.5, 2.5)) == {
        "range_m": 4630,
        "azimuth_deg": 357.5,
        "elevation_deg": 0,
        "velocity_mps": 0,
    }


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (Axis("cross-range", "m", range(3)), Axis("range", "m", range(3))),
        (Axis("cross-range", "m", range(3)), Axis("down-range", "m", range(3))),
        (Axis("a", "m", range(3)), Axis("b", "m", range(3), kind="range")),
    ],
)
def test_a_beam_lies_along_the_range_axis(first, second):
    class Radar(BeamSensor):
        fire = None

    for axes, beam in (((first, second), (1, 3)), ((second, first), (3, 1))):
        assert Radar(Description(shape=(3, 3), axes=axes)).description.limits.beam == beam


def test_an_unknown_kind_of_axis_is_refused():
    with pytest.raises(InputError, match="give one of range, azimuth"):
        Axis("bearing", "deg", CIRCLE, kind="bearing")
