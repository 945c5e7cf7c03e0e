"""Today's watch on each release's sensor, which counts only to 256."""

import pytest

import dwellctl
from dwell_api.transport import open_channel
from dwell_api.v1 import sensor_pb2 as pb
from dwell_api.v1.sensor_pb2_grpc import SensorServiceStub
from dwellctl.links.link import Link
from tests.watch import harbour

pytestmark = pytest.mark.slow


@pytest.fixture
def sensor(released):
    with released.serve(harbour.__file__, "127.0.0.1:0") as server:
        yield server


def fired(sensor):
    return [line.split()[1:] for line in sensor.log().splitlines() if line.startswith("fired")]


def test_the_run_id_changes_every_256_frames_across_a_resume(sensor, tmp_path):
    path = tmp_path / "run.sqlite"
    with dwellctl.track(sensor.address, frames=270, run_file=path) as watch:
        assert next(frame for frame in watch if frame.index == 260).tracks
    with dwellctl.track(sensor.address, run_file=path, resume=True) as watch:
        assert list(watch)[-1].index == 269
    name = watch.summary.run_id
    laps = [[name, str(k)] for k in range(1, 257)] + [[f"{name}.1", str(k)] for k in range(1, 15)]
    assert fired(sensor) == laps and not watch.summary.watch.frames_lost


def test_neither_a_halt_nor_another_run_is_overridden_between_laps(released, sensor, monkeypatch):
    with open_channel(sensor.address) as channel:
        stub, release = SensorServiceStub(channel), Link.release

        def then_another_run(*arguments):
            release(*arguments)
            stub.Reserve(pb.ReserveRequest(run_id="other"))

        if released.number == "0.1":  # It knows no halt.
            monkeypatch.setattr(Link, "release", then_another_run)
        words = "another run took" if released.number == "0.1" else "an operator aborted"
        with (
            pytest.raises(dwellctl.DwellError, match=words),
            dwellctl.track(sensor.address) as watch,
        ):
            for frame in watch:
                if frame.index == 254 and released.number != "0.1":
                    harbour.eventually(lambda: watch.summary.frames == 256)
                    stub.Abort(pb.AbortRequest(any_run=True))
    assert len(fired(sensor)) == 256
