"""`dwellctl record`: a stack of looks from a sensor, for `sim-radar serve --looks`."""

import argparse
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

from dwell_api.errors import UsageError
from dwell_api.system import command_line, on_stop_signals
from dwell_api.transport import add_tls_arguments
from dwellctl.cli.drive import sensor_from
from dwellctl.cli.model_options import between
from dwellctl.cli.options import add_sensor_timing
from dwellctl.cli.progress import progress_bar, say
from dwellctl.recording.plan import LookPlan
from dwellctl.recording.recorder import Recorder
from dwellctl.recording.sensor_file import sensor_file, write_description
from dwellctl.recording.stack import StackFile

_WAKE_S = 0.05


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument
    add("--sensor", required=True, metavar="ADDR", help="the sensor, as HOST:PORT")
    add(
        "--looks",
        required=True,
        type=between(1, 1e9, int),
        metavar="N",
        help="how many looks; each is one pulse, or one burst, on every cell that may be lit",
    )
    add(
        "--out",
        required=True,
        type=Path,
        metavar="STACK.npy",
        help="a new file, for looks x rows x columns of linear power. The sensor's description "
        "goes beside it, as STACK.sensor.json",
    )
    add("--dry-run", action="store_true", help="say what would be fired, and fire nothing")
    add_sensor_timing(parser)
    add_tls_arguments(parser, peer="the sensor")
    parser.epilog = "Ctrl-C or a fault aborts the sensor, and keeps every whole look."


def run(args: argparse.Namespace) -> int:
    """Record; the status is 0 only if every look was."""
    if args.out.suffix.lower() != ".npy":
        raise UsageError(f"a stack is an NPY file, and {args.out} is not named so: end it in .npy")
    sensor = sensor_from(args, args.sensor)
    plan = LookPlan(sensor.describe(), args.looks)
    if args.dry_run:
        print(f"Nothing is fired now. {_announcement(plan)}")
        return 0
    unit = "pulses" if plan.description.radar else "of effort"
    with StackFile(args.out, plan.footprint.shape, plan.looks) as stack:
        write_description(sensor_file(args.out), plan.description)
        print(_announcement(plan), flush=True)
        with progress_bar(plan.pulses, unit, "recording") as bar, ThreadPoolExecutor(1) as thread:
            recorder = Recorder(sensor, plan, stack, bar.update)
            with on_stop_signals(recorder.interrupt) as caught:
                recording = thread.submit(recorder.run)
                while not wait([recording], _WAKE_S).done:
                    pass  # Windows delivers a signal only between two waits.
        fault = recording.result()
    kept = f"{stack.looks:,} of {plan.looks:,} looks in {args.out}" if stack.looks else "no look"
    print(f"Recorded {kept}; the sensor reported {recorder.fired:,} {unit}.", flush=True)
    if stack.looks:
        print(f"Keep {sensor_file(args.out)} beside them: it describes the sensor.")
        print(f"To serve them: {command_line(_replay(plan, stack, args.out))}", flush=True)
    else:
        sensor_file(args.out).unlink()
    if plan.cut_bursts:
        say(f"warning: {plan.cut_bursts:,} bursts were cut short, so their looks are noisier")
    if recorder.may_be_firing:
        abort = command_line(["dwellctl", "abort", "--sensor", sensor.address])
        say(f"warning: the sensor did not confirm the abort, and may still be firing: run {abort}")
    if stack.looks == plan.looks:
        return 0
    say(f"dwellctl: error: {fault}" if fault else "dwellctl: the recording is interrupted")
    return 128 + caught[0] if caught else 1


def _announcement(plan: LookPlan) -> str:
    description, footprint = plan.description, plan.footprint
    where = f"{plan.looks:,} looks at {footprint.blocks:,} "
    where += "cells" if tuple(footprint.beam) == (1, 1) else "beam positions"
    if not description.radar:
        return f"This spends {plan.pulses:,} of effort: {where}, each with an effort of 1."
    line, limits = f"This fires {plan.pulses:,} pulses: {where}", description.limits
    if limits.pulse_rate_hz:
        moves_s = plan.looks * footprint.blocks * (limits.beam_move_s or 0)
        line += f", in about {plan.pulses / limits.pulse_rate_hz + moves_s:,.3g} s of radar time"
    if plan.burst > 1 and plan.burst == footprint.look:
        line += f". A look is {plan.burst:,} pulses"
    elif plan.burst > 1:
        line += f". The sensor fires bursts, so a look is the mean of {plan.burst:,} pulses"
    return f"{line}."


def _replay(plan: LookPlan, stack: StackFile, path: Path) -> list[str]:
    words, limits = ["sim-radar", "serve", "--looks", str(path)], plan.description.limits
    if tuple(limits.beam) != (1, 1) and len(limits.beam) == 2:
        words += ["--beam", "{}x{}".format(*limits.beam)]
    if limits.saturation is not None:
        words += ["--saturation", repr(limits.saturation)]
    return [*words, "--signed"] if stack.signed else words
