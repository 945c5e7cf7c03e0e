"""A watch's outputs, as other people's tools read them."""

import json
import shutil
import socket
import struct
import subprocess
from contextlib import closing, suppress
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise

import numpy as np
import pytest

from dwell_api import DwellError, Site
from dwellctl import Frame, Track
from dwellctl.geometry.earth import on_earth
from dwellctl.results import geojson
from dwellctl.results.asterix import AsterixFeed
from dwellctl.results.tracks import TrackTable

SITE = Site(latitude_deg=-16.8, longitude_deg=179.99, heading_deg=30)
#: Two seconds before a midnight.
START = 20_000 * 86400 - 2.0


def frame(index, ids, **changes):
    def track(key):
        moving = {
            "range_m": 500.0 + 400 * index,
            "speed_mps": 400.0,
            "course_deg": 50.0 * key % 360,
        }
        made = Track(id=key, row=1, column=2, snr_db=9, probability=0.9, **moving)
        return on_earth(replace(made, azimuth_deg=made.course_deg, **changes), SITE)

    return Frame(index=index, time_s=index, utc_s=START + index, tracks=tuple(map(track, ids)))


FRAMES = [frame(*each) for each in enumerate([[1], [1, 5], [], [1, 5, 6], [1, 5]])]


def table(path, stored=0):
    with closing(TrackTable(path, stored)) as rows:
        needed = rows.next_frame
        for each in FRAMES[needed:]:
            rows.add(each)
    return needed, path.read_bytes()


def test_a_table_that_is_torn_anywhere_is_made_whole(tmp_path):
    path = tmp_path / "tracks.csv"
    whole = table(path)[1]
    for size in range(0, len(whole), 7):
        for tail in (b"", b"\0" * 9):
            path.write_bytes(whole[:size] + tail)
            assert table(path, len(FRAMES))[1] == whole
    assert table(path, len(FRAMES)) == (4, whole)
    assert table(path, 2) == (1, whole)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_stone_soup_reads_the_table(tmp_path):
    reader = pytest.importorskip("stonesoup.reader.generic")
    table(path := tmp_path / "tracks.csv")
    names = ("longitude_deg", "latitude_deg", "speed_mps")
    paths = reader.CSVGroundTruthReader(path, names, time_field="time", path_id_field="id")
    read = {
        (int(each.id), state.timestamp.replace(tzinfo=UTC).timestamp()): state.state_vector.ravel()
        for each in set().union(*(found for _, found in paths))
        for state in each
    }
    sent = {(track.id, each.utc_s): track for each in FRAMES for track in each.tracks}
    assert read.keys() == sent.keys()
    for key, track in sent.items():
        np.testing.assert_allclose(read[key], [getattr(track, n) for n in names], 0, 1e-7)


def test_lines_are_cut_at_the_antimeridian(tmp_path, monkeypatch):
    geojson.write_tracks(path := tmp_path / "tracks.geojson", iter(FRAMES))
    shapes = {
        f["properties"]["id"]: f["geometry"] for f in json.loads(path.read_text())["features"]
    }
    kinds = {key: shape["type"] for key, shape in shapes.items()}
    assert kinds == {1: "MultiLineString", 5: "LineString", 6: "Point"}
    west, east = shapes[1]["coordinates"]
    assert (west[-1], east[0][0]) == ([180, east[0][1]], -180)
    assert west[-2][1] < west[-1][1] < east[1][1]
    last = FRAMES[-1].tracks[0]
    assert east[-1] == pytest.approx([last.longitude_deg, last.latitude_deg], abs=1e-7)

    monkeypatch.setattr(geojson, "_MOST_POINTS", 3)
    geojson.write_tracks(path, (frame(index, [5]) for index in range(8)))
    pieces = json.loads(path.read_text())["features"]
    assert len(pieces) == 4
    for before, after in pairwise(pieces):
        assert before["geometry"]["coordinates"][-1] == after["geometry"]["coordinates"][0]
        assert before["properties"]["end"] == after["properties"]["start"]
    assert datetime.fromisoformat(pieces[0]["properties"]["start"]).timestamp() == START


