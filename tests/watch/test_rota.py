"""Whatever the weights and the limits, each frame is within them, and no beam waits too long."""

import numpy as np
from hypothesis import assume, given
from hypothesis import strategies as st

from dwell_api import Allocation, Description, InputError, Limits
from dwell_api.rules import check_allocation, stage_seconds
from dwellctl import Settings
from dwellctl.engine.watch.rota import Rota
from dwellctl.geometry.footprint import Footprint

BEAMS = 20


def perhaps(low, high):
    return st.none() | st.integers(low, high)


@given(
    pulses=st.floats(0.3, 12),
    burst=st.integers(1, 3),
    a_beam=perhaps(3, 9),
    a_frame=perhaps(6, 80),
    move=perhaps(1, 3),
    shut=st.sets(st.integers(0, BEAMS - 1), max_size=5),
    seed=st.integers(0, 99),
)
def test_frames_keep_the_limits_and_the_revisit(pulses, burst, a_beam, a_frame, move, shut, seed):
    forbidden = np.zeros((40, BEAMS), bool)
    forbidden[7, list(shut)] = True
    limits = Limits(
        beam=(40, 1),
        burst=burst,
        cell_pulses_per_stage=a_beam,
        pulses_per_stage=a_frame,
        forbidden=forbidden,
        pulse_rate_hz=1000,
        beam_move_s=move and move / 1000,
    )
    description, rng = Description(shape=(40, BEAMS), limits=limits), np.random.default_rng(seed)
    settings = Settings(seconds=pulses * BEAMS / 1000) if move else Settings(pulses=pulses)
    footprint, frames = Footprint(description), []
    try:
        rota = Rota(description, settings, footprint)
    except InputError:
        assume(False)
    weights = rng.random(BEAMS) ** 12 + 1e-9
    for stage in range(1, 3 * rota.revisit + 1):
        rota.charge(counts := rota.share(weights, seed + stage))
        cells, total = footprint.to_cells(counts), int(counts.sum())
        allocation = Allocation(run_id="a", stage=stage, total=total, pulses=cells)
        check_allocation(description, allocation)
        if move:
            assert 0 < stage_seconds(description, allocation) <= settings.seconds + 1e-9
        else:
            assert total == rota.most
        frames.append(counts.ravel())
    spans = np.lib.stride_tricks.sliding_window_view(frames, rota.revisit, axis=0)
    assert np.array_equal(spans.any(-1).all(0), ~forbidden[7])


def test_even_weights_give_even_pulses():
    description = Description(shape=(40, BEAMS), limits=Limits(beam=(40, 1)))
    rota = Rota(description, Settings(pulses=2), Footprint(description))
    for seed in range(9):
        rota.charge(counts := rota.share(np.ones(BEAMS), seed))
        assert np.all(counts == 2)
