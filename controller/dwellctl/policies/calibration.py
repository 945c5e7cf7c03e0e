"""The paper's recursive Monte Carlo calibration of OLFC's fractions and exponents."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit, ndtri
from scipy.stats import qmc

from dwell_api.model import Floats
from dwellctl.policies.objective import Model, Objective
from dwellctl.policies.population import Population
from dwellctl.policies.schedule import Schedule

#: The convex solver is many times slower than water-filling, so it gets fewer samples.
DEFAULT_SAMPLES, CONVEX_SAMPLES = 2**14, 2**12
#: Fractions stay off 0 and 1, so that every stage observes something.
_FRACTIONS = (0.002, 0.95)
#: The second stage's exponent, as a part of the last stage's.
_BOLDNESS = (0.1, 1.0)
#: The deviation of the Gaussian window of the local quadratic fit over SNR.
_SMOOTHING_DB = 3.0


def sobol_normals(stages: int, samples: int, rng: np.random.Generator) -> Floats:
    """(stages, samples / 2) standard normals from a scrambled Sobol sequence, for a population."""
    points = qmc.Sobol(stages, seed=rng).random_base2(max(samples // 2 - 1, 1).bit_length())
    return ndtri(points.T.clip(1e-9, 1 - 1e-9)).copy(order="C")


def calibrate(
    objective: Objective,
    models: Sequence[Model],
    normals: Floats,
    *,
    fixed_exponent: bool = False,
    progress: Callable[[int], None] | None = None,
) -> tuple[Floats, Floats]:
    """Calibrate `models`, which differ in SNR alone, for up to `len(normals)` stages.

    Each schedule ends with that of one stage fewer, so only its first fraction and its exponent
    are searched. Both are smoothed over SNR before the next schedule is built on them.
    `progress` is told each number of stages that is done.

    Returns:
        The first fractions and the second stages' exponents, each (models, stages - 1).
    """
    populations = [Population.from_model(model, normals) for model in models]
    smoother = _smoother(np.array([model.snr_db for model in models]))
    openings = np.empty((len(models), 0))
    boldness = np.ones((len(models), len(normals) - 1))
    for column in range(len(normals) - 1):
        vary = column > 0 and not fixed_exponent
        found = np.array(
            [
                _best_opening(objective, population, model.effort, later.tolist(), vary, start)
                for population, model, later, start in zip(
                    populations, models, openings, boldness[:, max(column - 1, 0)], strict=True
                )
            ]
        )
        most = openings[:, -1] if column else _FRACTIONS[1]
        smooth = expit(smoother @ found[:, 0]).clip(_FRACTIONS[0], most)
        openings = np.column_stack((openings, smooth))
        boldness[:, column] = (smoother @ found[:, 1]).clip(*_BOLDNESS)
        if progress is not None:
            progress(column + 2)
    return openings, boldness * objective.loss.exponent


def _best_opening(
    objective: Objective,
    population: Population,
    budget: float,
    later: list[float],
    vary_exponent: bool,
    boldness: float,
) -> tuple[float, float]:
    """The logit of the best fraction to put before `later`, and the best boldness."""
    last = objective.loss.exponent

    def log_cost(point: Floats) -> float:
        early = last * float(point[1]) if vary_exponent else last
        schedule = Schedule.nested([*later, float(expit(point[0]))], early, last)
        return float(np.log(population.cost(objective, schedule, budget) + 1e-300))

    low, high = logit(_FRACTIONS)
    first = max(logit(later[-1] / (1 + later[-1])), low + 0.5) if later else 0.0
    start = min(max(boldness, 0.3), 0.9)
    simplex = np.array([[first, start], [first - 0.4, start], [first, start - 0.15]])
    size = 2 if vary_exponent else 1
    best = minimize(
        log_cost,
        simplex[0, :size],
        method="Nelder-Mead",
        bounds=[(low, high), _BOLDNESS][:size],
        options={
            "initial_simplex": simplex[: size + 1, :size],
            "xatol": 0.04,
            "fatol": 3e-4,
            "maxfev": 60,
        },
    ).x
    return float(best[0]), float(best[1]) if vary_exponent else 1.0


def _smoother(snrs_db: Floats) -> Floats:
    """The matrix that replaces each value by a local quadratic fit through its neighbours."""
    if snrs_db.size < 4:
        return np.eye(snrs_db.size)
    rows = []
    for centre in snrs_db:
        distance = (snrs_db - centre) / _SMOOTHING_DB
        root_window = np.exp(-(distance**2) / 4)
        basis = np.vander(distance, 3, increasing=True) * root_window[:, None]
        rows.append(np.linalg.pinv(basis)[0] * root_window)
    return np.array(rows)
