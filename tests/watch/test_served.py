"""A watch on `dwellctl serve`."""

from itertools import islice

import grpc
import pytest
from google.protobuf import descriptor_pb2, message_factory

from dwell_api import InputError
from dwellctl import Client, ControllerError, Settings
from dwellctl.cli.main import main
from dwellctl.settings import Watching
from sim_radar import processes
from tests.examples.environments import ROOT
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


def test_a_client_built_from_the_protos_alone_starts_a_watch_and_reads_it(served, tmp_path):
    client, _, address = served
    files = descriptor_pb2.FileDescriptorSet.FromString(
        (ROOT / "protos/released.binpb").read_bytes()
    )
    kinds = message_factory.GetMessages(files.file)

    def call(channel, name, **fields):
        request, response = (kinds[f"dwell_api.v1.{name}{end}"] for end in ("Request", "Response"))
        method = channel.stream_stream(f"/dwell_api.v1.ControllerService/{name}")
        answers = method(iter([request(**fields).SerializeToString()]), timeout=60)
        return [response.FromString(each) for each in answers]

    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        settings = {"pulses": 4, "watch": {"frames": 12, "max_speed_mps": 10}}
        call(channel, "StartRun", run={"run_id": "bare", "sensor": "a", "settings": settings})
        frames = [each.frame for each in call(channel, "StreamFrames", run_id="bare")]
    client.download("bare", tmp_path / "run.sqlite")
    heard, kept = (
        [(frame.index, each.id, each.range_m) for frame in source for each in frame.tracks]
        for source in (frames, stored(tmp_path))
    )
    assert heard == kept != []
