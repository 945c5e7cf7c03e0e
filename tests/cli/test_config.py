"""--config, and the exit status of a mistake in a flag."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

from dwell_api.errors import InputError
from dwellctl.cli.commands import run, serve
from dwellctl.cli.config import read_toml
from dwellctl.cli.main import main
from sim_radar.cli import serve as simulate
from sim_radar.cli.main import main as sim_radar
from sim_radar.processes import ServerProcess

RUN = 'sensor = "radar:1"\nout = "out"\n'
COMMANDS = {"run": (main, run), "serve": (main, serve), "sim": (sim_radar, simulate)}


@pytest.fixture
def parse(tmp_path, monkeypatch, capsys):
    """What a command is handed, from bench/a.toml and flags; or its one line of refusal."""
    monkeypatch.chdir(tmp_path)
    Path("bench").mkdir()

    def parse(command, text, *flags):
        Path("bench/a.toml").write_text(text, "utf-8")
        (program, module), handed = COMMANDS[command], []
        monkeypatch.setattr(module, "run", lambda args: handed.append(args) or 0)
        name = "run" if command == "run" else "serve"
        if status := program([name, *flags, "--config", "bench/a.toml"]):
            (line,) = capsys.readouterr().err.splitlines()
            assert status == 2
            return line
        return handed[0]

    return parse


def test_a_file_gives_flags_of_every_kind(parse):
    lines = 'Policy = "OLFC"\nsend = "Pulses"\nstages = 4.0\nsnr = -3\ntarget_size = [4, 6]\n'
    assert parse("run", RUN + 'loss = "dB"').loss == "db"
    args = parse("run", RUN + lines + 'json = true\noverwrite = false\nname = "--help me"')
    assert (args.sensor, args.policy, args.send, args.stages) == ("radar:1", "olfc", "pulses", 4)
    assert (args.snr_db, args.target_size, args.name) == (-3, (4, 6), "--help me")
    assert (args.json, args.overwrite) == (True, False)


def test_paths_are_relative_to_the_file_and_a_flags_are_not(parse, tmp_path):
    lines = f"template = 'data\\all.h5:/a//b'\ntls-ca = '{tmp_path / 'ca.pem'}'\nschedule = '~/s'"
    args = parse("run", RUN + lines, "--prior-map", "map.npy")
    assert (args.out, args.tls_ca) == (Path("bench/out"), tmp_path / "ca.pem")
    assert args.template.replace("\\", "/") == "bench/data/all.h5:/a//b"
    assert (Path(args.schedule), args.prior_map) == (Path.home() / "s", "map.npy")


def test_a_scenario_is_a_path_or_a_built_in_name(parse):
    assert Path(parse("sim", 'search = "sea.toml"').search) == Path("bench/sea.toml")
    assert parse("sim", 'search = "benchmark"').search == "benchmark"
    assert parse("sim", "search = true").search == parse("sim", "", "--search").search is not None


def test_flags_override_the_file_and_its_rivals(parse):
    lines = 'pulses = 2\ntemplate = "tank.png"\nstages = 3\nseed = 5\noverwrite = true'
    flags = "--seconds 1 --target-size=3x3 --stages 7 --no-overwrite --out here"
    args = parse("run", RUN + lines, *flags.split())
    assert (args.pulses, args.seconds, args.template, args.target_size) == (None, 1, None, (3, 3))
    assert (args.stages, args.seed, args.overwrite, args.out) == (7, 5, False, Path("here"))
    args = parse("sim", 'scene = "a.png"\nreal-time = true', "--gaussian", "9", "--no-real-time")
    assert (args.scene, args.gaussian, args.real_time) == (None, (9,), None)


@pytest.mark.parametrize("sensors", ['["a=x:1", "b=x:2"]', '{a = "x:1", b = "x:2"}'])
def test_a_repeated_flag_is_a_list_which_the_command_line_replaces(parse, sensors):
    text = f"metrics = true\nsensor = {sensors}"
    args = parse("serve", text)
    assert (args.sensor, args.metrics) == (["a=x:1", "b=x:2"], serve.DEFAULT_METRICS_ADDRESS)
    args = parse("serve", text, "--sensor", "c=x:3", "--no-metrics")
    assert (args.sensor, args.metrics) == (["c=x:3"], None)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("stagse = 3", "a.toml: unknown key 'stagse': the nearest valid one is 'stages'"),
        ('config = "b.toml"', "unknown key 'config'"),
        ("[run]\nstages = 3", "top level"),
        ("stages = 2.5", "stages: '2.5' is not a whole number"),
        ("stages = true", "stages: it is true: give a whole number"),
        ("pulses = [1, 2]", "pulses: it is a list: give a number"),
        ('json = "no"', "json: it is a switch"),
        ("name = 1.10", "in quotes"),
        ("template = 3", "it is a whole number: give text, in quotes"),
        ('template = ""', "empty"),
        ('send = "both"', "choose from dwell, pulses"),
        ("min_pulses = 1\nmin-pulses = 2", "twice"),
        ("pulses = 1\nseconds = 2", "not allowed with"),
        ("policy = olfc", "line 3: invalid value: put text in quotes"),
    ],
)
def test_a_mistake_in_the_file_is_named(parse, line, words):
    assert words in parse("run", RUN + line)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_toml_is_read_as_editors_save_it(tmp_path, encoding, end):
    lines = ['# "C:\\new"', 'a = "café"', r"b = 'C:\new'", r'c = "C:\\new \"\u00e9"', ""]
    (tmp_path / "a.toml").write_bytes(end.join(lines).encode(encoding))
    assert read_toml(tmp_path / "a.toml") == {"a": "café", "b": r"C:\new", "c": 'C:\\new "é'}


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b'# 20\xb0\na = "caf\xe9"', "line 2: .*save the file as UTF-8"),
        (rb'a = "C:\new\tank.png"', "line 1: .*single quotes"),
        (rb'a = "C:\\data\"', "line 1: .*single quotes"),
        ("\na = \u201cx\u201d".encode(), "line 2: .*straight quotes"),
        (b"a = 2,5", "decimal point"),
        (b"a = True", "lower case"),
        (b"a = 1\na = 2", "line 2: .*once"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "not text"),
        (b"a = " + b"[" * 5000, "too deep"),
        (b'a = 1\nb = """C:\\new\\tank.png"""', "line 2: .*single quotes"),
        (b"a." * 40_000 + b"a = 1", "line 1: a key is too deep"),
        (b'["a" . ' + b"'a'." * 2000 + b"a]", "line 1: a key is too deep"),
        (b'a = "' + b'\\"' * 20_000, "line 1: unterminated string"),
        (b"seed = 0x" + b"f" * 5000, "over 128 bits"),
        (b"k" * 5000 + b" = 1", "200 characters in a key"),
    ],
    ids=range(15),
)
def test_toml_that_could_be_misread_gets_its_line_and_fix(tmp_path, data, words):
    (tmp_path / "a.toml").write_bytes(data)
    with pytest.raises(InputError, match=words) as refusal:
        read_toml(tmp_path / "a.toml")
    assert len(str(refusal.value)) < len(str(tmp_path)) + 200


@pytest.mark.parametrize(
    "flags",
    [
        *("--stages 0", "--stages x", "--pulses nan", "--policy best", "--loss best"),
        *("--effort-function power:9", "--sensor radar", "--pulses 1 --seconds 1", "--fast"),
        *("--tls-cert a.pem", "--config missing.toml", "--controller nonsense"),
    ],
)
def test_a_mistake_in_a_flag_exits_with_2(tmp_path, capsys, flags):
    assert main(["run", "--sensor", "127.0.0.1:0", "--out", str(tmp_path), *flags.split()]) == 2
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.slow
def test_a_simulator_and_a_run_from_files_in_another_folder(tmp_path, capsys):
    np.savez(tmp_path / "all.npz", scene=np.ones((20, 30)), tank=np.ones((2, 2)))
    (tmp_path / "sim.toml").write_text('scene = "all.npz:scene"\nlisten = "127.0.0.1:0"', "utf-16")
    command = [sys.executable, "-m", "sim_radar", "serve", "--config", str(tmp_path / "sim.toml")]
    with ServerProcess(command) as radar:
        lines = f'sensor = "{radar.address}"\nout = "out"\ntemplate = "all.npz:tank"\npulses = 2'
        (tmp_path / "run.toml").write_text(lines, "utf-8-sig")
        assert main(["run", "--config", str(tmp_path / "run.toml"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["pulses_total"] == 1200
    assert (tmp_path / "out/image.npy").exists()
