"""Sequential thresholding (Malloy and Nowak), for Gaussian observations."""

from dwellctl.policies.ds import DistilledSensing

#: Halving stops here, so that a stage of a long run still has effort that float32 can hold.
_MOST_HALVINGS = 30


class SequentialThresholding(DistilledSensing):
    """Distilled sensing in which a survivor gets about the same effort in every stage."""

    @staticmethod
    def stage_shares(stages: int) -> list[float]:
        """Half of the empty cells go at each stage, so the shares halve."""
        return [0.5 ** min(stage, _MOST_HALVINGS) for stage in range(stages)]
