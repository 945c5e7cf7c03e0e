"""Damaged requests get a status code, fire nothing, and harm no run."""

import itertools
import threading

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from dwell_api.v1 import array_pb2
from dwell_api.v1 import sensor_pb2 as pb
from tests.dwell_api.bench import PATIENCE_S, SHAPE, Counter, refusal, serving, stage

METHOD = "/dwell_api.v1.SensorService/Acquire"


@pytest.fixture(scope="module")
def served():
    sensor = Counter()
    with serving(sensor) as caller:
        yield sensor, caller, (f"run-{number}" for number in itertools.count())


def row_by_row(caller, run_id):
    """A sound request of one pulse a cell, with a chunk for each row."""
    header = caller.messages(stage(run_id))[0]
    rows, columns = SHAPE
    common = {"name": "pulses", "type": array_pb2.ELEMENT_TYPE_UINT8, "shape": SHAPE}
    return [header] + [
        pb.AcquireRequest(
            chunk=common | {"offset": row * columns, "count": columns, "data": b"\1" * columns}
        )
        for row in range(rows)
    ]


def assert_harmless(served, damage, codes=("INVALID_ARGUMENT",)):
    sensor, caller, run_ids = served
    run_id, before = next(run_ids), len(sensor.fired)
    caller.reserve(run_id)
    try:
        damaged = damage(row_by_row(caller, run_id))
        raw = [each if isinstance(each, bytes) else each.SerializeToString() for each in damaged]
        call = caller.channel.stream_stream(METHOD)(iter(raw), timeout=PATIENCE_S)
        assert refusal(list, call)[0] in codes
        assert len(sensor.fired) == before
        assert caller.read(caller.stub.Acquire(iter(row_by_row(caller, run_id)))).pulses.all()
    finally:
        caller.release(run_id, 1)


@settings(max_examples=100)
@given(st.lists(st.integers(0, 4), max_size=7).filter(lambda order: order != [0, 1, 2, 3, 4]))
@example([0, 1, 2, 3])
@example([0, 1, 3, 2, 4])
@example([0, 1, 2, 3, 4, 4])
@example([0, 1, 2, 3, 4, 0])
def test_dropped_repeated_and_reordered_messages(served, order):
    assert_harmless(served, lambda messages: [messages[index] for index in order])


FIELDS = {
    "name": st.text(max_size=8) | st.just("x" * 100_000),
    "type": st.integers(-1, 9),
    "shape": st.lists(st.integers(0, 2**32 - 1), max_size=4),
    "offset": st.integers(0, 2**64 - 1),
    "count": st.integers(0, 2**32 - 1),
    "data": st.binary(max_size=20).filter(lambda data: len(data) != SHAPE[1]),
    "bitmap": st.binary(min_size=1, max_size=3).filter(lambda bitmap: bitmap != b"\x3f"),
}


@settings(max_examples=150)
@given(st.integers(1, 4), st.sampled_from(sorted(FIELDS)), st.data())
@pytest.mark.slow
def test_a_chunk_with_one_field_changed(served, index, field, data):
    def damage(messages):
        chunk = messages[index].chunk
        value = data.draw(FIELDS[field].filter(lambda value: value != getattr(chunk, field)))
        chunk.ClearField(field)
        chunk.MergeFrom(array_pb2.ArrayChunk(**{field: value}))
        return messages

    assert_harmless(served, damage)


@given(st.integers(0, 5), st.binary(max_size=30))
@example(5, b"\xff")
def test_bytes_that_are_no_message(served, index, junk):
    assert_harmless(
        served,
        lambda messages: [*messages[:index], junk, *messages[index + 1 :]],
        ("INVALID_ARGUMENT", "INTERNAL"),
    )


@pytest.mark.parametrize(
    ("size", "code"), [(2**20 + 1, "INVALID_ARGUMENT"), (5 * 2**20, "RESOURCE_EXHAUSTED")]
)
def test_an_oversized_chunk(served, size, code):
    def damage(messages):
        messages[1].chunk.data = bytes(size)
        return messages

    assert_harmless(served, damage, (code,))


@pytest.mark.parametrize(
    ("field", "value"),
    [("stage", 0), ("total", np.nan), ("total", -1), ("run_id", "")],
)
def test_a_header_out_of_range(served, field, value):
    def damage(messages):
        setattr(messages[0].allocation, field, value)
        return messages

    assert_harmless(served, damage)


def test_a_request_that_stalls_and_is_cancelled_fires_nothing_and_blocks_nobody(served):
    sensor, caller, _ = served
    stalled, over = threading.Event(), threading.Event()

    def stall():
        yield from row_by_row(caller, "stalled")[:-1]
        stalled.set()
        over.wait(PATIENCE_S)

    caller.reserve("stalled")
    call = caller.stub.Acquire(stall())
    assert stalled.wait(PATIENCE_S)
    caller.release("stalled")
    caller.reserve("next")
    assert caller.acquire(stage("next")).pulses.all()
    caller.release("next")
    call.cancel()
    over.set()
    assert "stalled" not in [allocation.run_id for allocation in sensor.fired]
