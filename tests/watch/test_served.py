"""A watch on `dwellctl serve`."""

from itertools import islice

import grpc
import pytest

from dwell_api import InputError
from dwellctl import Client, ControllerError, Settings
from dwellctl.cli.main import main
from dwellctl.settings import Watching
from sim_radar import processes
from tests.watch.harbour import Harbour, eventually
from tests.watch.test_track import stored


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    harbour, data = Harbour(), tmp_path_factory.mktemp("data")
    with (
        harbour.start() as sensor,
        processes.start_controller("--sensor", f"a={sensor.address}", "--data", data) as controller,
        Client(controller.address, timeout_s=60) as client,
    ):
        yield client, harbour, controller.address
    assert "Traceback" not in controller.log(), controller.log()


def test_a_client_starts_reads_stops_and_resumes_a_watch(served, tmp_path):
    client, harbour, _ = served
    harbour.frame_s = 0.005
    run_id = client.track("a", Settings(pulses=4), max_speed_mps=10, run_id="first").run_id
    assert client.track("a", Settings(pulses=4), max_speed_mps=10, run_id="first").watch
    frames = list(islice(client.frames(run_id), 15))
    client.pause(run_id)
    paused = client.wait(run_id)
    assert paused.state == "paused" and paused.frames == len(harbour.fired)
    client.resume(run_id)
    later = next(client.frames(run_id, paused.frames + 2))
    assert [each.id for each in later.tracks] == [each.id for each in frames[-1].tracks] != []
    assert client.cancel(run_id).state == "cancelled"
    client.download(run_id, tmp_path / "run.sqlite")
    kept = {frame.index: frame for frame in stored(tmp_path / "run.sqlite")}
    assert all(kept[frame.index].tracks == frame.tracks for frame in frames if frame.tracks)
    with pytest.raises(ControllerError, match="is a watch") as caught:
        client.result(run_id)
    assert caught.value.code is grpc.StatusCode.FAILED_PRECONDITION


def test_a_reader_that_is_behind_skips_frames_and_is_told_so(served):
    client, harbour, _ = served
    harbour.frame_s = 0
    run_id = client.track("a", frames=40).run_id
    eventually(lambda: client.get(run_id).state == "completed")
    frames = list(client.frames(run_id, 3))
    assert [frame.index for frame in frames] == list(range(8, 40))
    assert [frame.skipped for frame in frames] == [5] + [0] * 31


def test_only_a_watch_on_a_named_sensor_has_frames(served):
    client, harbour, _ = served
    with pytest.raises(InputError, match="dials in"):
        client.start(harbour.description, Settings(watch=Watching()))
    run_id = client.wait(client.start("a", Settings(policy="uniform", stages=1)).run_id).run_id
    with pytest.raises(ControllerError, match="is no watch"):
        list(client.frames(run_id))


def test_the_command_follows_a_served_watch_and_fetches_its_tracks(served, tmp_path, capsys):
    address = served[2]
    words = ["track", "--controller", address, "--sensor", "a", "--frames", "12"]
    assert main([*words, "--out", str(tmp_path)]) == 0
    assert "12 frames" in capsys.readouterr().out
    points = sum(len(frame.tracks) for frame in stored(tmp_path))
    assert len((tmp_path / "tracks.csv").read_text().splitlines()) == points + 1 > 1
