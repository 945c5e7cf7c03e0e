"""`sim-radar serve`: a simulated or recorded sensor, as a process of its own."""

import argparse
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dwell_api.errors import InputError, UsageError
from dwell_api.model import MAX_CELLS, MAX_PULSES_PER_CELL, Floats, Limits, Priors
from dwell_api.sensor import DEFAULT_ADDRESS, Sensor
from dwell_api.transport import add_tls_arguments, tls_from_arguments
from dwellctl.cli.model_options import between
from dwellctl.files.options import READ_FLAGS, add_read_options, read_options
from dwellctl.files.read import read_mask, read_scene, read_template
from sim_radar.cli.conditions import CONDITIONS, add_conditions, conditions_from
from sim_radar.sensors.noise import MODELS, Noise
from sim_radar.sensors.radar import BOTH_KINDS, SimulatedRadar

GAUSSIAN_DEFAULTS = {"p0": 0.01, "snr": 10.0, "prior_mean": 1.0, "prior_deviation": 0.25}

_COUNT_LIMITS = {
    "cell_pulses_per_stage": "on one cell in one stage",
    "cell_pulses_per_run": "on one cell in a run",
    "pulses_per_stage": "in one stage",
}
#: The flags for a radar's other limits, and the field of `Limits` that each one sets.
_OTHER_LIMITS = {
    "pulse_rate": "pulse_rate_hz",
    "burst": "burst",
    "beam_move": "beam_move_s",
    "saturation": "saturation",
}
_READING = set(READ_FLAGS)
_SIMULATED = {"seed", "forbidden", "tally"}
_RADAR = {*_COUNT_LIMITS, *_OTHER_LIMITS, "template", "takes", "beam", "real_time", "fire_fraction"}
_RETURNS = {"returns", "noise_level", "receiver_noise", "correlation", "truth"}
_OF_POWER = {*_RETURNS, "template", "takes", "beam", "fire_fraction"}
# The flags that mean something for each source.
_FLAGS = {
    "scene": {*_SIMULATED, *_RADAR, *_READING, *_RETURNS, *CONDITIONS, "background"},
    "search": {*_SIMULATED, *_RADAR, *_RETURNS},
    "looks": {*_SIMULATED, *_RADAR, *_READING, "signed"},
    "gaussian": {*_SIMULATED, *GAUSSIAN_DEFAULTS, "effort_function", "truth"},
    "run_file": set(),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument_group("what to serve").add_mutually_exclusive_group().add_argument
    add("--scene", metavar="FILE", help="the true scene (default: a built-in field of 13 tanks)")
    add(
        "--search",
        nargs="?",
        const="",
        metavar="SCENARIO.toml",
        help="a search radar, on a scenario's file or name (default: the built-in coastal)",
    )
    add("--looks", metavar="FILE", help="recorded single-pulse returns, looks x rows x columns")
    add(
        "--run-file", metavar="FILE", help="a run file or its folder, whose returns are given again"
    )
    add("--gaussian", type=_shape, metavar="N|ROWSxCOLS", help="the paper's Gaussian sensor")

    add = parser.add_argument
    add(
        "--template",
        metavar="FILE",
        help="an image of one target (default: none, or the built-in field's own)",
    )
    add(
        "--seed",
        type=between(0, 2**63 - 1, int),
        metavar="N",
        help="the seed of the noise (default: 0)",
    )
    add(
        "--listen",
        default=DEFAULT_ADDRESS,
        metavar="ADDR",
        help="HOST:PORT; port 0 picks a free one (default: %(default)s)",
    )
    add("--insecure", action="store_true", help="listen beyond loopback without mutual TLS")
    add(
        "--stop-after-silence",
        type=between(0.01, 1e8),
        metavar="SECONDS",
        help="stop firing once the controller has been silent for this long (default: never)",
    )
    add("--tally", type=Path, metavar="FILE", help="append each firing to this file, as JSON lines")
    add("--truth", type=Path, metavar="NEW.npy", help="write the true scene or signal, for scoring")
    add("--signed", action="store_true", default=None, help="the looks may be negative")
    add_read_options(parser)

    add = parser.add_argument_group("a radar's limits").add_argument
    add("--takes", choices=("dwell", "pulses", "both"), help="allocations taken (default: both)")
    for name, where in _COUNT_LIMITS.items():
        add(
            _flag(name),
            type=between(1, 2**63 - 1, int),
            metavar="N",
            help=f"the most pulses {where}",
        )
    add("--forbidden", metavar="FILE", help="a mask of the cells that must never be lit")
    add(
        "--beam",
        type=_shape,
        metavar="ROWSxCOLS",
        help="the block that one pulse lights (default: 1x1)",
    )
    add(
        "--burst",
        type=between(1, MAX_PULSES_PER_CELL, int),
        metavar="N",
        help="the pulses in one burst, of which every count is a multiple",
    )
    add("--pulse-rate", type=between(1e-9, 1e18), metavar="HZ", help="pulses a second")
    add(
        "--beam-move",
        type=between(1e-18, 1e9),
        metavar="SECONDS",
        help="the time to move the beam, paid in each stage for each block that is lit",
    )
    add("--real-time", action="store_true", default=None, help="take as long as those two say")
    add(
        "--saturation",
        type=between(1e-30, 1e28),
        metavar="X",
        help="the power at which the receiver clips each pulse, in the scene's units",
    )
    add(
        "--fire-fraction",
        type=between(0, 1),
        metavar="X",
        help="the chance that a pulse really fires (default: 1)",
    )

    add = parser.add_argument_group("a scene's returns").add_argument
    add(
        "--returns",
        choices=MODELS,
        help="how targets fluctuate (default: swerling, which is swerling2)",
    )
    add(
        "--background",
        type=between(0, 1e26),
        metavar="X",
        help="the power of the noise or clutter in each cell, over which a steady or Swerling I, "
        "III or IV target stands (default: the scene's median, or 0 with --receiver-noise)",
    )
    add(
        "--correlation",
        type=between(0, 0.9999),
        metavar="X",
        help="the correlation of successive pulses' I/Q; their powers have its square (default: 0)",
    )
    add(
        "--noise-level",
        type=between(1e-6, 1e6),
        metavar="X",
        help="a pulse's deviation, over the cell's value for speckle (default: 0.5), and over "
        "the scene's mean for gaussian (default: 1)",
    )
    add(
        "--receiver-noise",
        type=between(0, 1e26),
        metavar="X",
        help="noise power, in the scene's units (default: 0)",
    )

    add_conditions(parser)

    add = parser.add_argument_group("the Gaussian sensor").add_argument
    for name, text in (
        ("p0", "the chance that a cell holds a target"),
        ("snr", "a mean target's signal to noise ratio at unit effort, in dB"),
        ("prior_mean", "the mean of target amplitudes"),
        ("prior_deviation", "their deviation"),
    ):
        default = GAUSSIAN_DEFAULTS[name]
        add(_flag(name), type=float, metavar="X", help=f"{text} (default: {default:g})")
    add("--effort-function", metavar="NAME", help="as for 'dwellctl run' (default: linear)")
    add_tls_arguments(parser, peer="controllers")


def run(args: argparse.Namespace) -> int:
    """Serve until Ctrl-C or SIGTERM."""
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    tls = tls_from_arguments(args)
    build_sensor(args).serve(
        args.listen, tls=tls, insecure=args.insecure, stop_after_silence_s=args.stop_after_silence
    )
    return 0


def build_sensor(args: argparse.Namespace) -> Sensor:
    """The sensor that the flags ask for."""
    source = next((name for name in _FLAGS if getattr(args, name) is not None), "scene")
    for name in sorted(set().union(*_FLAGS.values()) - _FLAGS[source]):
        if getattr(args, name) is not None:
            homes = " or ".join(_flag(home) for home in _FLAGS if name in _FLAGS[home])
            raise UsageError(f"{_flag(name)} goes with {homes}: leave it out")
    if source == "run_file":
        from sim_radar.sensors.recorded import RecordedRun

        return RecordedRun(args.run_file)
    radars = {"scene": _scene_radar, "search": _search_radar, "looks": _looks_radar}
    return radars.get(source, _gaussian)(args)


def _noise(args: argparse.Namespace) -> Noise:
    try:
        model, receiver = args.returns or "swerling", args.receiver_noise or 0.0
        return Noise(model, receiver, args.noise_level, args.correlation or 0.0)
    except InputError as error:
        raise UsageError(str(error)) from None


def _scene_radar(args: argparse.Namespace) -> Sensor:
    noise = _noise(args)
    if args.scene is None:
        from sim_radar.scenes.tank_field import tank_field

        if given := [name for name in sorted(_READING) if getattr(args, name) is not None]:
            raise UsageError(f"{_flag(given[0])} says how to read a file: add --scene")
        field = tank_field()
        values: Floats = field.values
        forbidden = args.forbidden and read_mask(args.forbidden, values.shape)
        options = _radar_options(args, forbidden, field.template)
    else:
        scene = read_scene(args.scene, read_options(args))
        values = scene.values
        forbidden = args.forbidden and read_mask(args.forbidden, scene=scene)
        options = _radar_options(args, forbidden)
        options |= {"georeference": scene.georeference, "axes": scene.axes}
    conditions = conditions_from(args)
    radar = SimulatedRadar(
        values, noise=noise, background=args.background, conditions=conditions, **options
    )
    _write_truth(args.truth, conditions.seen(values, options["seed"]))
    return radar


def _search_radar(args: argparse.Namespace) -> Sensor:
    from sim_radar.scenes.search import load_scenario, read_scenario
    from sim_radar.sensors.coherent import CoherentRadar
    from sim_radar.sensors.moving import MovingRadar

    noise, scene = _noise(args), load_scenario(args.search or None, args.seed or 0)
    forbidden = args.forbidden and read_mask(args.forbidden, scene.values.shape)
    options = _radar_options(args, forbidden, own=scene.limits)
    if (scenario := read_scenario(args.search or None)).coherent:
        if given := [name for name in sorted(_OF_POWER) if getattr(args, name) is not None]:
            raise UsageError(f"{scene.name} has Doppler or elevation: leave out {_flag(given[0])}")
        own = {name: options[name] for name in ("seed", "limits", "real_time", "tally")}
        return CoherentRadar(scene, scenario.radar, **own)
    options |= {"name": scene.name, "units": "W", "noise": noise}
    if scene.movers:
        if given := [name for name in ("takes", "truth") if getattr(args, name) is not None]:
            raise UsageError(f"{scene.name} has moving targets: leave out {_flag(given[0])}")
        return MovingRadar(scene, **options)
    radar = SimulatedRadar(**scene.radar_arguments() | options)
    _write_truth(args.truth, scene.values)
    return radar


def _looks_radar(args: argparse.Namespace) -> Sensor:
    from dwellctl.files.looks import read_looks
    from sim_radar.sensors.looks import LooksRadar, recorded_cube, recorded_sensor

    if cube := recorded_cube(Path(args.looks)):
        stack, kept = cube
        options = _radar_options(args, kept.limits.forbidden, own=kept.limits)
        options |= {"kinds": kept.kinds, "axes": kept.axes, "name": kept.name}
        radar = LooksRadar(stack, pulses_per_look=kept.pulses_per_look, **options)
        radar.description = replace(radar.description, units=kept.units, site=kept.site)
        return radar
    looks = read_looks(args.looks, read_options(args), signed=bool(args.signed))
    forbidden = args.forbidden and read_mask(args.forbidden, scene=looks)
    recorded = recorded_sensor(Path(args.looks), looks.values.shape[1:])
    options = _radar_options(args, forbidden, recorded.template, recorded.limits)
    place, axes = looks.georeference or recorded.georeference, looks.axes or recorded.axes
    radar = LooksRadar(looks.values, georeference=place, axes=axes, name=recorded.name, **options)
    radar.description = replace(
        radar.description, units=recorded.units, sidelobe_db=recorded.sidelobe_db
    )
    return radar


def _radar_options(
    args: argparse.Namespace,
    forbidden: Any,
    template: Floats | None = None,
    own: Limits | None = None,
) -> dict[str, Any]:
    """The keyword arguments that every radar takes. Flags override `template` and `own` limits."""
    given = {name: getattr(args, name) for name in _COUNT_LIMITS}
    given |= {field: getattr(args, name) for name, field in _OTHER_LIMITS.items()}
    given |= {"forbidden": forbidden, "beam": args.beam and (args.beam[0], args.beam[-1])}
    limits = replace(own or Limits(), **{name: x for name, x in given.items() if x is not None})
    for name in ("real_time", "beam_move"):
        if getattr(args, name) and limits.pulse_rate_hz is None:
            raise UsageError(f"{_flag(name)} needs a pulse rate: add --pulse-rate")
    return {
        "template": template if args.template is None else read_template(args.template),
        "seed": args.seed or 0,
        "limits": limits,
        "kinds": BOTH_KINDS if args.takes in (None, "both") else (args.takes,),
        "fire_fraction": 1.0 if args.fire_fraction is None else args.fire_fraction,
        "real_time": bool(args.real_time),
        "tally": args.tally,
    }


def _gaussian(args: argparse.Namespace) -> Sensor:
    from dwellctl.model.effort import parse_effort_function
    from sim_radar.sensors.gaussian import GaussianSensor, draw_signal

    sparsity, snr_db, mean, deviation = (
        default if getattr(args, name) is None else getattr(args, name)
        for name, default in GAUSSIAN_DEFAULTS.items()
    )
    for name, sound, wanted in (
        ("p0", 0 < sparsity < 1, "between 0 and 1"),
        ("snr", -100 <= snr_db <= 200, "from -100 to 200"),
        ("prior_mean", 1e-15 <= abs(mean) <= 1e15, "from 1e-15 to 1e15 in size"),
        ("prior_deviation", 0 < deviation <= 1e15, "above 0, up to 1e15"),
    ):
        if not sound:
            raise UsageError(f"{_flag(name)} is {getattr(args, name):g}: give a number {wanted}")
    priors = Priors(
        mean=mean,
        variance=deviation**2,
        noise_variance=mean**2 / 10 ** (snr_db / 10),
        sparsity=sparsity,
    )
    seed = args.seed or 0
    signal, _ = draw_signal(args.gaussian, priors, np.random.default_rng(seed))
    sensor = GaussianSensor(
        signal,
        priors,
        seed=seed,
        effort_function=parse_effort_function(args.effort_function or "linear"),
        forbidden=args.forbidden and read_mask(args.forbidden, signal.shape),
        name="Gaussian sensor",
        tally=args.tally,
    )
    _write_truth(args.truth, signal)
    return sensor


def _write_truth(path: Path | None, truth: Floats) -> None:
    """Write a new file. One that is there already may be the user's own, so it is left alone."""
    if path is None:
        return
    from dwellctl.files.write import write_npy

    if not path.exists():
        write_npy(path, truth)
        return
    try:
        same = np.array_equal(np.load(path, mmap_mode="r"), truth, equal_nan=True)
    except (ValueError, TypeError, EOFError):
        same = False
    if not same:
        raise InputError(f"{path} holds something else: give --truth a new file's name")


def _shape(text: str) -> tuple[int, ...]:
    sides = text.lower().split("x")
    if len(sides) <= 2 and all(side.isdecimal() and len(side) < 10 for side in sides):
        shape = tuple(map(int, sides))
        if 1 <= np.prod(shape) <= MAX_CELLS:
            return shape
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a size: give N or ROWSxCOLS, with 1 to {MAX_CELLS} cells"
    )


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
