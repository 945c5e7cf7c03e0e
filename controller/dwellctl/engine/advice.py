"""Warnings about a run, in plain words."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dwell_api.model import Priors
from dwell_api.rules import block_peaks
from dwellctl.detectors.patches import PatchDetector
from dwellctl.engine.listing import box_of
from dwellctl.engine.sensing import Sensing
from dwellctl.engine.stage_record import StageRecord
from dwellctl.policies.registry import AUTO
from dwellctl.policies.uniform import Uniform
from dwellctl.settings import Settings

MANY_UNOBSERVED = 0.25
#: The brightest thousandth of pure noise stands 3.4 deviations out, and filtered speckle near 4.
FAINT_DEVIATIONS = 4.5
#: Targets on this many times the assumed share of cells suggest that the sparsity is wrong.
CROWDED_FACTOR = 100
#: With this share of the targets' cells at a cap, more pulses would change little.
MANY_CAPPED = 0.25

NOTHING_TO_ADAPT = (
    "One beam covers the whole grid, so there is nothing to adapt: it gets every pulse."
)
CUT_DOWN = (
    "Some of the recorded allocations were cut down to this sensor's limits, or to the budget, so "
    "this run is not the same as the one that it follows."
)
PRIORS_REFUSED = (
    "The priors that were given are out of all proportion to the first stage's returns, so the run "
    "used its own estimates. Give --prior-mean, --prior-deviation and --noise-variance in the "
    "sensor's units."
)


class Words(NamedTuple):
    """What the user should act on, and what is only good to know."""

    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def on_policy(asked: str, running: str, suited: str, reason: str) -> Words:
    """Why the policy that runs is not the one asked for, or that another suits the sensor."""
    if asked == AUTO:
        return Words(notes=(f"auto chose {running}, since {reason}.",))
    if asked == Settings.policy and running == suited != asked:
        return Words(notes=(f"{asked} runs as {running} on this sensor, since {reason}.",))
    if asked != running:
        return Words(
            notes=(f"The run began under the policy {asked}, and went on under {running}.",)
        )
    if asked != Settings.policy or asked == suited:
        return Words()
    better = (f"{suited} suits this sensor better, since {reason}: use --policy auto.",)
    return Words(warnings=better) if suited == "olfc-search" else Words(notes=better)


def on_spending(sensing: Sensing, records: Sequence[StageRecord]) -> list[str]:
    """Warnings of stages that were lost or fell short."""
    notes = [
        f"Stage {record.stage} was lost: its returns never came, or could not be used. Its "
        f"{record.spent:,.0f} {sensing.unit} count as spent, and are not in the image."
        for record in records
        if record.lost
    ]
    notes += [
        f"In stage {record.stage} the sensor reported {record.spent:,.0f} {sensing.unit}, though "
        f"it was asked for {record.asked:,.0f}. It may have passed its limits: mend it."
        for record in records
        if record.spent >= record.asked + 1
    ]
    short = [record for record in records if record.spent <= record.asked - 1]
    if short:
        notes.append(
            f"The sensor spent {sum(record.asked - record.spent for record in short):,.0f} fewer "
            f"{sensing.unit} than asked, in {len(short)} of {len(records)} stages. The image uses "
            "what it spent, and the rest stays in the budget."
        )
    return notes


def on_ending(sensing: Sensing, stages: int, *, stopped_early: bool) -> list[str]:
    """What a finished run left of its budget."""
    left, unit = sensing.left, sensing.unit
    if not sensing.recorded().any():
        cause = "No returns were recorded" if sensing.spent else "No pulse was asked for or fired"
        return [f"{cause}, so the image is empty: start a new run."]
    if stopped_early:
        return [
            f"The detected targets reached the error asked for after stage {stages}, so the "
            f"run stopped and kept {left:,.0f} {unit}."
        ]
    if left < 2 * sensing.least - 1:
        return []
    return [f"{left:,.0f} of the budget's {sensing.budget:,.0f} {unit} were not spent."]


def unlit_blocks(sensing: Sensing, block: tuple[int, ...]) -> int:
    """How many blocks of this size could hold a target, and have no returns."""
    footprint, prior = sensing.footprint, sensing.settings.prior_map
    wanted = np.ones(footprint.shape, bool) if prior is None else prior > 0
    wanted = wanted if footprint.usable is None else wanted & footprint.usable
    lit = block_peaks(sensing.recorded() > 0, block)
    return int(np.count_nonzero(block_peaks(wanted, block) & ~lit))


def unlit_beams(sensing: Sensing) -> int:
    """The same of a search radar's beams; 0 for any other sensor."""
    footprint = sensing.footprint
    return unlit_blocks(sensing, footprint.beam) if footprint.geometry.searches else 0


