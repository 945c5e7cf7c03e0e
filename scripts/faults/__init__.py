"""The fault test: real processes, killed, frozen and cut off at every point of a run."""
