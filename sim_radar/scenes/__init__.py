"""Generated scenes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dwell_api.model import Floats, Mask


@dataclass(frozen=True, kw_only=True, eq=False)
class Scene:
    """A patch of ground, and what is known about it.

    Attributes:
        values: Each cell's mean return (x), rows by columns.
        template: A target's look, 2-D and non-negative.
        targets: True on the targets' cells. For scoring only.
    """

    values: Floats
    template: Floats
    targets: Mask
