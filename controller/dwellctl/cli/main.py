"""The `dwellctl` command."""

from collections.abc import Sequence

from dwellctl.cli.dispatch import dispatch

COMMANDS = {
    "run": "Image or search a scene through a sensor.",
    "track": "Watch through a search radar, and hold its moving targets.",
    "serve": "Serve the controller's gRPC API.",
    "runs": "List a controller's runs.",
    "watch": "Follow a run's progress.",
    "fetch": "Download a run's results.",
    "pause": "Pause a run after its current stage.",
    "resume": "Carry on a stopped run.",
    "cancel": "End a run and abort its sensor.",
    "abort": "Stop a sensor that is firing, whichever run has it.",
    "view": "Watch runs live, in a browser.",
    "record": "Record a stack of single-pulse looks from a sensor.",
    "replay": "Rebuild a run's results from its run file.",
    "report": "Write a run file's HTML report.",
    "check-sensor": "Check a sensor against the contract.",
    "template": "Cut a template from an image.",
    "plan": "Predict the gain before a pulse is fired.",
    "calibrate": "Make a schedule for settings outside the shipped table.",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    commands = {
        name: (f"dwellctl.cli.commands.{name.replace('-', '_')}", summary)
        for name, summary in COMMANDS.items()
    }
    return dispatch("dwellctl", "Spend a radar's pulses where the targets are.", commands, argv)
