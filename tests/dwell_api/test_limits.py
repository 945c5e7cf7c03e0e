from contextlib import closing

import numpy as np
import pytest

from dwell_api import Allocation, InputError, Limits, Priors
from dwell_api.stages import MemoryLimits, StageExecutor
from tests.dwell_api.bench import SHAPE, Counter, refusal, serving, stage

CORNER = np.arange(24).reshape(SHAPE) == 0
ONES = np.ones(SHAPE)


def dwell(number=1, effort=ONES, total=24, **bounds):
    return Allocation(run_id="run", stage=number, total=total, effort=effort, **bounds)


def taking_dwell(**limits):
    return {"kinds": ("dwell",), "limits": Limits(**limits)}


@pytest.mark.parametrize(
    ("description", "good", "bad", "cause"),
    [
        ({"limits": Limits(cell_pulses_per_stage=2)}, stage(pulses=2), stage(pulses=3), "most 2"),
        ({"limits": Limits(cell_pulses_per_run=2)}, stage(pulses=2), stage(pulses=3), "the run"),
        ({"limits": Limits(pulses_per_stage=24)}, stage(), stage(pulses=1 + CORNER), "most 24"),
        ({"limits": Limits(forbidden=CORNER)}, stage(pulses=1 - CORNER), stage(), "forbidden"),
        ({"limits": Limits(beam=(3, 4))}, stage(), stage(pulses=1 + CORNER), "one count"),
        (
            {"limits": Limits(beam=(1, 6), forbidden=CORNER), "no_data": CORNER},
            stage(pulses=[[0], [1], [1], [1]]),
            stage(pulses=1 - CORNER),
            "forbidden",
        ),
        (
            {"limits": Limits(beam=(2, 2)), "no_data": CORNER},
            Allocation(run_id="run", stage=1, total=6, pulses=1 - CORNER),
            Allocation(run_id="run", stage=1, total=5, pulses=1 - CORNER),
            "over the stage's total",
        ),
        ({}, stage(), stage(pulses=2**31 * CORNER), "most 2147483647"),
        ({}, stage(), dwell(), "takes no dwell"),
        (taking_dwell(), dwell(), dwell(total=2.5), "whole pulses"),
        (taking_dwell(), dwell(), dwell(effort=-ONES), "negative"),
        (taking_dwell(), dwell(), dwell(effort=ONES * np.nan), "not finite"),
        (taking_dwell(cell_pulses_per_stage=1), dwell(floor=ONES), dwell(floor=2 * ONES), "limit"),
        (
            taking_dwell(forbidden=CORNER) | {"radar": False},
            dwell(effort=ONES - CORNER),
            dwell(),
            "forbidden",
        ),
    ],
)
def test_an_allocation_past_a_limit_never_reaches_the_driver(description, good, bad, cause):
    sensor = Counter(**description)
    with serving(sensor) as caller:
        caller.reserve()
        code, details = refusal(caller.acquire, bad)
        assert code == "INVALID_ARGUMENT" and cause in details
        assert not sensor.fired
        caller.acquire(good)


def test_a_cells_limit_for_the_run_counts_across_stages_and_pauses_but_not_runs():
    with serving(Counter(limits=Limits(cell_pulses_per_run=3))) as caller:
        caller.reserve()
        caller.acquire(stage(pulses=2))
        caller.release(recorded_stage=1)
        caller.reserve("other")
        caller.acquire(stage("other", pulses=3))
        caller.release("other")
        caller.reserve()
        assert refusal(caller.acquire, stage(number=2, pulses=2))[0] == "INVALID_ARGUMENT"
        caller.acquire(stage(number=2, pulses=1))


def test_a_dwell_stages_ceiling_is_lowered_to_the_limits():
    sensor = Counter(**taking_dwell(cell_pulses_per_stage=3, cell_pulses_per_run=4))
    with serving(sensor) as caller:
        caller.reserve()
        caller.acquire(dwell(effort=CORNER * 3.0))
        caller.acquire(dwell(2, ceiling=2 * ONES))
    assert np.all(sensor.fired[0].ceiling == 3)
    assert np.array_equal(sensor.fired[1].ceiling, 2 - CORNER)


@pytest.mark.parametrize(
    "description",
    [
        {"shape": (0, 3)},
        {"shape": (2, 2, 2)},
        {"shape": (2**14, 2**14)},
        {"kinds": "pulses"},
        {"radar": False},
        {"template": np.zeros((2, 2))},
        {"template": np.ones(2)},
        {"no_data": CORNER.T},
        {"limits": Limits(forbidden=ONES)},
        {"limits": Limits(pulses_per_stage=0)},
        {"limits": Limits(cell_pulses_per_run=1.5)},
        {"limits": Limits(beam=(0, 1))},
        {"limits": Limits(pulse_rate_hz=np.nan)},
        {"priors": Priors(mean=1, variance=1, noise_variance=0)},
    ],
)
def test_an_unusable_description_is_refused_when_the_sensor_is_made(description):
    with pytest.raises(InputError):
        Counter(**description)


@pytest.mark.parametrize(("memory", "cause"), [(2**20, "pass its limit"), (500, "had to forget")])
def test_a_runs_cap_holds_however_many_runs_come_between(memory, cause):
    sensor = Counter(limits=Limits(cell_pulses_per_run=4))
    executor = StageExecutor(sensor, MemoryLimits(answer_bytes=memory))

    def fire(run_id, number):
        executor.reserve(run_id, 0)
        executor.start(executor.instance_id, stage(run_id, number, pulses=4), []).done.wait()
        executor.release(run_id)

    with closing(executor):
        for run_id in ("first", *map(str, range(70))):
            fire(run_id, 1)
        with pytest.raises(InputError, match=cause):
            fire("first", 2)
    assert len(sensor.fired) == 71
