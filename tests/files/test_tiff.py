import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from tests.files.samples import COMPLEX, FLOATS, GREY, assert_reads, read, refusal, with_gaps

LARGE = np.random.default_rng(3).integers(0, 60_000, (3, 45, 70), dtype=np.uint16)


def gdal(no_data=None, **items):
    """Return GDAL's tags; each item is a role with a value for each band."""
    xml = "".join(
        f'<Item name="{role.upper()}" sample="{band}" role="{role}">{value}</Item>'
        for role, values in items.items()
        for band, value in enumerate(values)
    )
    tags = [(42112, "s", 0, f"<GDALMetadata>{xml}</GDALMetadata>", True)]
    return tags if no_data is None else [*tags, (42113, "s", 0, no_data, True)]


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "u4", "i8", "f2", "f4", "f8"])
@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"byteorder": ">", "bigtiff": True},
        {"compression": "lzw", "rowsperstrip": 4, "byteorder": ">"},
        {"compression": "zstd", "tile": (16, 16)},
        {"compression": "packbits"},
    ],
    ids=str,
)
def test_types_and_layouts(path, dtype, layout):
    tifffile.imwrite(path, GREY.astype(dtype), **layout)
    assert_reads(path, GREY)


@pytest.mark.parametrize("values", [GREY, FLOATS], ids=["integer", "float"])
def test_predictor(path, values):
    tifffile.imwrite(path, values, compression="zlib", predictor=True)
    assert_reads(path, values)


def test_jpeg_inside(path):
    tifffile.imwrite(path, np.dstack([GREY] * 3), compression="jpeg", compressionargs={"level": 99})
    assert np.abs(read(path).values - GREY).max() <= 3


@given(
    planar=st.booleans(),
    layout=st.sampled_from([{}, {"tile": (16, 32)}, {"rowsperstrip": 7, "compression": "zlib"}]),
    rows=st.sets(st.integers(0, 45), min_size=2, max_size=2).map(sorted),
    columns=st.sets(st.integers(0, 70), min_size=2, max_size=2).map(sorted),
    band=st.integers(1, 3),
)
def test_any_window_of_any_band(tmp_path_factory, planar, layout, rows, columns, band):
    path = tmp_path_factory.getbasetemp() / "window.tif"
    data, config = (LARGE, "separate") if planar else (np.moveaxis(LARGE, 0, 2), "contig")
    tifffile.imwrite(path, data, photometric="minisblack", planarconfig=config, **layout)
    expected = LARGE[band - 1, slice(*rows), slice(*columns)]
    assert_reads(path, expected, band=band, crop="{}:{},{}:{}".format(*rows, *columns))


def test_complex_float_is_power(path):
    tifffile.imwrite(path, COMPLEX)
    assert assert_reads(path, FLOATS**2).scale == "complex"


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_complex_int16_is_power(path, compression):
    pairs = np.dstack([GREY.astype("<i2") * -100, GREY.astype("<i2") * 99])
    pairs[0, :2] = (0, 0), (0, 5)
    tifffile.imwrite(path, pairs.view("<i4")[..., 0], compression=compression, extratags=gdal("0"))
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[0].tags["SampleFormat"].overwrite(5)
    power = (pairs.astype(float) ** 2).sum(axis=2)
    assert assert_reads(path, with_gaps(power, power == 0)).stored_type == "complex int16"


@pytest.mark.parametrize(
    ("dtype", "stored", "tag"),
    [
        ("u1", 0, "0"),
        ("i2", -9999, "-9999"),
        ("f4", -9999.9, "-9999.9"),
        ("f4", np.nan, "nan"),
        ("f4", -3.4e38, "-3.39999999999999996e+38"),
        ("f4", np.finfo("f4").min, "-3.40282e+38"),
        ("f4", np.finfo("f4").min, "-1.7976931348623157e+308"),
        ("f8", np.finfo("f8").min, "-1.7976931348623157e+308"),
    ],
)
def test_no_data_tag(path, dtype, stored, tag, caplog):
    tifffile.imwrite(
        path, np.where(GREY > 200, stored, 1.0 * GREY).astype(dtype), extratags=gdal(tag)
    )
    assert_reads(path, with_gaps(GREY, GREY > 200))
    assert not caplog.records


