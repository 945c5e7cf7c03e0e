#!/usr/bin/env python3
"""Generate the Python stubs beside the .proto files, or check that they are current."""

import argparse
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

PROTOS = Path(__file__).resolve().parent.parent / "protos"
STUBS = "dwell_api/v*/*_pb2*.py*"


def generate() -> dict[Path, bytes]:
    """The content that each stub should have, by its path under protos/."""
    tools = Path(sysconfig.get_path("scripts"))
    sources = sorted(path.relative_to(PROTOS) for path in PROTOS.glob("dwell_api/v*/*.proto"))
    services = [path for path in sources if "\nservice " in (PROTOS / path).read_text()]
    with tempfile.TemporaryDirectory() as folder:
        for files, builtin, plugin in (
            (sources, "python", "mypy"),
            (services, "grpc_python", "mypy_grpc"),
        ):
            options = [
                "--proto_path=.",
                f"--plugin=protoc-gen-{plugin}={tools / f'protoc-gen-{plugin}'}",
                f"--{builtin}_out={folder}",
                f"--{plugin}_out=quiet:{folder}",
            ]
            command = [sys.executable, "-m", "grpc_tools.protoc", *options, *map(str, files)]
            if subprocess.run(command, cwd=PROTOS, check=False).returncode:
                raise SystemExit("protoc failed: mend the error above, or install the lint extra")
        return read_stubs(Path(folder))


def read_stubs(folder: Path) -> dict[Path, bytes]:
    """The stubs that are in a folder now."""
    return {path.relative_to(folder): path.read_bytes() for path in folder.glob(STUBS)}


def main() -> int:
    """Run the command line, and return its exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="write nothing; fail if any is stale")
    check = parser.parse_args().check
    wanted, found = generate(), read_stubs(PROTOS)
    stale = sorted(path for path in wanted | found if wanted.get(path) != found.get(path))
    for path in stale:
        if check:
            print(f"protos/{path} is stale: run scripts/generate_stubs.py", file=sys.stderr)
        elif path in wanted:
            (PROTOS / path).write_bytes(wanted[path])
        else:
            (PROTOS / path).unlink()
    return int(check and bool(stale))


if __name__ == "__main__":
    raise SystemExit(main())
