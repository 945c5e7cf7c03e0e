"""The paper's figures for the Gaussian model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import product

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from dwell_api.model import Floats
from dwellctl.model.losses import MAE, MSE
from dwellctl.model.objective import Model, Objective
from dwellctl.schedules.calibration import calibrate, sobol_normals
from dwellctl.schedules.forecast import limit_db
from dwellctl.schedules.lookup import ScheduleTable, choose_table, tables_to_json
from dwellctl.settings import Settings
from sim_radar.studies.gains import paired_gain
from sim_radar.studies.gaussian import GaussianStudy
from sim_radar.studies.paper.curves import draw_gains
from sim_radar.studies.paper.request import Experiment, Request, Row

_SPARSITIES = (0.1, 0.01)
_SNRS_DB = (-10, -5, 0, 5, 7.5, 10, 12.5, 15, 17.5, 20, 25, 30, 35, 40)
_COARSE_SNRS_DB = (-10, 0, 5, 10, 15, 20, 25, 30, 40)
_PAPER_TRIALS, _QUICK_TRIALS = 4000, 120


@dataclass(frozen=True)
class _Point:
    """A study, with the panel for each of its losses and the curve for each of its runs."""

    study: GaussianStudy
    snr_db: float
    panels: tuple[str, ...]
    curves: tuple[str, ...]

    def rows(self, results: Floats) -> list[Row]:
        """`over_first` is the gain over the first run, whose error the pairing makes small."""
        return [
            {
                "panel": self.panels[loss],
                "curve": self.curves[run],
                "p0": self.study.model.sparsity,
                "snr_db": self.snr_db,
                "stages": self.study.runs[run].stages,
                "trials": len(results),
                "gain_db": (gain := self.study.gain(results, run, loss)).db,
                "gain_se_db": gain.se_db,
                "over_first_db": (over := paired_gain(*results[:, [0, run], loss, 1].T)).db,
                "over_first_se_db": over.se_db,
            }
            for loss, run in product(range(len(self.panels)), range(len(self.curves)))
        ]


def _run(request: Request, policy: str, stages: int, **more: object) -> Settings:
    settings = Settings(policy=policy, stages=stages, pulses=1, seed=request.scene.seed)
    return replace(settings, **more)  # type: ignore[arg-type]


def _gains(points: list[_Point], trials: int, title: str, along: str = "snr_db") -> Experiment:
    def tabulate(results: Mapping[str, Floats]) -> list[Row]:
        return [row for n, point in enumerate(points) for row in point.rows(results[str(n)])]

    return Experiment(
        studies={str(n): (point.study, trials) for n, point in enumerate(points)},
        tabulate=tabulate,
        draw=partial(draw_gains, title=f"{title} ({trials} trials a point)", along=along),
    )


def gain_against_snr(request: Request) -> Experiment:
    """Figure 1: the reduction in MSE and in MAE."""
    runs = {
        f"{name}, {stages} stages": _run(request, policy, stages, loss=loss)
        for name, policy, loss in (
            ("olfc-mse", "olfc", "mse"),
            ("olfc-mae", "olfc", "mae"),
            ("ds", "ds", "mse"),
        )
        for stages in (2, 10)
    } | {"oracle": _run(request, "oracle", 1)}
    study = partial(
        GaussianStudy, runs=(*runs.values(),), losses=(MSE, MAE), seed=request.scene.seed
    )
    points = [
        _Point(
            study(model=Model.at(p0, snr)), snr, (f"MSE, p0 = {p0}", f"MAE, p0 = {p0}"), (*runs,)
        )
        for p0, snr in product(_SPARSITIES, _SNRS_DB)
    ]
    experiment = _gains(points, request.trials(_PAPER_TRIALS, _QUICK_TRIALS), "Gain against SNR")

    def tabulate(results: Mapping[str, Floats]) -> list[Row]:
        return sorted(experiment.tabulate(results), key=lambda row: "MAE" in str(row["panel"]))

    return replace(experiment, tabulate=tabulate)


def gain_against_stages(request: Request) -> Experiment:
    """Figure 2, with sequential thresholding and the limit added."""
    runs = [_run(request, *pair) for pair in product(("olfc", "ds", "st"), range(2, 11))]
    points = [
        _Point(
            GaussianStudy(model=Model.at(p0, snr), runs=(*runs,), seed=request.scene.seed),
            snr,
            (f"p0 = {p0}, SNR {snr} dB",),
            tuple(str(run.policy) for run in runs),
        )
        for snr, p0 in product((10, 20), _SPARSITIES)
    ]
    trials = request.trials(_PAPER_TRIALS, _QUICK_TRIALS)
    experiment = _gains(points, trials, "Gain in MSE against stages", along="stages")

    def tabulate(results: Mapping[str, Floats]) -> list[Row]:
        rows = experiment.tabulate(results)
        return rows + [_limit(row) for row in rows if row["curve"] == "olfc"]

    return replace(experiment, tabulate=tabulate)


def _limit(row: Row) -> Row:
    p0, snr_db, stages = np.array([row["p0"], row["snr_db"], row["stages"]], float).tolist()
    gain_db = limit_db(Objective(), Model.at(p0, snr_db), int(stages))
    unmeasured = dict.fromkeys(("trials", "gain_se_db", "over_first_db", "over_first_se_db"))
    return row | unmeasured | {"curve": "limit", "gain_db": gain_db}


def rollout(request: Request) -> Experiment:
    """Figure 3: rollout against the policy that it improves on, both with a fixed exponent."""
    points = []
    for p0, snr in product(_SPARSITIES, _COARSE_SNRS_DB):
        runs = [
            _run(request, policy, stages, schedule=_fixed_exponent_schedule(p0))
            for stages, policy in product((5, 10), ("olfc", "rollout"))
        ]
        for pair in (runs[:2], runs[2:]):
            study = GaussianStudy(
                model=Model.at(p0, snr), runs=(*pair,), cells=1000, seed=request.scene.seed
            )
            panel = f"p0 = {p0}, {pair[0].stages} stages"
            points.append(_Point(study, snr, (panel,), ("olfc", "rollout")))
    return _gains(points, request.trials(1000, 60), "Rollout, on 1000 cells")


@lru_cache(maxsize=2)
def _fixed_exponent_schedule(sparsity: float) -> str:
    models = [Model.at(sparsity, snr) for snr in _SNRS_DB]
    normals = sobol_normals(10, 2**13, np.random.default_rng(0))
    openings, exponents = calibrate(Objective(), models, normals, fixed_exponent=True)
    table = ScheduleTable(
        objective=Objective(),
        sparsities=(sparsity,),
        spreads=(models[0].spread,),
        snrs_db=_SNRS_DB,
        openings=openings[None, None],
        exponents=exponents[None, None],
    )
    return tables_to_json([table], {"fixed_exponent": True})


def mismatches(request: Request) -> Experiment:
    """Figure 5's three mismatches, each beside its opposite, and the noise's from the text."""
    points = []
    for panel, p0, spread, name, factor in (
        ("p0 = 0.1, taken as 0.01", 0.1, 0.25, "sparsity", 0.1),
        ("p0 = 0.01, taken as 0.1", 0.01, 0.25, "sparsity", 10),
        ("mean taken 4 dB too high", 0.01, 0.4, "prior_mean", 10**0.2),
        ("mean taken 4 dB too low", 0.01, 0.4, "prior_mean", 10**-0.2),
        ("noise taken 4 dB too low", 0.01, 0.4, "noise_variance", 10**-0.4),
        ("noise taken 4 dB too high", 0.01, 0.4, "noise_variance", 10**0.4),
    ):
        for snr in _COARSE_SNRS_DB:
            model = Model.at(p0, snr, spread)
            true = {"sparsity": p0, "prior_mean": model.mean, "noise_variance": model.noise**2}
            wrong = {name: true[name] * factor}
            runs = {
                "olfc, 2 stages, true priors": _run(request, "olfc", 2),
                "olfc, 10 stages, true priors": _run(request, "olfc", 10),
                "olfc, 2 stages": _run(request, "olfc", 2, **wrong),
                "olfc, 10 stages": _run(request, "olfc", 10, **wrong),
                "ds, 10 stages": _run(request, "ds", 10, **wrong),
            }
            study = GaussianStudy(model=model, runs=(*runs.values(),), seed=request.scene.seed)
            points.append(_Point(study, snr, (panel,), (*runs,)))
    trials = request.trials(_PAPER_TRIALS, _QUICK_TRIALS)
    return _gains(points, trials, "Gain in MSE with a wrong prior, which uniform shares")


def budget_by_stage(request: Request) -> Experiment:
    """Figure 4: the shipped schedule of 10 stages, at p0 = 0.01. It needs no trials."""
    table = choose_table(None, Objective())
    rows: list[Row] = [
        {"snr_db": snr, "stage": stage, "share": share}
        for snr in table.snrs_db
        for stage, share in enumerate(table.schedule(Model.at(0.01, snr), 10, 0.5).shares, 1)
    ]
    return Experiment(studies={}, tabulate=lambda _: rows, draw=_draw_budget)


def _draw_budget(rows: Sequence[Row]) -> Figure:
    snrs = np.unique(np.array([row["snr_db"] for row in rows], float))
    shares = np.array([row["share"] for row in rows], float).reshape(snrs.size, -1)
    stages = np.arange(1, shares.shape[1] + 1)
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    figure.suptitle("Share of the budget in each stage: 10 stages, MSE, p0 = 0.01")
    left, right = figure.subplots(1, 2)
    colours = colormaps["viridis"](np.linspace(0, 1, stages.size))
    left.stackplot(snrs, shares.T, colors=colours, labels=stages, edgecolor="white", linewidth=0.4)
    left.set(xlabel="SNR (dB)", ylabel="share", xlim=(snrs[0], snrs[-1]), ylim=(0, 1))
    left.legend(title="stage", loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
    for snr in (0, 10, 20, 30):
        right.plot(stages, shares[snrs == snr][0], marker=".", label=f"{snr} dB")
    right.set(xlabel="stage", ylabel="share", xticks=stages)
    right.legend(title="SNR")
    right.grid(alpha=0.3)
    return figure
