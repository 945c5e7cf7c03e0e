"""What the loop asks of a detector."""

from abc import ABC, abstractmethod

from dwellctl.detectors.detection import Detection
from dwellctl.grids import Echoes


class Detector(ABC):
    """Lists the targets in a radar's returns. It never sees a policy's belief."""

    @abstractmethod
    def detect(self, echoes: Echoes) -> list[Detection]:
        """The targets in the returns so far, the most confident first, placed in cells."""
