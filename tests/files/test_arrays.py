"""NPY, NPZ, both kinds of MAT, and HDF5."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from dwellctl.files.read import read_mask
from tests.files.samples import (
    COMPLEX,
    FLOATS,
    GREY,
    assert_reads,
    read,
    refusal,
    save_hdf5,
    save_mat5,
    save_mat7,
    save_mat73,
    save_npy,
    save_npz,
    with_gaps,
)

matlab = pytest.mark.parametrize("save", [save_mat5, save_mat7, save_mat73])
containers = pytest.mark.parametrize(
    "save", [save_npz, save_mat5, save_mat7, save_mat73, save_hdf5]
)


@pytest.mark.parametrize("dtype", ["u1", ">u2", ">i4", "f2", ">f4", "<f4", ">f8", "g"])
@pytest.mark.parametrize("order", "CF")
def test_npy_in_any_type_and_order(path, dtype, order):
    save_npy(path, np.asarray(GREY, dtype, order))
    assert_reads(path, GREY)
    assert assert_reads(path, GREY[2:5, 3:], crop="2:5,3:").values.flags.writeable


@containers
@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (FLOATS, FLOATS),
        (COMPLEX, FLOATS**2),
        (GREY > 99, GREY > 99),
        (FLOATS[None, :, None, :, None], FLOATS),
        (FLOATS[:, :1], FLOATS[:, :1]),
        (np.dstack([GREY] * 3), GREY),
        (np.stack([FLOATS] * 3), FLOATS),
        (np.dstack([GREY] * 3 + [(GREY > 99) * np.uint8(255)]), with_gaps(GREY, GREY <= 99)),
    ],
    ids=["real", "complex", "logical", "singletons", "column", "rgb", "rgb first", "rgba"],
)
def test_one_array_needs_no_option(path, save, array, expected):
    save(path, image=array)
    assert assert_reads(path, expected).variable == "image"


@containers
def test_an_image_among_its_metadata_needs_no_option(path, save):
    extras = {"gain": np.ones((1, 1)), "ranges": np.ones((1, 500)), "corners": np.ones((4, 2))}
    save(path, **extras, lat=FLOATS + 1, lon=FLOATS + 2, truth=GREY > 99, image=FLOATS)
    assert "truth (9 x 14 bool)" in assert_reads(path, FLOATS).notes[0]
    assert np.array_equal(read_mask(path), GREY > 99)


@containers
def test_several_images_are_listed(path, save):
    save(path, hh=FLOATS, vv=GREY.T)
    assert "--variable NAME: hh (9 x 14 float32), vv (14 x 9 uint8)" in refusal(path)
    assert_reads(path, GREY.T[1:3, 4:], variable="vv", crop="1:3,4:")
    assert_reads(f"{path}:hh", FLOATS)
    assert "no numeric array named 'hv': give one of hh" in refusal(path, variable="hv")


@containers
@pytest.mark.parametrize("axis", [0, 2])
def test_bands_first_or_last(path, save, axis):
    save(path, image=np.stack([COMPLEX.real, COMPLEX.imag], axis))
    assert "--band: 1, 2, or iq" in refusal(path)
    assert_reads(path, FLOATS**2, band="iq")
    assert_reads(path, 10 ** (COMPLEX.imag.astype(float) / 10), band=2, scale="db")


@matlab
def test_a_window_of_a_band_that_spans_several_strips(path, save):
    bands = np.random.default_rng(0).integers(0, 9, (600, 500, 3), np.uint8)
    save(path, image=bands)
    assert_reads(path, bands[7:, 3:480, 1], band=2, crop="7:,3:480")


def test_too_many_dimensions(path):
    save_npy(path, np.ones((2, 3, 4, 5)))
    assert "2 x 3 x 4 x 5, with too many dimensions" in refusal(path)


@matlab
def test_structs_and_cells(path, save):
    save(path, data={"title": "a field of tanks", "sar": {"hh": COMPLEX}, "f": np.ones((1, 1))})
    assert assert_reads(path, FLOATS**2).variable == "data.sar.hh"
    assert_reads(path, FLOATS**2, variable="hh")
    assert_reads(path, FLOATS**2, variable="data")
    save(path, chips=[FLOATS, "some words", {"im": GREY.T}])
    assert "chips{1} (9 x 14 float32), chips{3}.im (14 x 9 uint8)" in refusal(path)
    assert_reads(path, GREY.T, variable="chips{3}.im")


def test_struct_arrays_count_columns_first(path):
    chips = np.empty((2, 2), [("id", object), ("im", object)])
    for row, column in np.ndindex(2, 2):
        chips[row, column] = np.array([]), FLOATS * (1 + row + 2 * column)
    save_mat7(path, chips=chips)
    assert_reads(path, 2 * FLOATS, variable="chips(2).im")


def test_sparse_matrices(path):
    matrix = scipy.sparse.csc_array(FLOATS * (GREY > 200))
    save_mat7(path, image=matrix)
    assert_reads(path, matrix.toarray())
    save_mat73(path)
    with h5py.File(path, "r+") as file:
        group = file.create_group("image")
        group.update(data=matrix.data, ir=matrix.indices, jc=matrix.indptr)
        group.attrs["MATLAB_sparse"] = 9
    assert_reads(path, matrix.toarray())


def test_big_endian_mat_with_an_object_and_doubles_stored_as_bytes(path):
    def matrix(array_class, *elements):
        body = struct.pack(">4I", 6, 8, array_class, 0)
        for kind, data in elements:
            body += struct.pack(">2I", kind, len(data)) + data + bytes(-len(data) % 8)
        return struct.pack(">2I", 14, len(body)) + body

    image = matrix(6, (5, struct.pack(">2I", *GREY.shape)), (1, b"image"), (2, GREY.tobytes("F")))
    string = matrix(17, (1, b"title"), (1, b"MCOS"), (1, b"string"))
    store = matrix(9, (5, struct.pack(">2I", 8, 8)), (1, b""), (2, bytes(64)))
    path.write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\1\0MI" + string + image + store)
    assert assert_reads(path, GREY).stored_type == "float64"


def test_mat_v4(path):
    scipy.io.savemat(path, {"gain": 2.0, "image": COMPLEX}, appendmat=False, format="4")
    assert assert_reads(path, FLOATS**2).format == "MAT v4"


def test_hdf5_in_the_netcdf_way(path):
    with h5py.File(path, "w", userblock_size=1024) as file:
        stored = np.where(GREY > 200, -32768, GREY.astype("i2"))
        dataset = file.create_dataset("science/grids/HH", data=stored[None], chunks=(1, 4, 4))
        dataset.attrs.update(_FillValue=np.int16([-32768]), scale_factor=0.5, add_offset=3.0)
        file["alias"] = h5py.SoftLink("/science/grids/HH")
        file["science/loop"] = file["/"]
        file["title"] = "words"
    assert_reads(path, with_gaps(GREY * 0.5 + 3, GREY > 200))
    assert read(path, variable="/science/grids/HH").variable == "science/grids/HH"


def test_hdf5_cells_never_written_are_no_data(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("image", GREY.shape, "f4", fillvalue=9.96921e36)[:5] = FLOATS[:5]
    assert_reads(path, with_gaps(FLOATS, np.arange(9)[:, None] >= 5))


@pytest.mark.parametrize("part", ["i2", "f2"])
def test_hdf5_complex_pairs(path, part):
    pairs = np.rec.fromarrays([GREY.astype(part), -GREY.astype(part)], names="r,i")
    save_hdf5(path, slc=pairs)
    assert_reads(path, 2.0 * GREY * GREY)


@pytest.mark.parametrize("how", ["link", "storage", "virtual"])
def test_hdf5_never_reads_another_file(path, how):
    other = path.with_name("other.h5")
    save_hdf5(other, image=GREY)
    with h5py.File(path, "w") as file:
        if how == "link":
            file["image"] = h5py.ExternalLink(other, "image")
            file["alias"] = h5py.SoftLink("/image")
        elif how == "storage":
            file.create_dataset("image", GREY.shape, "u1", external=[(other, 0, GREY.size)])
        else:
            layout = h5py.VirtualLayout(GREY.shape, "u1")
            layout[:] = h5py.VirtualSource(other, "image", GREY.shape)
            file.create_virtual_dataset("image", layout)
    assert "image is kept in another file" in refusal(path)


def test_hdf5_names_a_missing_plugin(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("image", (9, 9), "u1", compression=32001, allow_unknown_filter=True)
    assert "needs an HDF5 plugin" in refusal(path)


def test_nothing_is_unpickled(path):
    class Trap:
        def __reduce__(self):
            return path.with_name("sprung").touch, ()

    trap = np.array([Trap()], object)
    save_npy(path, trap)
    assert "pickled" in refusal(path)
    save_npz(path, notes=trap)
    assert "pickled" in refusal(path)
    save_npz(path, notes=trap, image=FLOATS)
    assert_reads(path, FLOATS)
    path.write_bytes(trap.dumps())
    assert "pickle" in refusal(path)
    assert not path.with_name("sprung").exists()