@pytest.mark.parametrize("tag", [None, "-9999"])
def test_zero_is_data_unless_declared(path, tag):
    tifffile.imwrite(path, GREY // 100, extratags=gdal(tag))
    assert_reads(path, GREY // 100)


def test_gdal_band_names_scale_and_offset(path):
    tags = gdal("255", description=["VV", "VH"], scale=[1, 0.1], offset=[0, -30])
    bands = np.stack([GREY // 2, GREY])
    tifffile.imwrite(path, bands, photometric="minisblack", planarconfig="separate", extratags=tags)
    assert "--band: 1 (VV), 2 (VH)" in refusal(path)
    expected = with_gaps(10 ** ((GREY * 0.1 - 30) / 10), GREY == 255)
    assert_reads(path, expected, band="vh", scale="db")


def test_a_stated_db_unit_is_not_ignored_in_silence(path):
    tifffile.imwrite(path, FLOATS, extratags=gdal(unittype=["dB"]))
    assert "--scale db" in read(path).warnings[0]


def test_gdal_mask_and_overviews(path):
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(FLOATS)
        tiff.write(GREY < 200, subfiletype=4, photometric="mask")
        tiff.write(FLOATS[::2, ::2], subfiletype=1)
        tiff.write(GREY[::2, ::2] > 0, subfiletype=5, photometric="mask")
    assert_reads(path, with_gaps(FLOATS, GREY >= 200)[2:, 3:], crop="2:,3:")


def test_unmarked_overviews(path):
    with tifffile.TiffWriter(path) as tiff:
        for step in (1, 2, 4):
            tiff.write(FLOATS[::step, ::step], metadata=None)
    assert "overviews" in assert_reads(path, FLOATS).warnings[0]


def test_tiles_that_were_left_out_are_no_data(path):
    tiles = iter([np.ones((16, 16), "f4"), None])
    tifffile.imwrite(path, tiles, shape=(16, 32), dtype="f4", tile=(16, 16), extratags=gdal("-1"))
    assert_reads(path, with_gaps(np.ones((16, 32)), np.arange(32) >= 16))


def test_like_pages_are_bands_and_unlike_ones_are_variables(path):
    tifffile.imwrite(path, np.stack([FLOATS, 2 * FLOATS]))
    assert "--band: 1, 2" in refusal(path)
    assert_reads(path, 2 * FLOATS, band=2)
    tifffile.imwrite(path, GREY.T, append=True)
    assert "page3 (14 x 9 uint8)" in refusal(path)
    assert_reads(path, GREY.T, variable="page3")


@pytest.mark.parametrize("bands", [2, 6])
def test_bands_last_as_tifffile_saves_them(path, bands):
    tifffile.imwrite(path, np.dstack([FLOATS * band for band in range(1, bands + 1)]))
    assert_reads(path, 2 * FLOATS, band=2)


def test_alpha_band(path):
    tifffile.imwrite(path, np.dstack([GREY] * 3 + [GREY // 100]), photometric="rgb")
    assert_reads(path, with_gaps(GREY, GREY < 100))
    assert_reads(path, with_gaps(GREY, GREY < 100), band=2)


def test_min_is_white_reads_as_it_looks(path):
    tifffile.imwrite(path, 255 - GREY, photometric="miniswhite")
    assert_reads(path, GREY)
    Image.fromarray(GREY > 99).save(path, "TIFF", tiffinfo={262: 0})
    assert_reads(path, GREY > 99)


@pytest.mark.parametrize("compression", ["group3", "group4", "tiff_ccitt"])
def test_fax_compression_as_matlab_saves_a_logical(path, compression):
    Image.fromarray(GREY > 99).save(path, "TIFF", compression=compression, tiffinfo={262: 0})
    assert_reads(path, GREY > 99)


def test_a_boolean_array_from_tifffile_is_not_inverted(path):
    tifffile.imwrite(path, GREY > 99)
    assert_reads(path, GREY > 99)


def test_crop_moves_the_georeference(path):
    origin = [(33550, "d", 3, (10, 20, 0), True), (33922, "d", 6, (0, 0, 0, 500, 900, 0), True)]
    tifffile.imwrite(path, GREY, extratags=origin)
    assert read(path, crop="2:,3:").georeference.tiepoints == (0, 0, 0, 530, 860, 0)

    points = (0, 0, 0, 7, 45, 0, 14, 9, 0, 8, 44, 0)
    tifffile.imwrite(path, GREY, extratags=[(33922, "d", 12, points, True)])
    shifted = (-3, -2, 0, 7, 45, 0, 11, 7, 0, 8, 44, 0)
    assert read(path, crop="2:,3:").georeference.tiepoints == shifted

    matrix = np.array([[10, 1, 0, 500], [2, -20, 0, 900], [0, 0, 0, 0], [0, 0, 0, 1]])
    tifffile.imwrite(path, GREY, extratags=[(34264, "d", 16, matrix.ravel().tolist(), True)])
    moved = np.reshape(read(path, crop="2:,3:").georeference.transformation, (4, 4))
    assert np.array_equal(moved @ [1, 1, 0, 1], matrix @ [4, 3, 0, 1])


def test_keys_that_no_geotiff_could_hold_leave_the_image_readable(path):
    keys = (34735, "I", 8, (1, 1, 0, 1, 3072, 0, 1, 102100), True)
    tifffile.imwrite(path, FLOATS, extratags=[keys])
    assert read(path).georeference is None
