"""A run's settings, with each default written once."""

import math
import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np

from dwell_api.errors import InputError
from dwell_api.model import MAX_STAGES, Floats, Kind, Site

DEFAULT_PULSES = 3.0
DEFAULT_SPARSITY = 1e-3
DEFAULT_FALSE_ALARM = 1e-6
MAX_NAME_LENGTH = 200
#: The most that the protocol can number.
MAX_FRAMES = 2**32 - 1


@dataclass(frozen=True, kw_only=True)
class Watching:
    """What makes a run a watch.

    Attributes:
        frames: How many frames it has; None for no end.
        max_speed_mps: The speed of the fastest target, if known.
    """

    frames: int | None = None
    max_speed_mps: float | None = None

    def __post_init__(self) -> None:
        frames, speed = self.frames, self.max_speed_mps
        if not (frames is None or (isinstance(frames, Integral) and 1 <= frames <= MAX_FRAMES)):
            _refuse("frames", frames, f"a whole number from 1 to {MAX_FRAMES}, or none for no end")
        if not (speed is None or (isinstance(speed, Real) and 0 < speed < 3e8)):
            _refuse("max_speed", speed, "the fastest target's metres a second, above 0")


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """How to spend a budget. None means "work it out". Names are taken in any case.

    Attributes:
        policy: The policy's name, or "auto" for the one that suits the sensor. Your own is a
            function of a `PolicyState` or a `StatefulPolicy`: give the object, FILE.py:NAME,
            MODULE:NAME, or the name of an entry point in the group `dwellctl.policies`.
        stages: How many stages (T).
        pulses: The budget, as average pulses (or effort) a cell; 3 if `seconds` is not given.
        seconds: The budget as radar time, for a sensor that declares its pulse rate.
        send: The kind of allocation. By default dwell, if the sensor takes it, the policy allows
            it and neither `template` nor `target_size` is given; else pulses.
        seed: The seed of the controller's rounding and sampling.
        name: A label for people.
        template: A target's look, 2-D and non-negative; by default the sensor's. Give an array,
            or the path of a file, which is read at once.
        target_size: A target's rows and columns, as (4, 6) or "4x6", in place of a template.
        min_pulses: The fewest pulses that any cell gets.
        until_error: Stop once every detected target is measured to this relative error.
        loss: The loss to minimise, as NAME or NAME:PARAMETER.
        effort_function: How precision grows with effort (h), as NAME or NAME:PARAMETER.
        nu: The weight of target cells against empty ones, from 0.5 to 1.
        sparsity: The share of cells with a target (p_0); by default the sensor's, or 0.001.
        prior_map: Each cell's chance of a target, with the grid's shape; an array or a path.
        snr_db: The nominal SNR under a uniform budget, which sizes the first stage while the
            priors are unknown.
        prior_mean: A target's mean amplitude above the background (mu_0).
        prior_deviation: The deviation of target amplitudes (sigma_0).
        noise_variance: An observation's variance at unit effort (sigma^2).
        schedule: The JSON text that `dwellctl calibrate` wrote, in place of the shipped table.
        false_alarm: The chance that CFAR lists an empty cell; 1e-6 by default. A search radar's
            targets are always listed by CFAR, and another radar's if this is given.
        keep_sidelobes: Have CFAR list the peaks that a stronger target's sidelobes could explain.
        site: Where the radar stands, in place of the sensor's own word.
        watch: Set by `track`, in whose frames the budget is spent afresh. Leave it out.
    """

    policy: str | Callable[..., Any] = "olfc"
    stages: int = 5
    pulses: float | None = None
    seconds: float | None = None
    send: Kind | None = None
    seed: int = 0
    name: str = ""
    template: Floats | None = None
    target_size: tuple[int, int] | None = None
    min_pulses: int = 0
    until_error: float | None = None
    loss: str = "mse"
    effort_function: str = "linear"
    nu: float = 1.0
    sparsity: float | None = None
    prior_map: Floats | None = None
    snr_db: float | None = None
    prior_mean: float | None = None
    prior_deviation: float | None = None
    noise_variance: float | None = None
    schedule: str | None = None
    false_alarm: float | None = None
    keep_sidelobes: bool = False
    site: Site | None = None
    watch: Watching | None = None

    def __post_init__(self) -> None:
        self._put_in_one_form()
        self._check_numbers()
        self._check_together()

    def _put_in_one_form(self) -> None:
        put = partial(object.__setattr__, self)
        if isinstance(self.policy, str):
            put("policy", policy_names(self.policy))
        elif not callable(self.policy):
            _refuse("policy", self.policy, "text, or a function of a PolicyState")
        for name in ("send", "loss", "effort_function", "name", "schedule"):
            value = getattr(self, name)
            if not isinstance(value, str) and not (value is getattr(Settings, name) is None):
                _refuse(name, value, "text")
            if value is not None and name not in ("name", "schedule"):
                put(name, value.strip().lower())
        if self.target_size is not None:
            put("target_size", parse_size(self.target_size))
        for name in ("template", "prior_map"):
            if (value := getattr(self, name)) is not None:
                put(name, _array(name, value))

    def _check_numbers(self) -> None:
        for name, low, high in (
            ("stages", 1, MAX_STAGES),
            ("seed", 0, 2**63 - 1),
            ("min_pulses", 0, 10**9),
        ):
            value = getattr(self, name)
            if not isinstance(value, Integral) or not low <= int(value) <= high:
                _refuse(name, value, f"a whole number from {low} to {high}")
        for name, above, below, wanted in (
            ("pulses", 0, math.inf, "a number above 0"),
            ("seconds", 0, math.inf, "a number above 0"),
            ("until_error", 0, 1, "a number between 0 and 1, such as 0.1 for 10%"),
            ("sparsity", 0, 1, "a number between 0 and 1"),
            ("false_alarm", 1e-30, 0.5, "a chance between 1e-30 and 0.5, such as 1e-6"),
            ("snr_db", -100, 200, "a number between -100 and 200"),
            ("prior_mean", -math.inf, math.inf, "a finite number"),
            ("prior_deviation", 0, math.inf, "a number above 0"),
            ("noise_variance", 0, math.inf, "a number above 0"),
        ):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and above < float(value) < below):
                _refuse(name, value, wanted)
        if not (isinstance(self.nu, Real) and 0.5 <= self.nu <= 1):
            _refuse("nu", self.nu, "a number from 0.5 to 1")
        if not isinstance(self.keep_sidelobes, bool | np.bool_):
            _refuse("keep_sidelobes", self.keep_sidelobes, "true or false")
        if not isinstance(self.site, Site | None):
            _refuse("site", self.site, "a dwell_api.Site")
        if not isinstance(self.watch, Watching | None):
            _refuse("watch", self.watch, "none, and call dwellctl.track")
        if self.send not in (None, "dwell", "pulses"):
            _refuse("send", self.send, "dwell or pulses")
        if len(self.name) > MAX_NAME_LENGTH:
            raise InputError(f"the name is too long: give at most {MAX_NAME_LENGTH} characters")

    def _check_together(self) -> None:
        if self.pulses is not None and self.seconds is not None:
            raise InputError("pulses and seconds both set the budget: give one of them")
        if self.template is not None and self.target_size is not None:
            raise InputError("a template and a target size both describe the target: give one")
        if self.prior_map is not None:
            chances = np.asarray(self.prior_map)
            if np.any((chances < 0) | (chances > 1)) or not np.any(chances > 0):
                raise InputError(
                    "the prior map must hold chances from 0 to 1, some above 0: rescale it"
                )


