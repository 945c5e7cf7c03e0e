"""`dwellctl.track`, on a sensor in this process and over gRPC."""

import json
import shutil
import sqlite3
import time
from contextlib import closing
from dataclasses import replace
from itertools import islice, pairwise
from pathlib import Path

import numpy as np
import pytest

import dwellctl
from dwell_api import Description, DwellError, InputError, Site
from dwellctl import Settings
from dwellctl.cli.main import main
from dwellctl.engine.watch.clock import Clock
from dwellctl.runs.file.run_file import RunFile
from dwellctl.runs.watch_file import latest_echoes, stored_frames
from tests.dwell_api.coherent import AZIMUTH, ELEVATION, RANGE, Coherent
from tests.runs.parts import alter
from tests.watch.harbour import BEAMS, BIN_M, FRAME_S, SHIPS, Harbour, eventually, ship_bins

SETTINGS = Settings(pulses=4)


def watch_all(sensor, frames, settings=SETTINGS, **more):
    with dwellctl.track(sensor, settings, frames, 15, **more) as watch:
        return list(watch), watch.summary


def stored(path):
    with RunFile.open(path) as file:
        return list(stored_frames(file))


@pytest.fixture(params=["in process", "over gRPC"])
def reached(request):
    harbour = Harbour(site=Site(latitude_deg=50, longitude_deg=-1, heading_deg=90))
    if request.param == "in process":
        yield harbour, harbour
    else:
        with harbour.start() as server:
            yield harbour, server.address


def test_a_watch_holds_both_ships_in_the_sensors_time_and_on_the_earth(reached):
    harbour, sensor = reached
    before = time.time()
    frames, summary = watch_all(sensor, 30)
    assert [frame.index for frame in frames] == list(range(30))
    assert [frame.time_s for frame in frames] == [100 + FRAME_S * k for k in range(1, 31)]
    assert before <= frames[0].utc_s <= time.time()
    assert np.diff([frame.utc_s for frame in frames]) == pytest.approx(FRAME_S, abs=1e-5)
    tracks = sorted(frames[-1].tracks, key=lambda track: track.range_m)
    assert [each.range_m for each in tracks] == pytest.approx(
        3000 + BIN_M * np.array(ship_bins(29)), abs=BIN_M
    )
    assert [each.bearing_deg for each in tracks] == pytest.approx([96, 106], abs=1)
    assert all(each.longitude_deg > -1 and each.latitude_deg < 50 for each in tracks)
    assert (summary.state, summary.warnings, summary.watch.tracks) == ("completed", (), 2)
    assert summary.pulses_total == harbour.pulses.sum() == 30 * 4 * BEAMS


def test_the_radar_keeps_one_frame_ahead_of_its_reader_and_stops_with_the_block(reached):
    harbour, sensor = reached
    with dwellctl.track(sensor, SETTINGS) as watch:
        for frame in islice(watch, 4):
            eventually(lambda frame=frame: len(harbour.fired) == frame.index + 2)
            time.sleep(0.02)
            assert len(harbour.fired) == frame.index + 2
        eventually(lambda: watch.summary.frames == 5)
        harbour.frame_s = 600
        next(watch)
        eventually(lambda: len(harbour.fired) == 6)
    assert harbour.aborts and harbour.aborted.is_set() and len(harbour.fired) == 6
    assert (watch.summary.state, watch.summary.frames) == ("interrupted", 6)


def test_the_next_frame_fires_while_this_one_is_tracked():
    harbour, fired_when_planned = Harbour(), {}

    def rule(state):
        if state.stage >= 2:
            eventually(lambda: len(harbour.fired) >= state.stage)
        fired_when_planned[state.stage] = len(harbour.fired)
        return np.ones(BEAMS)

    watch_all(harbour, 6, Settings(policy=rule))
    assert [fired_when_planned[stage] for stage in range(2, 6)] == [2, 3, 4, 5]


def test_with_no_time_from_the_sensor_frames_have_the_controllers():
    before = time.time()
    frames, _ = watch_all(Harbour(timed=False), 5)
    assert all(frame.time_s == frame.utc_s for frame in frames)
    assert all(a.utc_s < b.utc_s for a, b in pairwise(frames))
    assert before - 0.1 < frames[0].utc_s and frames[-1].utc_s < time.time() + 0.1


