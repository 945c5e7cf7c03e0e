"""Files whose plain reading would be wrong, with nothing to show it."""

import csv

import h5py
import numpy as np
import pytest

from dwell_api import InputError
from dwellctl.files.read import read_mask, read_scene
from dwellctl.files.write import write_csv

VALUES = np.random.default_rng(0).integers(1, 5, (9, 14)).astype("<f4")


@pytest.mark.parametrize(
    ("start", "delta", "placed"), [(0, 1, False), (800, 0.5, False), (35, 1e-3, True)]
)
def test_an_isce_image_has_a_georeference_only_in_degrees(tmp_path, start, delta, placed):
    def properties(**entries):
        return "".join(
            f'<property name="{k}"><value>{v}</value></property>' for k, v in entries.items()
        )

    text = properties(WIDTH=14, LENGTH=9, NUMBER_BANDS=1, DATA_TYPE="FLOAT", SCHEME="BIL")
    for name, size in (("Coordinate1", 14), ("Coordinate2", 9)):
        inner = properties(startingValue=start, delta=delta, size=size)
        text += f'<component name="{name}">{inner}</component>'
    (tmp_path / "a.dat.xml").write_text(f"<imageFile>{text}</imageFile>")
    (tmp_path / "a.dat").write_bytes(VALUES.tobytes())
    assert (read_scene(tmp_path / "a.dat").georeference is not None) == placed


def test_an_ordinary_hdf5_fill_value_is_data(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("image", data=VALUES, fillvalue=1)
    scene = read_scene(tmp_path / "a.h5")
    np.testing.assert_array_equal(scene.values, VALUES)
    assert "--nodata=1" in scene.warnings[0]


def test_esri_skipbytes_counts_in_the_files_length(tmp_path):
    header = "NROWS 9\nNCOLS 14\nNBITS 32\nPIXELTYPE FLOAT\nBYTEORDER I\nSKIPBYTES 200\n"
    (tmp_path / "a.hdr").write_text(header)
    (tmp_path / "a.bil").write_bytes(data := bytes(200) + VALUES.tobytes())
    scene = read_scene(tmp_path / "a.bil")
    assert (scene.values.tolist(), scene.warnings) == (VALUES.tolist(), ())
    (tmp_path / "a.bil").write_bytes(data[:-100])
    with pytest.raises(InputError, match="truncated"):
        read_scene(tmp_path / "a.bil")


@pytest.mark.parametrize("quantity", ["DBTH", "DBTV"])
def test_odims_total_power_is_in_decibels(tmp_path, quantity):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["dataset1/data1/data"] = VALUES
        file.create_group("dataset1/data1/what").attrs["quantity"] = quantity
    assert "--scale db" in read_scene(tmp_path / "a.h5").warnings[0]


@pytest.mark.parametrize(
    "keypoints", ["0.65 0.6 0.75 0.7 0 0", "0.65 0.6 2 0.75 0.7 1", "0.65 0.6 1 0 0 0"]
)
def test_a_yolo_pose_is_its_box(tmp_path, keypoints):
    (tmp_path / "box.txt").write_text(box := "0 0.7 0.65 0.2 0.3")
    (tmp_path / "pose.txt").write_text(f"{box} {keypoints}")
    masks = [read_mask(tmp_path / name, (40, 50)) for name in ("box.txt", "pose.txt")]
    np.testing.assert_array_equal(*masks)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("\n220,", "\nTotal,", "line 10 has 'Total' as value 1.*remove that row"),
        (",30,", ",,", "line 1 has a blank as value 5"),
        ("\n145,", "\n,", "line 5 has a blank as value 1"),
    ],
)
def test_the_cell_that_spoils_a_tables_axes_is_named(tmp_path, old, new, words):
    lines = [["range_m", *range(0, 140, 10)], *([100 + 15 * n, *x] for n, x in enumerate(VALUES))]
    text = "\n".join(",".join(map(str, line)) for line in lines)
    (tmp_path / "a.csv").write_text(text.replace(old, new))
    with pytest.raises(InputError, match=words):
        read_scene(tmp_path / "a.csv")


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_delimiter_frees_a_formula_from_a_heading(tmp_path, delimiter):
    write_csv(tmp_path / "a.csv", ["row", "range;=1+1;", "a\t@b"], [])
    text = (tmp_path / "a.csv").read_text("utf-8-sig")
    assert '"range;' in text
    assert not [
        x for x in next(csv.reader([text], delimiter=delimiter)) if x.startswith(("=", "@"))
    ]