def policy_names(text: str) -> str:
    """Names with commas between, in lower case, but for those of code: MODULE:NAME or a file."""
    return ",".join(name if ":" in name else name.lower() for name in text.split(",")).strip()


def parse_size(size: object) -> tuple[int, int]:
    """Rows and columns, from a pair of whole numbers or from text such as "4x6"."""
    sides: Any = size
    if isinstance(size, str):
        match = re.fullmatch(r"\s*(\d{1,9})\s*[xX\N{MULTIPLICATION SIGN}]\s*(\d{1,9})\s*", size)
        sides = match and tuple(map(int, match.groups()))
    sides = sides.tolist() if isinstance(sides, np.ndarray) else sides
    pair = isinstance(sides, tuple | list) and len(sides) == 2
    if not (
        pair
        and all(
            isinstance(side, Real) and float(side) % 1 == 0 <= float(side) - 1 for side in sides
        )
    ):
        _refuse("target_size", size, "whole rows and columns, each at least 1, such as 20x28")
    return int(sides[0]), int(sides[1])


def _array(name: str, value: Any) -> Floats:
    if isinstance(value, str | os.PathLike):
        from dwellctl.files.read import read_prior_map, read_template

        return (read_template if name == "template" else read_prior_map)(os.fspath(value))
    with suppress(TypeError, ValueError):
        if (array := np.asarray(value)).dtype.kind in "buif" and array.ndim:
            return array
    raise InputError(
        f"the {name.replace('_', ' ')} is no array of real numbers: give one, or a path"
    )


def _refuse(name: str, value: object, wanted: str) -> None:
    raise InputError(f"{name.replace('_', '-')} is {value!r}: give {wanted}")
