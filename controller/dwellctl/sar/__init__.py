"""Template filter, first-stage priors, effort to pulses, and the ML image. Private."""

__all__: list[str] = []