def test_a_lost_frame_and_a_clock_that_starts_again_are_coasted_through():
    harbour = Harbour()

    def trouble(allocation):
        if allocation.stage == 15:
            harbour.clock_s = 0.0
            raise DwellError("the receiver hiccuped")

    harbour.before = trouble
    frames, summary = watch_all(harbour, 25)
    assert [frame.index for frame in frames if frame.lost] == [14]
    assert len({tuple(track.id for track in frame.tracks) for frame in frames[10:]}) == 1
    assert len(frames[-1].tracks) == 2
    assert all(0 < b.utc_s - a.utc_s <= FRAME_S + 1e-5 for a, b in pairwise(frames))
    assert summary.pulses_lost == 4 * BEAMS and "1 frame were lost" in summary.warnings[0]


@pytest.mark.parametrize(
    "reads",
    [int, lambda s: min(s, 20), lambda s: s + 1.8e9 * (s > 20), lambda s: s % 30],
    ids=["whole seconds", "stops", "is set", "wraps"],
)
def test_utc_keeps_up_with_real_time_whatever_the_sensors_clock_does(reads):
    clock, times = Clock(), np.cumsum(np.where(np.arange(400) == 200, 5, 0.3))
    clock._now = iter(1e9 + times).__next__
    utc = np.array([clock.stamp(reads(each)).utc_s for each in times])
    assert utc - 1e9 == pytest.approx(times, abs=1) and np.all(np.diff(utc) > 0)


def test_a_sensor_that_keeps_failing_stops_the_watch(tmp_path):
    harbour = Harbour()
    harbour.before = lambda allocation: allocation.stage < 3 or 1 / 0
    with pytest.raises(DwellError, match="failed in stage 5") as caught:
        watch_all(harbour, None, run_file=tmp_path / "run.sqlite")
    assert caught.value.state == "failed" and len(harbour.fired) == 5


@pytest.mark.slow
def test_a_resumed_watch_keeps_its_points_and_ids_and_the_store_only_its_window(tmp_path):
    harbour, path = Harbour(cell_pulses_per_run=10**6), tmp_path / "run.sqlite"
    with dwellctl.track(harbour, SETTINGS, 90, 10, run_file=path) as watch:
        first = list(islice(watch, 75))
    rest, summary = watch_all(harbour, None, None, run_file=path, resume=True)
    assert [stage for _, stage, _ in harbour.fired] == list(range(1, 91))
    kept = {frame.index: frame for frame in stored(path)}
    assert all(kept[frame.index] == frame for frame in first + rest if frame.tracks)
    assert [each.id for each in rest[-1].tracks] == [each.id for each in first[-1].tracks] != []
    assert (summary.state, summary.pulses_total) == ("completed", harbour.pulses.sum())
    with RunFile.open(path) as file:
        assert [stage.stage for stage in file.stages()] == list(range(27, 91))
        assert np.array_equal(latest_echoes(file, 2).pulses[0], harbour.pulses[-2:].sum(0))
        file.copy_to(tmp_path / "latest", last_frames=5)
    assert stored(tmp_path / "latest") == rest[-5:]
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("SELECT min(stage) FROM chunks WHERE stage").fetchone() == (27,)


def test_a_cap_for_the_run_covers_the_whole_watch_across_a_resume(tmp_path):
    harbour, path = Harbour(cell_pulses_per_run=50), tmp_path / "run.sqlite"
    with dwellctl.track(harbour, SETTINGS, run_file=path) as watch:
        list(islice(watch, 5))
    _, summary = watch_all(harbour, None, run_file=path, resume=True)
    assert np.all(harbour.pulses.sum(0) == 50)
    assert summary.state == "completed" and "cap" in summary.message


def test_an_own_policy_sees_the_latest_frame_and_the_tracks_and_is_held_to_the_budget():
    harbour, states = Harbour(), []

    def rule(state):
        states.append(state)
        return 1 + 100 * (state.probability.max(1) > 0.9)

    watch_all(harbour, 20, Settings(policy=rule, pulses=20))
    last = states[-1]
    assert (last.stage, last.stages, last.pulses_left) == (19, 20, 20 * BEAMS)
    assert np.array_equal(last.pulses, harbour.pulses[17]) and last.means.shape == (BEAMS, 48)
    assert harbour.pulses[-1].sum() <= 20 * BEAMS
    assert set(np.flatnonzero(harbour.pulses[-1] > 20)) == {beam for beam, _ in SHIPS}


