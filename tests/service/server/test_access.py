"""TLS on both links, and what `dwellctl serve` refuses to start with."""

import logging
import os
import socket
import subprocess
import sys

import pytest
import trustme

from dwell_api import Tls
from dwellctl import Client, RunState
from dwellctl.cli.main import main
from tests.service.server.sensors import SETTINGS, GatedRadar, refused


def authority(folder):
    """The files of a new authority, and of one certificate that it signed."""
    folder.mkdir()
    ca = trustme.CA()
    leaf = ca.issue_cert("127.0.0.1")
    files = Tls(cert=folder / "cert.pem", key=folder / "key.pem", ca=folder / "ca.pem")
    ca.cert_pem.write_to_path(files.ca)
    leaf.cert_chain_pems[0].write_to_path(files.cert)
    leaf.private_key_pem.write_to_path(files.key)
    return files


def flags(tls, prefix=""):
    named = {name: path for name, path in vars(tls).items() if path}
    return [f"--{prefix}tls-{name}={path}" for name, path in named.items()]


@pytest.mark.slow
def test_mutual_tls_on_both_links(start_controller, tmp_path, capsys):
    front, back = authority(tmp_path / "front"), authority(tmp_path / "back")
    with GatedRadar().start(tls=back) as sensor, GatedRadar().start(tls=front) as stranger:
        controller = start_controller(
            *("--sensor", f"radar={sensor.address}", "--sensor", f"stranger={stranger.address}"),
            *flags(front),
            *flags(back, "sensor-"),
        )
        no_certificate = Tls(ca=front.ca)
        wrong_authority = Tls(ca=front.ca, cert=back.cert, key=back.key)
        for tls in (None, no_certificate, wrong_authority):
            with (
                Client(controller.address, tls, timeout_s=60) as client,
                refused("UNAVAILABLE", "TLS"),
            ):
                client.start("radar", SETTINGS)
        with Client(controller.address, front, timeout_s=60) as client:
            assert client.runs() == []
            run = client.wait(client.start("radar", SETTINGS).run_id)
            assert run.state is RunState.COMPLETED
            with refused("FAILED_PRECONDITION", "certificates"):
                client.start("stranger", SETTINGS)
    assert main(["runs", "--controller", controller.address, *flags(front)]) == 0
    assert run.run_id in capsys.readouterr().out


def test_a_certificate_from_another_authority_is_named_in_one_line(tmp_path):
    ours, theirs = authority(tmp_path / "ours"), authority(tmp_path / "theirs")
    quiet_by_itself = {key: value for key, value in os.environ.items() if key != "GRPC_VERBOSITY"}
    with GatedRadar().start(tls=theirs) as server:
        command = ["-m", "dwellctl", "runs", "--controller", server.address, *flags(ours)]
        done = subprocess.run(
            [sys.executable, *command],
            env=quiet_by_itself,
            capture_output=True,
            text=True,
            check=False,
        )
    (line,) = done.stderr.splitlines()
    assert "its certificate is not trusted" in line


def test_plain_tls_admits_any_client_that_trusts_it(start_controller, tmp_path):
    files = authority(tmp_path / "ca")
    controller = start_controller(*flags(Tls(cert=files.cert, key=files.key)))
    with Client(controller.address, Tls(ca=files.ca), timeout_s=60) as client:
        assert client.sensors() == []
    with Client(controller.address, timeout_s=60) as client, refused("UNAVAILABLE"):
        client.sensors()


@pytest.fixture
def refusal(tmp_path, capsys, caplog):
    """The one line with which `dwellctl serve` refuses its arguments."""
    caplog.set_level(logging.INFO, "dwellctl")  # As the command does; this way it is undone.

    def refusal(*arguments, status=1):
        base = ["serve", "--data", str(tmp_path / "data"), "--listen", "127.0.0.1:0"]
        assert main([*base, *map(str, arguments)]) == status
        out, err = capsys.readouterr()
        assert out == ""
        (line,) = err.splitlines()
        return line

    return refusal


def test_listening_beyond_loopback_is_refused(refusal, tmp_path):
    files = authority(tmp_path / "ca")
    assert "--insecure" in refusal("--listen", "0.0.0.0:0")
    assert "mutual TLS" in refusal(
        "--listen", "[::]:0", *flags(Tls(cert=files.cert, key=files.key))
    )
    assert "metrics on 0.0.0.0:0 would be open" in refusal("--metrics", "0.0.0.0:0")


def test_mistakes_at_start(refusal, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        address = f"127.0.0.1:{busy.getsockname()[1]}"
        assert "already in use" in refusal("--listen", address)
        assert "already in use" in refusal("--metrics", address)
        assert "NAME=ADDR" in refusal("--sensor", address, status=2)
        assert "taken" in refusal("--sensor", f"a={address}", "--sensor", f"a={address}", status=2)
        assert "taken" in refusal("--sensor", f"dial-in={address}", status=2)
    assert "HOST:PORT" in refusal("--sensor", "a=nowhere", status=2)
    assert "can't read" in refusal("--sensor-tls-ca", tmp_path / "missing.pem")
    (tmp_path / "file").touch()
    assert "give another --data" in refusal("--data", tmp_path / "file")
