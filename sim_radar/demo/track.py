"""The tracking demo: watches by two policies, and a picture of one over the truth."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import dwellctl
from dwell_api.system import core_count
from dwellctl.cli.progress import progress_bar
from dwellctl.report import write_report
from dwellctl.results.tracks import TRACKS_CSV, TrackTable
from dwellctl.settings import Settings
from sim_radar.demo.pipeline import FIGURE, REPORT, Demo, Figures, Outcome, in_columns
from sim_radar.processes import start_simulator
from sim_radar.scenes.search import load_scenario
from sim_radar.studies.track import FRAMES, TrackStudy, place_of, score, summarise, usual_pulses
from sim_radar.studies.trials import TrialRunner

SHOWN, EVEN = "olfc", "uniform"
_TITLES = {SHOWN: f"pulses follow tracks ({SHOWN})", EVEN: f"even pulses ({EVEN})"}
_TRUE_COLOUR, _TRACK_COLOUR = "#c4c4c4", "#0072b2"
#: A watch of the built-in scenario ends while half of its targets are still there.
SCENARIO, _SCENARIO_FRAMES = "traffic", 140
WATCHES = 8
NOTE = f"""The table pools {WATCHES} watches by each policy: the share of a target's time in view
that a track was on it, and the false tracks in all. Luck still sways the
weakest targets' shares. The picture and the report show one of those watches."""


class TrackDemo(Demo):
    """Watches the scenario at `source`, or else the built-in traffic."""

    extras = (TRACKS_CSV,)

    def __init__(self, source: str | None, pulses: float | None, settings: Settings) -> None:
        self._source, self._seed = source or SCENARIO, settings.seed
        self._frames = _SCENARIO_FRAMES if self._source == SCENARIO else FRAMES
        self._scene = load_scenario(self._source, settings.seed)
        self._pulses = pulses or usual_pulses(self._scene.scenario)
        self.heading = (
            f"{self._scene.name}, {self._frames} frames of {self._pulses:g} pulses a beam"
        )
        self.runs = {
            name: replace(settings, name=f"One watch: {title}", policy=name, pulses=self._pulses)
            for name, title in _TITLES.items()
        }

    def radar_arguments(self, scratch: Path) -> Sequence[object]:
        return f"--search={self._source}", "--seed", self._seed

    def radars(self, scratch: Path) -> list[tuple[Sequence[object], Sequence[str]]]:
        return []  # A watch gives its frames as it goes, so `present` makes them.

    def present(self, outcomes: Mapping[str, Outcome], scratch: Path) -> tuple[Figures, str]:
        with start_simulator(*self.radar_arguments(scratch)) as radar:
            watches = {name: self._watch(radar.address, scratch / name) for name in self.runs}
        study = TrackStudy(
            scenario=self._scene.scenario,
            runs=tuple(self.runs.values()),
            frames=self._frames,
            seed=self._seed,
        )
        more = TrialRunner(workers=core_count()).run({"track": (study, WATCHES - 1)})["track"]
        rows = [
            {"policy": name} | summarise(np.vstack([score(self._scene, frames), more[:, at]]))
            for at, (name, frames) in enumerate(watches.items())
        ]
        self._draw(watches, scratch / FIGURE)
        with closing(TrackTable(scratch / TRACKS_CSV)) as tracks:
            for frame in watches[SHOWN]:
                tracks.add(frame)
        write_report(scratch / SHOWN / "run.sqlite", scratch / REPORT)
        figures = {"scenario": self._scene.name, "pulses": self._pulses, "seed": self._seed}
        figures |= {"frames": self._frames, "watches": WATCHES, "runs": rows}
        snrs = (f"{snr:g} dB" for snr in rows[0]["snr_db"])
        table = [("time held, by SNR", *snrs, "false")]
        table += [
            (
                _TITLES[row["policy"]],
                *(f"{x:.0%}" for x in row["held"]),
                f"{row['false_per_run'] * WATCHES:.0f}",
            )
            for row in rows
        ]
        return figures, f"{in_columns(table)}\n\n{NOTE}"

    def _watch(self, address: str, folder: Path) -> list[dwellctl.Frame]:
        folder.mkdir()
        frames, settings = [], self.runs[folder.name]
        with (
            dwellctl.track(
                address, settings, self._frames, run_file=folder / "run.sqlite"
            ) as watch,
            progress_bar(self._frames, "frames") as bar,
        ):
            for frame in watch:
                frames.append(frame)
                bar.update(1)
        return frames

    def _draw(self, watches: Mapping[str, list[dwellctl.Frame]], path: Path) -> None:
        figure = Figure(figsize=(13, 5.6), dpi=100, layout="constrained")
        title = f"{self.heading}: one watch of {WATCHES}, so it has luck in it"
        figure.suptitle(title, x=0.01, ha="left", size=13, weight="bold", parse_math=False)
        panels = figure.subplots(1, 2, sharex=True, sharey=True)
        for axes, (name, frames) in zip(panels, watches.items(), strict=True):
            self._panel(axes, frames)
            axes.set_title(_TITLES[name], loc="left")
            axes.set(xlabel="east (km)", ylabel="north (km)", aspect="equal")
            axes.spines[["top", "right"]].set_visible(False)
        panels[0].plot([], color=_TRUE_COLOUR, lw=7, label="true path, with its SNR")
        panels[0].plot([], color=_TRACK_COLOUR, marker="o", ms=3, label="track, and where it ends")
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
        west, east, south, north = panels[0].axis()
        figure.set_figheight(1.4 + 6 * min(max((north - south) / (east - west), 0.25), 1.2))
        figure.savefig(path, bbox_inches="tight")

    def _panel(self, axes: Axes, frames: list[dwellctl.Frame]) -> None:
        paths, tracks = (
            defaultdict[int, np.ndarray](lambda: np.full(len(frames), complex("nan+nanj")))
            for _ in range(2)
        )
        snrs: dict[int, float] = {}
        for index, frame in enumerate(frames):
            for number, keys in self._scene.in_view(frame.time_s).items():
                paths[number][index] = place_of(keys) / 1e3
                snrs.setdefault(number, self._scene.snr_db(keys))
            for track in frame.tracks:
                tracks[track.id][index] = place_of(track) / 1e3
        for number, path in paths.items():
            axes.plot(path.imag, path.real, "o-", color=_TRUE_COLOUR, lw=7, ms=6)
            start, text = path[np.isfinite(path)][0], f"{snrs[number]:.0f} dB"
            axes.annotate(
                text, (start.imag, start.real), (7, 5), textcoords="offset points", size=9
            )
        for path in tracks.values():
            end = [int(np.flatnonzero(np.isfinite(path))[-1])]
            axes.plot(path.imag, path.real, "o-", color=_TRACK_COLOUR, lw=1.2, ms=3, markevery=end)
        axes.margins(0.08)
