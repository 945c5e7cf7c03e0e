"""Trials in the paper's Gaussian model."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dwell_api.errors import InputError
from dwell_api.model import Description, Floats, Mask, Returns
from dwellctl.engine.loop import Loop
from dwellctl.model.effort import EffortFunction, parse_effort_function
from dwellctl.model.losses import MSE, Loss
from dwellctl.model.objective import Model
from dwellctl.settings import Settings
from sim_radar.studies.gains import Gain, paired_gain
from sim_radar.studies.kernels import observe, to_normals
from sim_radar.studies.oracle import ORACLE, GaussianOracle

DEFAULT_CELLS = 10_000
#: The cell-stages in one job: about a second's work, which is all that an interruption loses.
_JOB_SIZE = 5e7
_MOST_DRAWS = 2**28


@dataclass(frozen=True, kw_only=True, eq=False)
class GaussianStudy:
    """Several runs on the same signals and the same noise.

    Attributes:
        model: The truth. A run's settings may give it other priors.
        runs: The settings of each run, with `pulses` at the model's effort.
        losses: What the estimates' errors on the targets are scored by.
        prior_map: Each cell's true chance of a target, in place of the model's sparsity.
    """

    model: Model
    runs: tuple[Settings, ...]
    losses: tuple[Loss, ...] = (MSE,)
    cells: int = DEFAULT_CELLS
    seed: int = 0
    prior_map: Floats | None = None

    def __post_init__(self) -> None:
        if self.cells * max(run.stages for run in self.runs) > _MOST_DRAWS:
            raise InputError(
                f"a trial's noise would not fit in memory: keep cells x stages to {_MOST_DRAWS}"
            )

    @property
    def trials_a_job(self) -> int:
        """How many trials make a job of a handy size."""
        slow = {"rollout": 1e5}
        work = sum(run.stages * (self.cells + slow.get(str(run.policy), 5e3)) for run in self.runs)
        return max(int(_JOB_SIZE / work), 1)

    @cached_property
    def description(self) -> Description:
        """The sensor, as the loop is told of it."""
        shape = (self.cells,) if self.prior_map is None else self.prior_map.shape
        priors = self.model.priors()
        return Description(shape=shape, kinds=("dwell",), radar=False, signed=True, priors=priors)

    def start(self, run: Settings, support: Mask) -> Loop:
        """A loop for `run`. Only the oracle is told the `support`."""
        oracle = partial(GaussianOracle, weights=support) if run.policy == ORACLE else None
        return Loop(self.description, run, policy=oracle)

    def run_trials(self, first: int, stop: int) -> Floats:
        """(trials, runs, losses, 2): the loss under one uniform stage, and under each run."""
        return np.array([self._trial(number) for number in range(first, stop)])

    def gain(self, results: Floats, run: int, loss: int = 0) -> Gain:
        """The gain of one run, by one loss, in `results` from `run_trials`."""
        return paired_gain(*results[:, run, loss].T)

    def _trial(self, number: int) -> Floats:
        model, shape = self.model, self.description.shape
        rng = np.random.Generator(np.random.SFC64((self.seed, number)))
        chances = model.sparsity if self.prior_map is None else self.prior_map.ravel()
        support = rng.random(self.cells) < chances
        targets = np.flatnonzero(support)
        signal = np.zeros(self.cells, np.float32)
        signal[targets] = amplitudes = rng.normal(model.mean, model.deviation, targets.size)
        noise = draw_noise(rng, max(run.stages for run in self.runs), self.cells, model.noise)
        totals = np.empty((len(self.runs), len(self.losses), 2))
        for run, total in zip(self.runs, totals, strict=True):
            loop, h = self.start(run, support), parse_effort_function(run.effort_function)
            while not loop.done:
                effort = loop.ask().effort
                assert effort is not None
                seen = np.empty_like(signal)
                observe(0, self.cells, signal, noise[loop.stage], h(effort.ravel()), seen)
                loop.tell(Returns(observations=seen.reshape(shape)))
            uniform = self._uniform_estimate(loop, h, amplitudes, noise[0, targets])
            errors = np.abs(np.stack((uniform, loop.image().ravel()[targets])) - amplitudes)
            total[:] = [loss(errors).sum(axis=1) for loss in self.losses]
        return totals

    def _uniform_estimate(
        self, loop: Loop, h: EffortFunction, amplitudes: Floats, noise: Floats
    ) -> Floats:
        """The targets' posterior means after one uniform stage, under the priors of `loop`."""
        priors = loop.priors
        assert priors is not None
        bought, known = h(np.array(self.model.effort)), priors.noise_variance / priors.variance
        return (known * priors.mean + bought * amplitudes + bought**0.5 * noise) / (known + bought)


def draw_noise(rng: np.random.Generator, stages: int, cells: int, deviation: float) -> Floats:
    """(stages, at least `cells`) normal draws. A stage's are the same however many follow."""
    bits = rng.bit_generator.random_raw((stages, (cells + 1) // 2))
    noise = np.empty((stages, 2 * bits.shape[1]), np.float32)
    to_normals(0, stages, bits, deviation, noise)
    return noise
