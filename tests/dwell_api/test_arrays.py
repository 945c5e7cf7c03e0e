import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from dwell_api import ContractError
from dwell_api.arrays import MAX_CHUNK_BYTES, ArrayReader, Expected, encode_array
from dwell_api.v1 import array_pb2 as pb

shapes = array_shapes(min_dims=1, max_dims=2, max_side=24)


def decode(chunks, content, shape=None):
    reader = ArrayReader(["a"], {"a": Expected(content, shape)})
    for chunk in chunks:
        reader.add(pb.ArrayChunk.FromString(chunk.SerializeToString()))
    return reader.finish()["a"]


@given(arrays(st.sampled_from(["<f4", "<f8"]), shapes, fill=st.just(0)))
def test_real_numbers_keep_every_bit(array):
    decoded = decode(encode_array("a", array, "real"), "real")
    assert (decoded.shape, decoded.tobytes()) == (array.shape, array.tobytes())


@given(arrays(np.uint32, shapes, fill=st.just(0)), st.booleans())
def test_counts_come_back_as_uint32(array, compact):
    decoded = decode(encode_array("a", array, "counts", compact=compact), "counts")
    assert decoded.dtype == np.uint32 and decoded.flags.writeable
    assert np.array_equal(decoded, array)


@given(arrays(bool, shapes), st.booleans())
def test_masks_come_back_as_booleans(mask, compact):
    decoded = decode(encode_array("a", mask, "mask", compact=compact), "mask")
    assert decoded.dtype == bool and np.array_equal(decoded, mask)


def test_the_bytes_are_little_endian_and_row_major_whatever_the_source():
    array = np.asfortranarray(np.array([[1, 2], [3, 0x0405]], ">i8"))
    (chunk,) = encode_array("a", array, "counts", compact=False)
    assert chunk.data == bytes([1, 0, 0, 0, 2, 0, 0, 0, 3, 0, 0, 0, 5, 4, 0, 0])


def test_a_bitmap_starts_at_the_least_significant_bit():
    array = np.zeros(20, int)
    array[[1, 8]] = 7, 300
    (chunk,) = encode_array("a", array, "counts")
    assert (chunk.bitmap, chunk.data) == (bytes([2, 1, 0]), bytes([7, 0, 44, 1]))


@pytest.mark.parametrize(("most", "size"), [(255, 1), (256, 2), (65535, 2), (65536, 4)])
def test_counts_take_the_narrowest_type(most, size):
    (chunk,) = encode_array("a", np.array([1, most]), "counts")
    assert len(chunk.data) == 2 * size


@pytest.mark.parametrize(("content", "size"), [("counts", 4), ("mask", 1), ("real", 8)])
def test_plain_arrays_are_dense_and_of_one_type(content, size):
    (chunk,) = encode_array("a", np.eye(30, dtype=np.float32), content, compact=False)
    assert not chunk.bitmap and len(chunk.data) == 900 * size


def test_a_large_array_is_cut_up_and_each_chunk_is_as_small_as_it_can_be():
    array = np.random.default_rng(0).random((700, 1001), np.float32)
    array[262:] *= array[262:] < 0.01
    chunks = list(encode_array("a", array, "real"))
    assert [bool(chunk.bitmap) for chunk in chunks] == [False, True, True]
    assert max(len(chunk.data) + len(chunk.bitmap) for chunk in chunks) == MAX_CHUNK_BYTES
    assert np.array_equal(decode(chunks, "real"), array)
    for wrong in (chunks[::-1], chunks[::2], chunks[:2], [chunks[0], *chunks], chunks * 2):
        with pytest.raises(ContractError):
            decode(wrong, "real")


@pytest.mark.parametrize("values", [[-1], [0.5], [np.nan], [np.inf], [2**32], [1j], ["1"], []])
def test_counts_that_would_change_are_not_encoded(values):
    with pytest.raises(ContractError):
        list(encode_array("a", np.array(values), "counts"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"name": "b"}, "in place of"),
        ({"type": 0}, "element type"),
        ({"type": 99}, "element type"),
        ({"type": pb.ELEMENT_TYPE_FLOAT32, "data": bytes(16)}, "as floats"),
        ({"shape": []}, "has shape"),
        ({"shape": [4, 0]}, "has shape"),
        ({"shape": [1, 1, 1, 2, 2]}, "has shape"),
        ({"shape": [2**14, 2**14]}, "has shape"),
        ({"shape": [2**32 - 1, 2**32 - 1]}, "has shape"),
        ({"offset": 2**64 - 1}, "is due"),
        ({"count": 0, "data": b""}, "is due"),
        ({"count": 5, "data": bytes(5)}, "is due"),
        ({"count": 3, "data": bytes(3)}, "stream ended"),
        ({"data": bytes(3)}, "3 bytes for 4"),
        ({"data": bytes([0, 2, 0, 0])}, "only 0 and 1"),
        ({"bitmap": bytes([0b11101])}, "bitmap"),
        ({"bitmap": bytes([0b1111, 0])}, "bitmap"),
        ({"bitmap": bytes([0b0111])}, "4 bytes for 3"),
        ({"shape": [2**27], "count": 2**20 + 1, "data": bytes(2**20 + 1)}, "at most 1 MiB"),
        ({"shape": [2**27], "count": 2**27, "bitmap": b"\x01"}, "bitmap"),
    ],
)
def test_a_bad_chunk_is_refused_before_its_array_is_allocated(change, cause):
    good = {"name": "a", "type": pb.ELEMENT_TYPE_UINT8, "shape": [2, 2], "count": 4}
    chunk = pb.ArrayChunk(**good | {"data": bytes(4)} | change)
    tracemalloc.start()
    try:
        with pytest.raises(ContractError, match=cause):
            decode([chunk], "mask")
        assert tracemalloc.get_traced_memory()[1] < 4 * MAX_CHUNK_BYTES
    finally:
        tracemalloc.stop()


def test_an_array_may_not_change_type_or_shape_midway():
    first = pb.ArrayChunk(name="a", type=pb.ELEMENT_TYPE_UINT8, shape=[2], count=1, data=b"1")
    for change in ({"type": pb.ELEMENT_TYPE_UINT16, "data": b"12"}, {"shape": [1, 2]}):
        second = {"name": "a", "type": first.type, "shape": [2], "data": b"1"} | change
        with pytest.raises(ContractError, match="changes type or shape"):
            decode([first, pb.ArrayChunk(offset=1, count=1, **second)], "counts")