def decoded(frames, folder):
    """Each record that the feed sends, as tshark reads it, and the feed's warnings."""
    if not shutil.which("tshark"):
        pytest.skip("put tshark on PATH to decode ASTERIX")
    pcap = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 228)
    with socket.socket(type=socket.SOCK_DGRAM) as display:
        display.bind(("127.0.0.1", 0))
        with closing(AsterixFeed(f"127.0.0.1:{display.getsockname()[1]}")) as feed:
            for each in frames:
                feed.send(each)
        display.settimeout(0.2)
        with suppress(TimeoutError):
            while data := display.recv(9999):
                assert len(data) <= 1472
                size, home = len(data) + 28, socket.inet_aton("127.0.0.1")
                pcap += struct.pack("<4I", 0, 0, size, size)
                pcap += struct.pack(">BBHIBBH4s4s", 0x45, 0, size, 0, 64, 17, 0, home, home)
                pcap += struct.pack(">4H", 8600, 8600, size - 20, 0) + data
    (folder / "feed.pcap").write_bytes(pcap)
    command = ["tshark", "-n", "-r", folder / "feed.pcap", "-T", "json", "-J", "asterix"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "malformed" not in text.lower()
    records = []

    def gather(pairs):
        for name, value in pairs:
            if name.endswith("_010_SAC"):
                records.append({})
            if name.startswith("asterix.062_") and isinstance(value, str):
                number = int(value, 16) if value.startswith("0x") else float(value)
                records[-1][name.removeprefix("asterix.062_").removesuffix("_VALUE")] = number

    json.loads(text, object_pairs_hook=gather)
    return records, feed.warnings


@pytest.mark.slow
def test_tshark_reads_the_feed(tmp_path):
    frames = [*FRAMES, replace(frame(5, range(1, 201)), lost=True)]
    records, warnings = decoded(frames, tmp_path)
    sent = [(each, track) for each in frames for track in each.tracks]
    live = [record for record in records if not record["080_TSE"]]
    for record, (each, track) in zip(live, sent, strict=True):
        assert (record["040"], record["070"]) == (track.id, each.utc_s % 86400)
        assert (record["080_CNF"], record["080_CST"]) == (0, each.lost)
        place = record["105_LAT"], record["105_LON"]
        assert place == pytest.approx((track.latitude_deg, track.longitude_deg), abs=3e-6)
        for north, east, size, way in (
            ("100_Y", "100_X", track.range_m, track.bearing_deg),
            ("185_VY", "185_VX", track.speed_mps, track.course_deg),
        ):
            assert (
                abs(record[north] + 1j * record[east] - size * np.exp(1j * np.radians(way))) < 0.4
            )
    story = [(r["080_TSB"], r["080_TSE"]) for r in records if r["040"] == 5]
    assert story == [(1, 0), (0, 1), (1, 0), (0, 0), (0, 0), (0, 1)]
    assert sum(r["080_TSB"] for r in records) == sum(r["080_TSE"] for r in records)
    assert warnings == []


@pytest.mark.slow
def test_nothing_wraps_in_silence(tmp_path):
    ids = [[1, 2], [1, 65536], [1, 65536, 65537]]
    frames = [*(frame(*each) for each in enumerate(ids)), frame(200, [65537 + 65535], range_m=5e6)]
    records, warnings = decoded(frames, tmp_path)
    started = [record for record in records if record["080_TSB"]]
    assert [record["040"] for record in started] == [1, 2, 3, 4, 2]
    assert {"105_LAT", "100_X"} & set(started[-1]) == {"105_LAT"}
    assert ["position that is too large" in warning for warning in warnings] == [True]


def test_a_listener_that_never_reads_holds_nothing_up():
    with socket.socket(type=socket.SOCK_DGRAM) as display:
        display.bind(("127.0.0.1", 0))
        display.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
        with closing(AsterixFeed(f"127.0.0.1:{display.getsockname()[1]}")) as feed:
            crowd = frame(0, range(1, 201))
            for _ in range(50):
                feed.send(crowd)
        assert display.recv(9999)[0] == 62
    for address in ("8600", "127.0.0.1:0"):
        with pytest.raises(DwellError, match="give"):
            AsterixFeed(address)