def test_a_policy_that_raises_stops_the_watch_before_its_frame_and_another_goes_on(tmp_path):
    harbour, path = Harbour(), tmp_path / "run.sqlite"
    with pytest.raises(DwellError, match="for stage 5, raised ZeroDivisionError"):
        watch_all(
            harbour, 8, Settings(policy=lambda s: [1 / (s.stage != 4)] * BEAMS), run_file=path
        )
    assert len(harbour.fired) == 4
    with pytest.raises(InputError, match="never loads code"):
        watch_all(harbour, None, None, run_file=path, resume=True)
    watch_all(harbour, None, Settings(policy="uniform"), run_file=path, resume=True)
    assert [frame.index for frame in stored(path)] == list(range(8)) and len(harbour.fired) == 8


def test_an_operators_abort_ends_the_watch(tmp_path):
    harbour = Harbour()
    with (
        harbour.start() as server,
        dwellctl.track(server.address, run_file=tmp_path / "a") as watch,
    ):
        next(watch)
        eventually(lambda: watch.summary.frames == 2)
        harbour.frame_s = 600
        next(watch)
        eventually(lambda: len(harbour.fired) == 3)
        assert main(["abort", "--sensor", server.address]) == 0
        with pytest.raises(DwellError, match="an operator aborted"):
            list(watch)
    assert len(harbour.fired) == 3


def test_a_full_disk_ends_the_watch_and_nothing_is_lost(tmp_path):
    harbour, path = Harbour(), tmp_path / "run.sqlite"
    with dwellctl.track(harbour, SETTINGS, 40, run_file=path) as watch:
        with watch._session.file.reading() as database:
            database.execute("PRAGMA max_page_count = 1")
        with pytest.raises(DwellError, match="disk") as caught:
            list(watch)
    assert caught.value.state == "interrupted" and len(harbour.fired) < 40
    _, summary = watch_all(harbour, None, run_file=path, resume=True)
    assert (summary.watch.frames, summary.watch.frames_lost, len(harbour.fired)) == (40, 0, 40)


def test_a_watch_that_stopped_with_two_frames_untracked_resumes(tmp_path):
    def out_of_memory(*_):
        raise MemoryError

    harbour, path = Harbour(), tmp_path / "run.sqlite"
    with dwellctl.track(harbour, SETTINGS, 8, run_file=path) as watch:
        next(watch)
        eventually(lambda: watch.summary.frames == 2)
        watch._session.loop.tracker.update = out_of_memory
        with pytest.raises(DwellError, match="out of memory"):
            list(watch)
    assert (watch.summary.frames, len(harbour.fired)) == (2, 4)
    rest, _ = watch_all(harbour, None, run_file=path, resume=True)
    assert [frame.index for frame in rest] == list(range(2, 8)) and len(harbour.fired) == 8


def test_a_watch_that_fires_nothing_says_so():
    harbour = Harbour()
    harbour.after = lambda returns: replace(returns, pulses=np.zeros(returns.means.shape, int))
    _, summary = watch_all(harbour, 4)
    assert "No pulses" in summary.warnings[0] and summary.watch.firing_share is None


def test_a_radar_that_has_turned_is_not_taken_for_the_same(tmp_path):
    site, path = Site(latitude_deg=50, longitude_deg=-1), tmp_path / "run.sqlite"
    with dwellctl.track(Harbour(site=site), run_file=path) as watch:
        next(watch)
    with pytest.raises(DwellError, match="differs in site"):
        watch_all(Harbour(site=replace(site, heading_deg=90)), None, run_file=path, resume=True)


@pytest.mark.parametrize(("kept", "words"), [(0, "every return is zero"), (1, "sent again")])
def test_a_receiver_that_dies_or_freezes_is_named_within_a_few_frames(kept, words):
    harbour, sent = Harbour(), []

    def after(returns):
        sent.append(returns.means if len(sent) < 5 else kept * sent[-1])
        return replace(returns, means=sent[-1])

    harbour.after = after
    assert words in watch_all(harbour, 9)[1].warnings[0]


def test_returns_in_decibels_are_warned_of():
    harbour = Harbour()
    harbour.after = lambda returns: replace(returns, means=60 + 10 * np.log10(returns.means))
    _, summary = watch_all(harbour, 4, Settings(policy="uniform", pulses=1))
    assert "decibels" in summary.warnings[0] and "Trust no track" in summary.warnings[0]


