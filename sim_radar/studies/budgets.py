"""How many pulses are needed: the error on targets against the budget, as a table and a plot."""

from collections.abc import Mapping
from pathlib import Path

from dwellctl.files.atomic import atomic_file

EVEN, EVEN_DESPECKLED = "even pulses", "even pulses, despeckled"

#: For each way of spending pulses, the relative error at each number of pulses a cell.
Curves = Mapping[str, Mapping[float, float]]


def relative_error(pulses: float, gain_db: float) -> float:
    """The targets' RMS error over their RMS brightness. Even pulses have 1 / sqrt(pulses)."""
    return 10 ** (-gain_db / 20) / pulses**0.5


def format_table(curves: Curves) -> str:
    """A line for each curve, and a column for each budget."""
    budgets, title = sorted(curves[EVEN]), "Error on targets, at pulses a cell"
    rows = [(title, [f"{pulses:g}" for pulses in budgets])]
    rows += [(name, [f"{each[pulses]:.1%}" for pulses in budgets]) for name, each in curves.items()]
    width = max(len(name) for name, _ in rows)
    return "\n".join(
        name.ljust(width) + "".join(cell.rjust(9) for cell in cells) for name, cells in rows
    )


def write_plot(curves: Curves, path: Path) -> None:
    """Draw the curves on logarithmic axes, in the format that `path` ends in."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = Figure(figsize=(8.5, 4.8), dpi=120, layout="constrained")
    axes, budgets = figure.subplots(), sorted(curves[EVEN])
    even = {EVEN: "k-o", EVEN_DESPECKLED: "k--o"}
    for name, errors in curves.items():
        percents = [100 * errors[pulses] for pulses in budgets]
        axes.loglog(budgets, percents, even.get(name, "-o"), markersize=4, label=name)
    axes.set(xlabel="pulses a cell", ylabel="relative error on targets")
    axes.set_xticks(budgets, [f"{pulses:g}" for pulses in budgets])
    axes.set_xticks([], minor=True)
    axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    axes.yaxis.set_major_formatter("{x:g}%")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8e8e8")
    figure.legend(loc="outside right upper", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_file(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
