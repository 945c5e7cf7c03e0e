"""The `sim-radar` command."""

from collections.abc import Sequence

from dwellctl.cli.dispatch import dispatch

COMMANDS = {
    "demo": "Image a tank field with each policy, and draw the result.",
    "serve": "Serve a simulated or recorded sensor.",
    "scene": "Say what the simulator makes of a file.",
    "study": "Measure a policy's gain by Monte Carlo.",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    commands = {name: (f"sim_radar.cli.{name}", summary) for name, summary in COMMANDS.items()}
    return dispatch("sim-radar", "Simulated sensors, the demo and the studies.", commands, argv)