def test_a_changed_record_is_damage(tmp_path):
    watch_all(Harbour(), 8, run_file=(path := tmp_path / "run.sqlite"))
    alter(path, "UPDATE frames SET tracks = substr(tracks, 1, 20) WHERE stage = 7")
    with pytest.raises(InputError, match="damaged"):
        stored(path)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"frames": 0}, "frames is 0"),
        ({"max_speed_mps": -1}, "max-speed is -1"),
        ({"settings": Settings(policy="ds")}, "can't run under ds"),
        ({"settings": Settings(pulses=2, min_pulses=3)}, "needs 36 pulses a frame"),
        ({"resume": True}, "give its run_file"),
    ],
)
def test_a_request_that_cant_be_met_fires_nothing(arguments, words):
    with pytest.raises(InputError, match=words), dwellctl.track(harbour := Harbour(), **arguments):
        pass
    assert not harbour.fired


def test_a_watch_and_a_run_are_not_taken_for_each_other(tmp_path):
    imager, path = Harbour(), tmp_path / "run.sqlite"
    watch_all(imager, 2, run_file=path)
    with pytest.raises(InputError, match=r"dwellctl\.track"):
        dwellctl.run(imager, run_file=path, resume=True)
    with pytest.raises(InputError, match="watch"):
        dwellctl.replay(path)
    imager.description = Description(shape=(8, 8))
    with pytest.raises(InputError, match="needs a search radar"):
        watch_all(imager, 2)


@pytest.mark.parametrize("policy", ["auto", lambda state: state.pulses * 0 + state.pulses_left])
def test_a_watch_in_four_axes_fires_whole_looks_and_gives_velocity_and_elevation(policy):
    sensor = Coherent([(20, 7, 12.0, 10)], (RANGE, AZIMUTH, ELEVATION))
    frames, summary = watch_all(sensor, 6, Settings(policy=policy, pulses=64))
    assert sum(pulses for _, pulses in sensor.calls) == summary.pulses_total == 6 * 18 * 64
    assert not any(pulses % 32 for _, pulses in sensor.calls) and not summary.warnings
    (track,) = frames[-1].tracks
    places = track.range_m / 100, track.azimuth_deg, track.elevation_deg, track.velocity_mps
    assert places == pytest.approx((20, 10, 3, 12), abs=1.5)


def test_a_watch_asks_for_its_means_alone_and_still_learns_what_was_not_fired(tmp_path):
    harbour, path = Harbour(), tmp_path / "run.sqlite"

    def after(returns):
        pulses = np.broadcast_to(harbour.pulses[-1] // len(harbour.fired), returns.means.shape)
        return replace(returns, pulses=pulses, deviations=returns.means)

    harbour.after = after
    _, summary = watch_all(harbour, 2, Settings(policy="uniform", pulses=4), run_file=path)
    assert summary.pulses_total == (4 + 2) * BEAMS
    with RunFile.open(path) as file:
        assert file.returns(1).deviations is None


def test_a_stored_watch_of_format_3_opens_whole_and_goes_on(tmp_path):
    folder = Path(__file__).parent / "format_3"
    path, then = shutil.copy(folder / "run.sqlite", tmp_path), (folder / "frames.json").read_text()
    for frame, known in zip(stored(path), json.loads(then), strict=True):
        for track, values in zip(frame.tracks, known.pop("tracks"), strict=True):
            assert values.items() <= vars(track).items()
        assert known.items() <= vars(frame).items()
    with RunFile.open(path) as file:
        harbour = Harbour(cell_pulses_per_run=1000, site=file.description().site)
    harbour.fired, harbour.clock_s = [None] * frame.index, frame.time_s
    rest, summary = watch_all(harbour, None, run_file=path, resume=True)
    assert (summary.name, summary.frames) == ("harbour", 20)
    assert [(track.id, round(track.latitude_deg)) for track in rest[-1].tracks] == [
        (1, 50),
        (2, 50),
    ]


def test_a_site_that_only_jitters_is_the_same_site(tmp_path):
    path, site = tmp_path / "run.sqlite", Site(latitude_deg=50, longitude_deg=-1)
    with dwellctl.track(Harbour(site=site), SETTINGS, 4, run_file=path) as watch:
        next(watch)
    again = Harbour(site=replace(site, latitude_deg=50.00003, heading_deg=359.95))
    assert watch_all(again, None, run_file=path, resume=True)[1].state == "completed"