def on_floor(sensing: Sensing) -> list[str]:
    """A warning if a finished run has cells under `--min-pulses`."""
    floor, usable = sensing.settings.min_pulses, sensing.footprint.usable
    short = floor and np.count_nonzero((sensing.recorded() < floor) & (usable is None or usable))
    return [f"{short:,} cells have fewer pulses than --min-pulses {floor}."] if short else []


def on_caps(sensing: Sensing, stages: int) -> list[str]:
    """A warning if a limit on a cell's pulses, not the budget, decided the targets' errors."""
    limits, burst = sensing.description.limits, sensing.footprint.burst
    caps = ((limits.cell_pulses_per_run, 1), (limits.cell_pulses_per_stage, stages))
    cap = min((most // burst * burst * times for most, times in caps if most), default=0)
    if not cap or sensing.recorded().max() < cap:
        return []
    if (chances := sensing.policy.probability()) is None:
        chances = np.zeros(sensing.footprint.shape, np.float32)
        for each in sensing.detections():
            chances[box_of(each, sensing.footprint.geometry)] = 1
    on_targets = sensing.recorded()[chances > 0.5]
    share = np.count_nonzero(on_targets >= cap) / max(on_targets.size, 1)
    if share < MANY_CAPPED:
        return []
    return [
        f"{share:.0%} of the targets' cells reached the sensor's cap of {cap:,} pulses, so the cap "
        "decided their error, and other settings would give much the same. Raise the cap, or "
        "record a deeper stack of looks."
    ]


def on_coverage(sensing: Sensing, unobserved: float) -> Words:
    """What was never measured. In an image that is how the method works; in a search it is not."""
    footprint, remedy = sensing.footprint, sensing.unobserved_remedy
    if unlit := unlit_beams(sensing):
        beams = f"{unlit:,} of the {footprint.blocks:,} beams were never lit"
        return Words(warnings=(f"{beams}, so a target there is not listed.{remedy}",))
    if unobserved < MANY_UNOBSERVED:
        return Words()
    text = f"{unobserved:.0%} of the cells {sensing.unobserved_fate}"
    if np.count_nonzero(sensing.recorded()) >= footprint.cells:
        return Words(warnings=(f"{text} The sensor forbids them.",))
    return Words(notes=(text + ("" if sensing.settings.min_pulses else remedy),))


def on_priors(sensing: Sensing, records: Sequence[StageRecord], priors: Priors | None) -> list[str]:
    """Warnings that the returns belie the priors."""
    policy, problem = sensing.policy, sensing.policy.problem
    first = next((record for record in records if record.spent and not record.lost), None)
    rests_on_priors = isinstance(policy.detector(), PatchDetector) and not isinstance(
        policy, Uniform
    )
    if priors is None or first is None or not rests_on_priors:
        return []
    notes = []
    effort = first.spent / sensing.footprint.blocks
    faint = priors.mean**2 * effort < FAINT_DEVIATIONS**2 * priors.noise_variance
    if faint and problem.priors is None and problem.settings.prior_mean is None:
        notes.append(
            "In the first stage the brightest cells hardly stood out from the noise, so the priors "
            "may be wrong, or the scene may hold no target. More pulses or a better template help."
        )
    chances = policy.probability()
    share = 0.0 if chances is None else np.count_nonzero(chances > 0.5) / problem.cells
    if share > CROWDED_FACTOR * problem.sparsity:
        notes.append(
            f"{share:.0%} of the cells look like targets, where the prior said "
            f"{problem.sparsity:.2%}. Clutter may be drawing pulses, or --sparsity is too low."
        )
    return notes
