"""Which kernels run while a radar waits. The rest are compiled only if they are called."""

from dwellctl.detectors.patches import PatchDetector
from dwellctl.kernels import clutter, correlation, imaging, moments, rounding, scatter, swerling
from dwellctl.kernels.compile import load
from dwellctl.policies.base import Policy
from dwellctl.policies.bayesian import BayesianPolicy

#: What it takes to round a stage's pulses, and to book its returns.
EVERY_STAGE = (rounding, imaging.accumulate, moments)


def load_for_run(policy: Policy) -> None:
    """Load what a run under `policy` calls before its last stage."""
    problem, wanted = policy.problem, [*policy.kernels]
    if problem.radar:
        wanted += [scatter, *EVERY_STAGE]
        if isinstance(policy, BayesianPolicy):
            wanted += [correlation, imaging.background_sums]
        if problem.footprint.geometry.searches or not isinstance(policy.detector(), PatchDetector):
            wanted += [clutter]
        elif problem.settings.until_error is not None:
            wanted += [swerling, correlation.correlate]
    elif problem.priors is None:
        wanted += [imaging.background_sums]
    load(*wanted)
