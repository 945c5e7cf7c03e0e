"""An imaging radar's filter, priors, evidence and image. Private."""

__all__: list[str] = []
