"""The constants of `olfc-swerling`."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Tuning:
    first_share: float = 0.11
    first_area_power: float = 0.4
    first_stage_power: float = 0.9
    share: float = 0.7
    share_power: float = 1.4
    exponent: float = 0.25
    exponent_power: float = 1.0
    reserve: float = 1e-6
    texture: float = 0.4
    block_looks: float = 3.0
    neighbour_looks: float = 4.0
    fill_looks: float = 0.8
    blur: float = 0.11
    reach: float = 0.3
    dark: float = 0.2
    least_area: float = 0.2
    most_area: float = 3.0
    near_window: float = 3.0
    far_window: float = 6.0
    focus: float = 8.0
    fewest: float = 0.5
    doubt: float = 0.5
    ample: float = 7.0
    enough: float = 0.8
    full: float = 0.7
    roughness: float = 0.08
    sure: float = 1.3
    contrast_slope: float = 7.0
    isolation_slope: float = 4.6
    significance_slope: float = 3.3
    brightness_slope: float = 4.4
    hope: float = 0.2
    significant: float = 6.0
