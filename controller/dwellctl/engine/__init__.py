"""The staged loop, its ledger and the run file. Private."""

__all__: list[str] = []
