"""Files that are missing, truncated, unsupported or too large, and values that can't be power."""

import gzip
import os
import struct
import subprocess
import sys
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from dwell_api.errors import InputError
from dwellctl.files.options import ReadOptions
from tests.files import samples
from tests.files.samples import COMPLEX, FLOATS, GREY, assert_reads, read, refusal, with_gaps

HUGE = 40_000
SAVERS = {
    "png": lambda path: Image.fromarray(GREY).save(path, "PNG"),
    "jpeg": lambda path: Image.fromarray(GREY).save(path, "JPEG"),
    "bmp": lambda path: Image.fromarray(GREY).save(path, "BMP"),
    "pgm": lambda path: Image.fromarray(GREY).save(path, "PPM"),
    "netcdf3": lambda path: samples.save_netcdf3(path, FLOATS),
    "nitf": lambda path: samples.save_gdal(path, GREY, "NITF"),
    "xlsx": lambda path: samples.save_xlsx(path, Sheet=FLOATS.tolist()),
    "tiff": lambda path: tifffile.imwrite(path, FLOATS),
    "tiff with its tags last": lambda path: Image.fromarray(GREY).save(
        path, "TIFF", compression="tiff_lzw"
    ),
    "tiff of pages": lambda path: tifffile.imwrite(path, np.stack([FLOATS] * 2)),
    "npy": lambda path: samples.save_npy(path, FLOATS),
    "npz": lambda path: samples.save_npz(path, a=FLOATS),
    "mat5": lambda path: samples.save_mat5(path, a=FLOATS),
    "mat7": lambda path: samples.save_mat7(path, s={"a": FLOATS}),
    "mat73": lambda path: samples.save_mat73(path, a=FLOATS),
    "hdf5": lambda path: samples.save_hdf5(path, a=FLOATS),
    "mstar": lambda path: path.write_bytes(samples.mstar_bytes(FLOATS)),
    "sicd": lambda path: samples.save_sicd(path, np.dstack([GREY] * 2), "AMP8I_PHS8I"),
}


@pytest.mark.parametrize("kind", SAVERS)
def test_truncated_anywhere(path, kind, caplog):
    SAVERS[kind](path)
    read(path)
    whole = path.read_bytes()
    for length in np.linspace(24, len(whole) - 24, 12, dtype=int):
        path.write_bytes(whole[:length])
        assert "truncated" in refusal(path), length
    assert not caplog.records


