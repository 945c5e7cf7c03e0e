import dataclasses
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dwell_api
from dwell_api import (
    Allocation,
    Axis,
    ContractError,
    Description,
    Georeference,
    Limits,
    Priors,
    Returns,
    Site,
    wire,
)
from dwell_api.v1 import sensor_pb2 as pb

SHAPE = (3, 5)
COUNTS = np.arange(15).reshape(SHAPE)
PRIORS = Priors(mean=1.5, variance=0.1, noise_variance=2.0, background=-1.0, sparsity=0.01)
FULL_DESCRIPTION = Description(
    shape=SHAPE,
    kinds=("dwell", "pulses"),
    signed=True,
    name="<b>é",
    units="W",
    limits=Limits(
        cell_pulses_per_stage=1,
        cell_pulses_per_run=2,
        pulses_per_stage=2**40,
        forbidden=COUNTS == 1,
        beam=(2, 3),
        pulse_rate_hz=1e3,
        burst=1,
        beam_move_s=0.01,
        saturation=4095.0,
    ),
    axes=(Axis("range", "m", [0, 1.5, 3]), Axis("bearing", "", np.arange(5), "azimuth")),
    sidelobe_db=13.5,
    site=Site(latitude_deg=51.5, longitude_deg=-0.5, height_m=30, heading_deg=10),
    template=np.array([[0.1, 0.7]]),
    no_data=COUNTS == 2,
    priors=PRIORS,
    georeference=Georeference(
        pixel_scale=(1.0, 2.0),
        tiepoints=(3.0,),
        transformation=(4.0,),
        geo_keys=(5, 6),
        geo_doubles=(7.0,),
        geo_ascii="WGS 84|",
    ),
)
FULL_ALLOCATION = Allocation(
    run_id="run",
    stage=256,
    total=2.5,
    effort=COUNTS / 7,
    floor=COUNTS,
    ceiling=COUNTS * 1000,
    dither_seed=2**64 - 1,
    sparsity=0.1,
    pulse_interval_s=1e-3,
)
FULL_RETURNS = Returns(
    means=COUNTS / 3,
    pulses=COUNTS,
    observations=-COUNTS / 9,
    effort=COUNTS / 2,
    priors=PRIORS,
    deviations=COUNTS / 5,
    correlations=COUNTS / 20,
    time_s=12.5,
)


def assert_same(one, other):
    np.testing.assert_equal(dataclasses.asdict(one), dataclasses.asdict(other))


@pytest.mark.parametrize("compact", [True, False])
def test_every_field_crosses_the_wire(compact):
    for description in (FULL_DESCRIPTION, Description(shape=(7,), kinds=("dwell",), radar=False)):
        parts = wire.encode_description(description, compact=compact)
        assert_same(wire.decode_description(parts), description)
    for allocation in (FULL_ALLOCATION, Allocation(run_id="a", stage=1, total=105, pulses=COUNTS)):
        messages = wire.wrap(pb.AcquireRequest, wire.encode_allocation(allocation, compact=compact))
        assert_same(wire.decode_allocation(wire.unwrap(messages), SHAPE), allocation)
    for returns in (FULL_RETURNS, Returns()):
        parts = wire.encode_returns(returns, compact=compact, scatter=True)
        assert_same(wire.decode_returns(parts, SHAPE), returns)


def test_the_examples_above_set_every_field_of_the_model():
    for value in (FULL_DESCRIPTION, FULL_DESCRIPTION.limits, FULL_ALLOCATION, FULL_RETURNS):
        unset = {name for name, field in vars(value).items() if field is None}
        assert unset == ({"pulses"} if value is FULL_ALLOCATION else set())


def test_a_stream_that_lacks_a_whole_array_is_not_taken_for_one_without_it():
    parts = list(wire.encode_returns(Returns(means=COUNTS / 3, pulses=COUNTS)))
    with pytest.raises(ContractError, match="ended at cell 0 of pulses"):
        wire.decode_returns(parts[:-1], SHAPE)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        (pb.Description(shape=[2**14, 2**14], kinds=[1]), "the grid has shape"),
        (pb.Description(shape=[4]), "no kind"),
        (pb.Description(shape=[4], kinds=[1], arrays=["forbiden"]), "no array is called"),
        (pb.Description(shape=[4], kinds=[1], arrays=["no_data"] * 2), "announced twice"),
        (pb.Description(shape=[4], kinds=[1], georeference={"geo_keys": [2**16]}), "0 to 65535"),
        (pb.Description(shape=[4], kinds=[1], limits={"cell_pulses_per_stage": 0}), "from 1"),
        (pb.Description(shape=[4], kinds=[1], limits={"pulse_rate_hz": 0}), "pulse rate"),
        (pb.Description(shape=[4], kinds=[1], continuous_effort=True), "no radar"),
        (pb.Returns(), "out of place"),
    ],
)
def test_a_bad_description_is_refused(header, cause):
    with pytest.raises(ContractError, match=cause):
        wire.decode_description([header])


def test_a_kind_from_a_later_version_is_passed_over():
    assert wire.decode_description([pb.Description(shape=[4], kinds=[9, 1])]).kinds == ("pulses",)


@pytest.mark.parametrize("name", ["array", "sensor"])
def test_every_field_states_its_unit(name):
    text = (Path(dwell_api.__file__).parent / "v1" / f"{name}.proto").read_text()
    fields = re.findall(r"((?: *//.*\n)*) *(?:repeated |optional )?[\w.]+ ([a-z_]+) = \d+;", text)
    assert fields
    assert [field for comment, field in fields if not re.search(r"\([^)]+\)[.:]", comment)] == []


def test_writing_a_sensor_loads_no_grpc_and_the_package_alone_no_numpy():
    code = """
import sys, dwell_api
assert "numpy" not in sys.modules
from dwell_api import Sensor
assert "grpc" not in sys.modules
from dwell_api import *
assert not {"dwellctl", "sim_radar"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
