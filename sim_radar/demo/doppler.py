"""The Doppler demo: one scene of movers under clutter, scanned without Doppler and with it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dwellctl.detectors.detection import Detection
from dwellctl.report import write_comparison
from dwellctl.results.result import Result
from dwellctl.settings import Settings
from sim_radar.demo.pipeline import FIGURE, REPORT, Demo, Figures, Outcome, in_columns
from sim_radar.demo.search.figure import LISTED_COLOUR, TRUE_COLOUR
from sim_radar.scenes.search import load_scenario, read_scenario
from sim_radar.scenes.search.scene import noise_power
from sim_radar.sensors.coherent import CoherentRadar

SCENARIO, WITHOUT, WITH = "movers", "without-doppler", "with-doppler"
NOTE = """The movers' echoes are far weaker than those of the land and rain around them.
Doppler sorts echoes by velocity, which sets the movers apart. Both scans have
the same budget, and steer it to likely targets by the policy {}."""
SHARED = "Two movers share a place, so only the panel by velocity shows all six."


class DopplerDemo(Demo):
    """Both runs have the same scene, budget and policy."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._scenario = settings, read_scenario(SCENARIO)
        radar = CoherentRadar(load_scenario(SCENARIO), self._scenario.radar)
        self._axes = [np.asarray(axis.values) for axis in radar.description.axes]
        self._truth = np.array(
            [(each.range_m, each.velocity_mps, each.azimuth_deg) for each in self._scenario.targets]
        )
        self.heading = f"Movers under land and rain, {settings.pulses:g} pulses a beam"
        self.runs = {name: replace(settings, name=name, policy="auto") for name in (WITHOUT, WITH)}

    def radar_arguments(self, scratch: Path) -> Sequence[object]:
        return "--search", SCENARIO, "--seed", self._settings.seed

    def radars(self, scratch: Path) -> list[tuple[Sequence[object], Sequence[str]]]:
        text = (files("sim_radar.scenes.search") / f"{SCENARIO}.toml").read_text("utf-8")
        (plain := scratch / f"{SCENARIO}.toml").write_text(re.sub("doppler_pulses.*", "", text))
        flags = self.radar_arguments(scratch)
        return [(flags, [WITH]), ((*flags, "--search", plain), [WITHOUT])]

    def present(self, outcomes: Mapping[str, Outcome], scratch: Path) -> tuple[Figures, str]:
        table = [self._score(name, outcomes[name].result.detections) for name in self.runs]
        self._draw(outcomes[WITHOUT].result, outcomes[WITH].result, scratch / FIGURE)
        rows = [("", "movers listed", "false detections", "RMS error of their velocity")]
        for run in table:
            error = "n/a" if (mps := run["error_mps"]) is None else f"{mps:.2f} m/s"
            rows.append(
                (run["name"], f"{run['listed']} of {len(self._truth)}", run["false"], error)
            )
        columns = {rows[0][at]: {row[0]: str(row[at]) for row in rows[1:]} for at in (1, 2, 3)}
        run_files = {name: outcomes[name].run_file for name in self.runs}
        write_comparison(run_files, scratch / REPORT, title=self.heading, columns=columns)
        figures = {"pulses": self._settings.pulses, "seed": self._settings.seed, "runs": table}
        text = in_columns([[str(cell) for cell in row] for row in rows])
        note = NOTE.format(outcomes[WITH].result.summary.policy)
        return figures | {"targets": len(self._truth)}, f"{text}\n\n{note}\n{SHARED}"

    def _score(self, name: str, detections: Sequence[Detection]) -> Figures:
        """A detection is a mover's if it lies within a cell and a half on each axis that it has."""
        steps, errors = np.array([axis[1] - axis[0] for axis in self._axes]), {}
        for place in _places(detections):
            apart = np.nanmax(np.abs(place - self._truth) / steps, axis=1)
            if apart[nearest := apart.argmin()] <= 1.5:
                errors[nearest] = place[1] - self._truth[nearest, 1]
        error = np.sqrt(np.mean(np.square([*errors.values()] or np.nan)))
        return {
            "name": name,
            "listed": len(errors),
            "false": len(detections) - len(errors),
            "error_mps": None if np.isnan(error) else float(error),
        }

    def _draw(self, plain: Result, doppler: Result, path: Path) -> None:
        figure = Figure(figsize=(14, 5.2), dpi=100, layout="constrained")
        figure.suptitle(self.heading, x=0.01, ha="left", size=13, weight="bold")
        figure.supxlabel(SHARED, x=0.01, ha="left", size=11)
        first, second, third = figure.subplots(1, 3, sharey=True)
        speeds = self._axes[1]
        moving = np.abs(speeds) > 3.5 * (speeds[1] - speeds[0])
        self._panel(first, "Without Doppler", plain.image, plain, 2)
        title = "With Doppler: the strongest moving echo"
        self._panel(second, title, doppler.image[:, moving].max(1), doppler, 2)
        self._panel(third, "With Doppler: all beams, by velocity", doppler.image.max(2), doppler, 1)
        first.set_ylabel("range (km)")
        first.legend(loc="lower right", ncols=2, facecolor="black", labelcolor="white")
        figure.colorbar(third.images[0], ax=third, label="dB over one pulse's noise", extend="both")
        figure.savefig(path)

    def _panel(self, axes: Axes, title: str, power: np.ndarray, run: Result, across: int) -> None:
        ends = [
            end + way * (values[1] - values[0]) / 2
            for values in (self._axes[across], self._axes[0] / 1e3)
            for end, way in ((values[0], -1), (values[-1], 1))
        ]
        decibels = 10 * np.log10(np.maximum(power / noise_power(self._scenario.radar), 1e-3))
        extent = ends[0], ends[1], ends[2], ends[3]
        axes.imshow(
            decibels, "inferno", vmin=-12, vmax=60, origin="lower", aspect="auto", extent=extent
        )
        for places, label, marker, size, colour in (
            (self._truth, "true mover", "s", 260, TRUE_COLOUR),
            (_places(run.detections), "listed", "o", 130, LISTED_COLOUR),
        ):
            x, y = places[:, across], places[:, 0] / 1e3
            axes.scatter(x, y, size, "none", marker=marker, edgecolors=colour, label=label)
        axes.set_title(title, loc="left")
        axes.set_xlabel("azimuth (deg)" if across == 2 else "velocity (m/s, positive is away)")


def _places(detections: Sequence[Detection]) -> np.ndarray:
    """Rows of range, velocity and azimuth; NaN where unknown."""
    rows = [(each.range_m, each.velocity_mps, each.azimuth_deg) for each in detections]
    return np.array(rows, float).reshape(-1, 3)
