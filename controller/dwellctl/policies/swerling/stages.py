"""How `olfc-swerling` shares the budget between its stages, and how boldly each explores."""

#: With five stages or more, the blind search takes this share of the budget, and on top of that
#: enough to put this many pulses on a target.
SEARCH_SHARE, SEARCH_PULSES = 0.02, 22
#: A later stage takes this times (stages left) ** -1.5 of the unspent budget.
SHARE = 0.54


def first_share(stages: int, target_pulses: float) -> float:
    """The share of the budget for the blind search, given a target's pulses under uniform.

    A target that this stage misses may never be found, and some are far smaller than the template.
    With few stages to mend a poor start, the share is larger.
    """
    share = SEARCH_SHARE + SEARCH_PULSES / max(target_pulses, 1)
    return min(share * (5 / min(stages, 5)) ** 1.5, 0.5)


def stage_share(stages_left: int) -> float:
    """The share of the unspent budget that a later stage takes (beta).

    Its sum over any number of stages is bounded, so the last stage always has a fair part.
    """
    return 1.0 if stages_left == 1 else SHARE * stages_left**-1.5


def urge_to_explore(stages_seen: int, stages_left: int) -> float:
    """1 at the second stage, falling along a parabola to 0 at the last, which can't learn."""
    if stages_seen == stages_left == 1:
        return 0.6  # With only the blind search to go by, the last stage hedges.
    return float((stages_left - 1) / max(stages_seen + stages_left - 2, 1)) ** 2
