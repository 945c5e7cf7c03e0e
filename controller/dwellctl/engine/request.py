"""From a sensor's description and a user's settings to the problem that a policy solves."""

from dataclasses import replace

import numpy as np

from dwell_api.errors import InputError
from dwell_api.model import Description, Priors
from dwell_api.rules import counts_looks
from dwellctl.engine.checks import priors_are_sound
from dwellctl.engine.ledger import move_pulses
from dwellctl.geometry.footprint import Footprint
from dwellctl.grids import Grid
from dwellctl.imaging.template import check_template, oval_template
from dwellctl.policies.base import Problem
from dwellctl.policies.own.state import Rule
from dwellctl.policies.registry import AUTO, is_own
from dwellctl.schedules.lookup import tables_from_json
from dwellctl.settings import DEFAULT_SPARSITY, Settings

#: A prior this narrow beside the noise is as good as exact, and still fits single precision.
_CERTAIN_VARIANCE = 1e-19


def pose_problem(
    description: Description, settings: Settings, footprint: Footprint, budget: float
) -> Problem:
    """Gather what a policy may know, refusing settings that don't fit this sensor."""
    if not description.radar:
        for name in ("template", "target_size", "min_pulses", "until_error", "false_alarm"):
            value = getattr(settings, name)
            if value is not None and np.any(value):
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} is for a radar, and this sensor is none: leave it out")
    if len(footprint.shape) > 2 and (settings.template is not None or settings.target_size):
        raise InputError("a search's targets are points: leave out --template and --target-size")
    if settings.schedule is not None:
        tables_from_json(settings.schedule)  # Even a policy that needs none must not take junk.
    sparsity = settings.sparsity or (description.priors and description.priors.sparsity)
    if settings.prior_map is not None:
        chances = np.asarray(settings.prior_map, np.float32)
        axis, shape = footprint.geometry.doppler_axis, footprint.shape
        if axis is not None and chances.shape == shape[:axis] + shape[axis + 1 :]:
            chances = np.expand_dims(chances / np.float32(shape[axis]), axis).repeat(
                shape[axis], axis
            )
        if np.atleast_2d(chances).shape != footprint.shape:
            raise InputError(
                f"the prior map has shape {chances.shape}: give one with the sensor's, "
                f"{tuple(description.shape)}"
            )
        sparsity = sparsity or min(max(float(np.nanmean(chances)), 1e-6), 0.5)
        chances = np.where(np.isnan(chances), np.float32(sparsity), chances)
        settings = replace(settings, prior_map=chances.reshape(footprint.shape))
    return Problem(
        settings=settings,
        shape=footprint.shape,
        cells=footprint.cells,
        usable=footprint.usable,
        budget=budget * footprint.effort_a_pulse,
        radar=description.radar,
        sparsity=sparsity or DEFAULT_SPARSITY,
        priors=_priors_in_advance(description, settings),
        template=_template(description, settings),
        has_template=any(
            given is not None
            for given in (settings.template, settings.target_size, description.template)
        ),
        footprint=footprint,
        burst=footprint.burst // footprint.look,
        move_pulses=move_pulses(description, footprint) / footprint.look,
        sidelobe_db=description.sidelobe_db and -abs(description.sidelobe_db),
    )


def suited_policy(description: Description, footprint: Footprint) -> tuple[str, str]:
    """The policy that `auto` picks for this sensor, and the reason."""
    if "pulses" not in description.kinds:
        return "olfc", "the sensor takes only dwell"
    if footprint.geometry.searches:
        return "olfc-search", "one pulse lights all the range bins of a beam"
    return "olfc-swerling", "the sensor is an imaging radar that takes pulses"


def policy_to_run(asked: str | Rule, suited: str, description: Description) -> str | Rule:
    """What `auto` stands for; and the default too, where the paper's 2-D model does not hold."""
    if counts_looks(description) and not is_own(asked) and asked not in (AUTO, suited, "uniform"):
        if asked == Settings.policy:
            return suited
        if (asked, suited) != ("alert-confirm", "olfc-search"):
            raise InputError(
                f"{asked} is for a grid of two axes and one pulse a look, which this sensor's is "
                "not: use --policy auto, uniform, or one of your own"
            )
    return suited if asked == AUTO else asked


def with_overrides(priors: Priors, settings: Settings) -> Priors:
    """`priors`, with the parts that the user gave put in."""
    deviation, noise = settings.prior_deviation, settings.noise_variance or priors.noise_variance
    variance = priors.variance if deviation is None else deviation * deviation
    return replace(
        priors,
        mean=priors.mean if settings.prior_mean is None else settings.prior_mean,
        variance=variance if deviation is None else max(variance, _CERTAIN_VARIANCE * noise),
        noise_variance=noise,
    )


def _priors_in_advance(description: Description, settings: Settings) -> Priors | None:
    """The sensor's priors; or the user's, if whole, except that a radar's background is unknown."""
    given = (settings.prior_mean, settings.prior_deviation, settings.noise_variance)
    priors = description.priors
    if priors is None and not description.radar and None not in given:
        priors = Priors(mean=1, variance=1, noise_variance=1)
    if priors is None:
        return None
    priors = with_overrides(priors, settings)
    if not priors_are_sound(priors):
        raise InputError(
            "the priors are out of range: give a mean, deviation and noise variance in the "
            "sensor's units"
        )
    return priors


def _template(description: Description, settings: Settings) -> Grid:
    if settings.target_size is not None:
        return oval_template(settings.target_size, description.shape)
    chosen = description.template if settings.template is None else settings.template
    return check_template(chosen, description.shape)
