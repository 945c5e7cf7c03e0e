"""Which faults strike, and where."""

import itertools
import random
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

STAGES = 4
#: A watch has a fault in every third frame, so that it has tracks to lose.
FRAMES = 3 * STAGES
#: The points of a stage at which a process waits for the test, and the phase that each is in.
POINTS = {
    "decided": "before",
    "recording": "before",
    "recorded": "before",
    "firing": "during",
    "fired": "after",
    "received": "after",
    "storing": "after",
    "stored": "after",
}
#: A watch reaches these too, on its second thread, before the frame after next.
WATCH_POINTS = POINTS | {"storing tracks": "before", "tracks given out": "before"}
#: The call that `dwellctl abort` makes.
HALT = "operator's abort"
SENSOR_SURVIVES = (
    *("kill controller", "Ctrl-C", "hang-up", "freeze sensor"),
    *("reset link", "silence link", "slow link", HALT),
)
#: The stage goes on until it is aborted, and has then fired half of the grid.
LATE = "late stage"
#: Whether the radar has beams, the policy, and the kind of allocation.
SET_UPS = (
    *((False, "olfc", "dwell"), (False, "olfc", "pulses"), (False, "olfc-swerling", "pulses")),
    *((True, "olfc-search", "pulses"), (True, "alert-confirm", "pulses")),
)
SENSOR_DIES = ("kill sensor", "kill both")


@dataclass(frozen=True)
class Fault:
    """One fault.

    Attributes:
        kind: What happens.
        stage: The stage, from 1.
        point: The point of that stage.
        delay_s: If above 0, the process goes on for this long first, so that faults also land
            between the points.
        lasting: Whether it lasts until the controller gives up, or only a moment. A stage that
            is struck while it fires goes on firing for as long, unless it is aborted.
    """

    kind: str
    stage: int
    point: str
    delay_s: float
    lasting: bool


@dataclass(frozen=True)
class Plan:
    """One run with a fault in each stage, or one watch with as many."""

    number: int
    beams: bool
    policy: str
    send: str
    seed: int
    faults: tuple[Fault, ...]
    watch: bool = False


def plans(seed: int, *, watch: bool = False) -> Iterator[Plan]:
    """Endless runs. In three of four the sensor survives, so the image can be compared."""
    rng = random.Random(seed)
    late = [(LATE, "firing")] * 8
    points = WATCH_POINTS if watch else POINTS
    set_ups = [(True, policy, "pulses") for policy in ("auto", "uniform")] if watch else SET_UPS
    mild = [_deck(SENSOR_SURVIVES, points, rng, late) for _ in range(STAGES)]
    fatal = [_deck(SENSOR_DIES, points, rng, []) for _ in range(STAGES)]
    for number in itertools.count():
        spared = rng.randrange(STAGES)
        faults = []
        for stage in range(STAGES):
            kind, point = next((fatal if number % 4 == 3 and stage != spared else mild)[stage])
            delay_s = rng.choice((0, rng.uniform(0, 0.005)))
            lasting = kind == LATE or rng.random() < 1 / 3
            faults.append(
                Fault(
                    kind,
                    3 * stage + rng.randint(1, 3) if watch else stage + 1,
                    point,
                    delay_s,
                    lasting,
                )
            )
        yield Plan(number, *rng.choice(set_ups), rng.randrange(1000), tuple(faults), watch)


def _deck(
    kinds: Sequence[str], points: Iterable[str], rng: random.Random, more: list[tuple[str, str]]
) -> Iterator[tuple[str, str]]:
    """Every kind at every point, in a new order each time round. Firing has triple weight."""
    cards = [*itertools.product(kinds, [*points, "firing", "firing"]), *more]
    while True:
        yield from rng.sample(cards, len(cards))
