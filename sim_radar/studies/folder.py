"""A folder of scenes with known targets, as `study sar` reads it."""

import csv
from dataclasses import dataclass, field, replace
from pathlib import Path

from dwell_api.errors import InputError
from dwell_api.model import Floats
from dwellctl.files.options import ReadOptions
from dwellctl.files.read import read_mask, read_prior_map, read_scene, read_template
from dwellctl.settings import Settings, parse_size
from sim_radar.sensors.conditions import Conditions
from sim_radar.studies.sar import SarStudy

INDEX = "index.csv"
_LAYOUTS = (
    f"give a folder with {INDEX} (columns scene and target_size), each scene's file and its mask "
    "as NAME.png; or one with a folder for each scene, holding scene.*, targets.* and template.*"
)


@dataclass(frozen=True, kw_only=True)
class FiledScene:
    """A study of one scene, read only while its trials run, so that a folder of any size fits.

    Attributes:
        template, target_size: The scene's own look, for the runs that name none.
        prior_map: The scene's own map, for the runs that name none.
        runs, seed, lists, despeckled, conditions: As in `SarStudy`.
    """

    name: str
    scene: Path
    targets: Path
    template: Path | None = None
    target_size: tuple[int, int] | None = None
    prior_map: Path | None = None
    options: ReadOptions | None = None
    runs: tuple[Settings, ...] = ()
    seed: int = 0
    lists: bool = False
    despeckled: bool = False
    conditions: Conditions = field(default_factory=Conditions)
    trials_a_job: int = 12

    def read(self) -> SarStudy:
        """The study, with its files read."""
        options = self.options or ReadOptions()
        if options.band is None and self.scene.suffix.lower() in (".jpg", ".jpeg"):
            options = replace(options, band=1)  # Labelled sets hold grey scenes with a colour cast.
        scene = read_scene(self.scene, options)
        runs = self.runs
        if self.target_size is not None:
            # A square of a target's area may not fit a narrow scene.
            rows, columns = map(min, self.target_size, (1, *scene.values.shape)[-2:])
            runs = tuple(
                replace(run, target_size=(rows, columns))
                if run.template is None and run.target_size is None
                else run
                for run in runs
            )
        if self.prior_map is not None:
            chances = read_prior_map(self.prior_map, scene.values.shape)
            runs = tuple(
                replace(run, prior_map=chances) if run.prior_map is None else run for run in runs
            )
        return SarStudy(
            scene=scene.values,
            template=None if self.template is None else read_template(self.template),
            targets=read_mask(self.targets, scene=scene),
            runs=runs,
            seed=self.seed,
            lists=self.lists,
            despeckled=self.despeckled,
            conditions=self.conditions,
        )

    def run_trials(self, first: int, stop: int) -> Floats:
        """What `SarStudy.run_trials` gives. A refusal names the scene."""
        try:
            return self.read().run_trials(first, stop)
        except InputError as error:
            raise InputError(f"scene {self.name}: {error}") from None


def list_scenes(folder: Path) -> list[FiledScene]:
    """The folder's scenes: in its index's order, or else by name. It may be one scene's folder."""
    if (folder / INDEX).is_file():
        scenes = _indexed(folder)
    else:
        folders = [folder] if _file(folder, "scene") else sorted(folder.iterdir())
        scenes = [_in_folder(each, scene) for each in folders if (scene := _file(each, "scene"))]
    if not scenes:
        raise InputError(f"{folder} holds no scenes: {_LAYOUTS}")
    return scenes


def _in_folder(folder: Path, scene: Path) -> FiledScene:
    targets = _file(folder, "targets")
    if targets is None:
        raise InputError(f"{folder} has no mask: add it as targets.png")
    return FiledScene(
        name=folder.resolve().name,
        scene=scene,
        targets=targets,
        template=_file(folder, "template"),
        prior_map=_file(folder, "prior"),
    )


def _indexed(folder: Path) -> list[FiledScene]:
    index, files = folder / INDEX, dict[str, list[Path]]()
    for path in sorted(folder.iterdir()):
        files.setdefault(path.stem, []).append(path)
    with index.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        rows = list(csv.DictReader(file, skipinitialspace=True))
    scenes = []
    for row in rows:
        name, size = (row.get("scene") or "").strip(), (row.get("target_size") or "").strip()
        if not name:
            raise InputError(f"{index} has a row with no scene: {_LAYOUTS}")
        masks = [path for path in files.get(name, ()) if path.suffix.lower() == ".png"]
        others = [path for path in files.get(name, ()) if path not in masks]
        if len(masks) != 1 or len(others) != 1:
            raise InputError(
                f"{index} lists {name!r}: give it a mask, {name}.png, and one other file of that "
                "name, the scene"
            )
        try:
            sides = parse_size(f"{size}x{size}" if size.isdecimal() else size) if size else None
        except InputError as error:
            raise InputError(f"{index}, scene {name}: {error}") from None
        scenes.append(FiledScene(name=name, scene=others[0], targets=masks[0], target_size=sides))
    return scenes


def _file(folder: Path, stem: str) -> Path | None:
    return min(folder.glob(f"{stem}.*"), default=None)
