"""Tracks as ASTERIX category 062 over UDP. Items are named as in EUROCONTROL-SPEC-0149-9."""

import math
import socket
from itertools import chain
from typing import Any

from dwell_api.errors import InputError
from dwell_api.transport import split_address
from dwellctl.tracking.frame import Frame, Track

#: I062/010: area 0 is for local use.
_SOURCE = bytes([0, 1])
#: Records in a datagram, so that it fits one Ethernet frame: each has at most 31 bytes.
_RECORDS = 44
_NUMBERS = 2**16 - 1
#: A number rests this long before another target gets it, in case its end was not heard.
_REST_S = 120.0
#: In the second byte of I062/080: the last and the first message of a track.
_END, _START = 0x40, 0x20


class AsterixFeed:
    """Sends each frame's tracks to HOST:PORT. Once it is made, it never waits and never raises.

    A track's number is its id, counted round from 65,535 to 1, or else the next that is free.

    Attributes:
        warnings: What the user should know, each said once. The list only grows.
    """

    def __init__(self, address: str) -> None:
        self._to: Any
        host, port = split_address(address)
        if not port:
            raise InputError(f"{address} has port 0: give the display's UDP port, often 8600")
        try:
            # UDP can't tell which of a name's addresses listens, and most displays use IPv4.
            found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
            family, *_, self._to = min(found, key=lambda each: each[0] != socket.AF_INET)
            self._socket = socket.socket(family, socket.SOCK_DGRAM)
        except (OSError, UnicodeError) as error:
            raise InputError(f"can't send to {address} ({error}): check its host") from None
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        self._socket.setblocking(False)
        self.warnings: list[str] = []
        self._utc_s = 0.0
        #: By id, the number and last state of each track that is out; by number, its last use.
        self._live: dict[int, tuple[int, Track]] = {}
        self._used: dict[int, tuple[int, float]] = {}

    def send(self, frame: Frame) -> None:
        """Send a frame's tracks, and the end of each that the last frame had and this has not."""
        before, self._live, self._utc_s = self._live, {}, frame.utc_s
        self._used |= {number: (key, frame.utc_s) for key, (number, _) in before.items()}
        records = []
        for track in frame.tracks:
            number, flag = (before.pop(track.id)[0], 0) if track.id in before else (0, _START)
            if track.range_m is None or track.azimuth_deg is None:
                self._warn("leaves out tracks with no range or azimuth: declare both axes")
            elif number := number or self._free_number(track.id):
                self._live[track.id] = number, track
                records.append(self._record(number, track, flag, frame.lost))
        records += [self._record(*gone, _END, coasts=True) for gone in before.values()]
        for first in range(0, len(records), _RECORDS):
            block = b"".join(records[first : first + _RECORDS])
            try:
                self._socket.sendto(bytes([62]) + (len(block) + 3).to_bytes(2) + block, self._to)
            except OSError as error:
                self._warn(f"has dropped messages ({error.strerror}): check the network")

    def close(self) -> None:
        """End every track."""
        self.send(Frame(index=0, time_s=0, utc_s=self._utc_s, tracks=()))
        self._socket.close()

    def _free_number(self, key: int) -> int:
        first = (key - 1) % _NUMBERS + 1
        for number in chain(range(first, _NUMBERS + 1), range(1, first)):
            owner, last_s = self._used.get(number, (key, 0))
            if owner == key or self._utc_s - last_s > _REST_S:
                self._used[number] = key, self._utc_s
                return number
        self._warn("leaves out new tracks while all 65,535 numbers are taken")
        return 0

    def _record(self, number: int, track: Track, flag: int, coasts: bool) -> bytes:
        """Items 010, 070, 105, 100, 185, 040 and 080; those that are unknown are left out."""
        if track.bearing_deg is None:
            self._warn("has no latitudes, and takes azimuth 0 for north: give --site")
        bearing = track.azimuth_deg if track.bearing_deg is None else track.bearing_deg
        ground = (track.range_m or 0) * math.cos(math.radians(track.elevation_deg or 0))
        optional = {
            0x08: self._pair("latitude", (track.latitude_deg, track.longitude_deg), 180 / 2**25, 4),
            0x04: self._pair("position", _east_north(ground, bearing), 0.5, 3),
            0x02: self._pair("velocity", _east_north(track.speed_mps, track.course_deg), 0.25, 2),
        }
        present = bytes([0x91 | sum(bit for bit, item in optional.items() if item), 0x0C])
        time = (round(self._utc_s * 128) % (86400 * 128)).to_bytes(3)
        # One sensor, confirmed; never heard by SSR, Mode S or ADS-B; CST and PSR if it coasts.
        status = bytes([0x81, flag | 1, 1, 0x38 | 0xC0 * coasts])
        return b"".join([present, _SOURCE, time, *optional.values(), number.to_bytes(2), status])

    def _pair(self, name: str, values: tuple[float | None, ...], step: float, size: int) -> bytes:
        try:
            known = (round(value / step) for value in values if value is not None)
            return b"".join(value.to_bytes(size, signed=True) for value in known)
        except (OverflowError, ValueError):
            self._warn(f"leaves out a {name} that is too large for CAT062: check the axes' units")
            return b""

    def _warn(self, what: str) -> None:
        if (warning := f"The ASTERIX feed {what}.") not in self.warnings:
            self.warnings.append(warning)


def _east_north(size: float | None, bearing_deg: float | None) -> tuple[float, ...]:
    if size is None or bearing_deg is None:
        return ()
    return size * math.sin(math.radians(bearing_deg)), size * math.cos(math.radians(bearing_deg))
