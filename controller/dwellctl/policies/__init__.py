"""Where effort goes: belief, losses, water-filling, schedules, one file a policy. Private."""

__all__: list[str] = []
