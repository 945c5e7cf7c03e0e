"""Warnings about a run, in plain words."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from dwellctl.engine.loop import Loop

MANY_UNOBSERVED = 0.25
#: The brightest thousandth of pure noise stands 3.4 deviations out, and filtered speckle near 4.
FAINT_DEVIATIONS = 4.5
#: Targets on this many times the assumed share of cells suggest that the sparsity is wrong.
CROWDED_FACTOR = 100


def advise(loop: "Loop") -> list[str]:
    """Every warning that applies to the run so far."""
    return [*_filtering(loop), *_spending(loop), *_coverage(loop), *_priors(loop)]


def _filtering(loop: "Loop") -> list[str]:
    description, settings = loop.description, loop.settings
    if not description.radar:
        return []
    given = settings.template is not None or settings.target_size is not None
    if not given and description.template is None:
        return [
            "There is no template, so the returns were not filtered for a target's look. "
            "Give --template or --target-size for a better gain."
        ]
    same = np.array_equal(np.asarray(settings.template), np.asarray(description.template))
    if given and loop.kind == "dwell" and (settings.template is None or not same):
        return [
            "Under dwell the sensor filters with its own template, not with the one given. "
            "Use --send pulses to filter with yours."
        ]
    return []


def _spending(loop: "Loop") -> list[str]:
    unit = "pulses" if loop.description.radar else "units of effort"
    notes = [
        f"Stage {record.stage} was lost: its returns never came, or could not be used. Its "
        f"{record.spent:,.0f} {unit} count as spent, and are not in the image."
        for record in loop.records
        if record.lost
    ]
    short = [record for record in loop.records if record.spent <= record.asked - 1]
    if short:
        notes.append(
            f"The sensor spent {sum(record.asked - record.spent for record in short):,.0f} fewer "
            f"{unit} than asked, in {len(short)} of {loop.stage} stages. The image uses what it "
            "spent, and later stages were offered the rest."
        )
    left = loop.budget - loop.spent
    if loop.stopped_early:
        notes.append(
            f"The detected targets reached the error asked for after stage {loop.stage}, so the "
            f"run stopped and kept {left:,.0f} {unit}."
        )
    elif loop.done and left >= 1:
        notes.append(f"{left:,.0f} of the budget's {loop.budget:,.0f} {unit} were not spent.")
    return notes


def _coverage(loop: "Loop") -> list[str]:
    unobserved = loop.unobserved_fraction()
    if unobserved < MANY_UNOBSERVED:
        return []
    if not loop.description.radar:
        return [f"{unobserved:.0%} of the cells were never observed, and keep their prior mean."]
    return [
        f"{unobserved:.0%} of the cells got no pulse, and are filled from their neighbours. "
        "Use --min-pulses 1 to measure every cell."
    ]


def _priors(loop: "Loop") -> list[str]:
    priors, problem = loop.priors, loop.problem
    first = next((record for record in loop.records if record.spent and not record.lost), None)
    if priors is None or first is None or loop.policy.evens_out:
        return []
    notes = []
    effort = first.spent / loop.footprint.blocks
    faint = priors.mean**2 * effort < FAINT_DEVIATIONS**2 * priors.noise_variance
    if faint and problem.priors is None and loop.settings.prior_mean is None:
        notes.append(
            "In the first stage the brightest cells hardly stood out from the noise, so the priors "
            "may be wrong, or the scene may hold no target. More pulses or a better template help."
        )
    chances = loop.policy.probability()
    share = 0.0 if chances is None else np.count_nonzero(chances > 0.5) / problem.cells
    if share > CROWDED_FACTOR * problem.sparsity:
        notes.append(
            f"{share:.0%} of the cells look like targets, where the prior said "
            f"{problem.sparsity:.2%}. Clutter may be drawing pulses, or --sparsity is too low."
        )
    return notes
