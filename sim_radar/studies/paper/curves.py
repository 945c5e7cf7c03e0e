"""Drawing panels of curves from a figure's rows."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from sim_radar.studies.paper.request import Row

#: A colour for each policy, from Okabe and Ito's set for colour-blind readers.
_COLOURS = {
    "olfc-mae": "#56B4E9",
    "olfc": "#0072B2",
    "rollout": "#CC79A7",
    "ds": "#D55E00",
    "st": "#E69F00",
    "limit": "#009E73",
    "oracle": "#333333",
}
_AXES = {"snr_db": "SNR (dB)", "stages": "stages"}


def draw_gains(rows: Sequence[Row], *, title: str, along: str, columns: int = 2) -> Figure:
    """A panel for each `panel` and a line for each `curve`, with bars of one standard error."""
    panels = list(dict.fromkeys(str(row["panel"]) for row in rows))
    height = -(-len(panels) // columns)
    figure = Figure(figsize=(5 * columns, 3.7 * height + 1.2), layout="constrained")
    figure.suptitle(title)
    for index, panel in enumerate(panels):
        axes = figure.add_subplot(height, columns, index + 1)
        here = [row for row in rows if row["panel"] == panel]
        for curve in dict.fromkeys(str(row["curve"]) for row in here):
            points = [row for row in here if row["curve"] == curve]
            x, y, error = np.array(
                [[row[name] for row in points] for name in (along, "gain_db", "gain_se_db")], float
            )
            colour = next(colour for name, colour in _COLOURS.items() if curve.startswith(name))
            axes.errorbar(
                x,
                y,
                np.nan_to_num(error),
                color="#56B4E9" if curve.endswith("true priors") else colour,
                linestyle="--" if ", 2 stages" in curve else ":" if curve == "oracle" else "-",
                linewidth=1.4,
                marker=".",
                markersize=4,
                label=curve,
            )
        axes.set(title=panel, xlabel=_AXES[along], ylabel="gain over uniform (dB)")
        axes.grid(alpha=0.3)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    return figure