def test_what_is_not_a_file(path):
    assert f"{path}: no such file" in refusal(path)
    assert "a folder" in refusal(path.parent)
    os.mkfifo(path)
    assert "a pipe" in refusal(path)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "it is empty"),
        (gzip.compress(b"1,2"), "unpack it"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:12\nsize 34\n", "git lfs pull"),
        (b"<!DOCTYPE html>\n404", "web page"),
        (b"CDF\x05\0\0", "nccopy"),
        (b'<VRTDataset rasterXSize="1"/>', "XML"),
        (FLOATS.tobytes(), "no format that can be read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unsupported(path, data, cause):
    path.write_bytes(data)
    assert cause in refusal(path)


def test_a_workbook_that_is_not_xlsx(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("content.xml", "")
    assert "save the sheet as CSV" in refusal(path)


def test_names_from_a_file_cannot_steer_the_terminal(path):
    samples.save_npz(path, **{"a\x1b[2J\nb": FLOATS, "c": FLOATS})
    assert "a?[2J b" in refusal(path)


def huge_png(path):
    data = imagecodecs.png_encode(GREY)
    header = samples.png_chunk(b"IHDR", struct.pack(">II", HUGE, HUGE) + data[24:29])
    path.write_bytes(data[:8] + header + data[33:])


def huge_jpeg(path):
    SAVERS["jpeg"](path)
    size, huge = struct.pack(">BHH", 8, *GREY.shape), struct.pack(">BHH", 8, HUGE, HUGE)
    path.write_bytes(path.read_bytes().replace(size, huge))


def huge_npz(path):
    with zipfile.ZipFile(path, "w") as archive, archive.open("a.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (HUGE, HUGE)}
        np.lib.format.write_array_header_1_0(member, header)


def compressed_mat(path, **arrays):
    """Save a variable in which each array of GREY's shape claims to be huge."""
    samples.save_mat5(path, **arrays)
    data = path.read_bytes().replace(struct.pack("<2I", *GREY.shape), struct.pack("<I", HUGE) * 2)
    packed = zlib.compress(data[128:])
    path.write_bytes(data[:128] + struct.pack("<2I", 15, len(packed)) + packed)


@pytest.mark.parametrize("save", [huge_png, huge_jpeg, huge_npz])
def test_too_large_is_refused_from_the_header(path, save):
    save(path)  # It has no pixels to match, so decoding would give another message.
    for crop in (None, "0:5,0:5"):
        assert "40000 x 40000 is too large" in refusal(path, crop=crop)


def test_a_huge_member_of_a_struct_is_refused_from_its_header(path):
    compressed_mat(path, s={"big": GREY, "small": GREY.T})
    assert "40000 x 40000 is too large" in refusal(path, variable="big")
    assert_reads(path, GREY.T, variable="small")


def test_damaged_mat_is_never_misread(path):
    rng = np.random.default_rng(0)
    samples.save_mat7(path, s={"image": COMPLEX, "title": "tanks" * 9})
    whole = path.read_bytes()
    for at in rng.integers(136, len(whole), 40):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :])
        assert "damaged" in refusal(path)


def huge_npy(path):
    np.lib.format.open_memmap(path, "w+", "u1", (HUGE, HUGE))[1024:1033, :14] = GREY


def huge_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("a", (HUGE, HUGE), "u1", compression="gzip")[1024:1033, :14] = GREY


def huge_tiff(path):
    tiles = [None] * 40**2
    tiles[0] = tiles[40] = np.pad(GREY, ((0, 1015), (0, 1010)))
    size = {"shape": (HUGE, HUGE), "dtype": "u1", "tile": (1024, 1024)}
    tifffile.imwrite(path, iter(tiles), compression="zlib", **size)


@pytest.mark.parametrize("save", [huge_npy, huge_hdf5, huge_tiff])
def test_a_window_of_a_scene_past_the_limit(path, save):
    save(path)
    assert_reads(path, GREY, crop="1024:1033,0:14")
    tracemalloc.start()
    try:
        assert "take a smaller window with --crop" in refusal(path)
        read(path, crop="1024:1033,0:14")
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


READ_WITH_NO_ROOM = """
import resource, sys, psutil
from tests.files.samples import read, refusal

read(sys.argv[1], crop=":2,:2")
most = resource.getrlimit(resource.RLIMIT_AS)[1]
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**24, most))
print(refusal(sys.argv[1]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it limits the address space")
@pytest.mark.parametrize("kind", ["npy", "tiff", "hdf5", "png", "mat7", "envi"])
@pytest.mark.slow
def test_no_memory_is_not_called_damage(path, kind):
    zeros = np.zeros((6000, 6000), np.uint8)
    {
        "npy": lambda: samples.save_npy(path, zeros),
        "tiff": lambda: tifffile.imwrite(path, zeros, compression="zlib", rowsperstrip=6000),
        "hdf5": lambda: samples.save_hdf5(path, a=zeros),
        "png": lambda: Image.fromarray(zeros).save(path, "PNG", compress_level=1),
        "mat7": lambda: samples.save_mat7(path, a=zeros),
        "envi": lambda: samples.save_gdal(path, zeros, "ENVI"),
    }[kind]()
    # A fresh process, since this one's heap may hold enough freed memory to read the file in.
    command = [sys.executable, "-c", READ_WITH_NO_ROOM, path]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert "not enough memory" in done.stdout, done.stderr


def test_text_past_the_limit(path, monkeypatch):
    monkeypatch.setattr("dwellctl.files.formats.text.table.MAX_CELLS", 100)
    np.savetxt(path, GREY)
    assert "too large" in refusal(path)


@pytest.mark.parametrize("crop", ["0:10,:", ":,14:", "3:3,:", "5:2,:"])
def test_a_crop_outside_the_image(path, crop):
    samples.save_npy(path, GREY)
    assert "of a 9 x 14 image" in refusal(path, crop=crop)


def test_scales(path):
    samples.save_npy(path, GREY)
    assert_reads(path, GREY, scale="linear")
    assert_reads(path, GREY**2.0, scale="amplitude")
    assert_reads(path, 10 ** (GREY / 10), scale="db")
    samples.save_npy(path, COMPLEX)
    assert_reads(path, FLOATS**2, scale="amplitude")
    assert "leave out --scale db" in refusal(path, scale="db")
    with pytest.raises(InputError, match="linear, amplitude, db"):
        ReadOptions(scale="log")


@pytest.mark.parametrize("scale", [None, "linear", "amplitude"])
def test_negative_values_name_db(path, scale):
    samples.save_npy(path, FLOATS - 1)
    assert "--scale db" in refusal(path, scale=scale)


def test_an_undeclared_marker(path):
    samples.save_npy(path, np.where(GREY > 200, -9999, FLOATS))
    assert "--nodata=-9999" in refusal(path)
    assert "--nodata=-9999" in read(path, scale="db").warnings[0]
    assert_reads(path, with_gaps(FLOATS, GREY > 200), no_data=-9999)


def test_several_markers(path):
    samples.save_npy(path, np.select([GREY > 200, GREY < 50], [-9999, -8888], FLOATS))
    assert_reads(path, with_gaps(FLOATS, (GREY > 200) | (GREY < 50)), no_data=[-9999, -8888])


def test_infinities(path):
    samples.save_npy(path, np.array([[-np.inf, 0], [np.nan, np.inf]]))
    scene = assert_reads(path, [[0, 1], [np.nan, np.nan]], scale="db")
    assert scene.warnings == ("its infinite cells (1) are taken as no-data",)


@pytest.mark.parametrize(
    ("value", "scale", "cause"),
    [
        (np.nan, None, "no cell has data"),
        (1e60, None, "outside the range"),
        (1e-60, None, "outside the range"),
        (5000, "db", "check --scale"),
    ],
)
def test_values_that_cannot_be_used(path, value, scale, cause):
    samples.save_npy(path, np.full((3, 3), value))
    assert cause in refusal(path, scale=scale)
