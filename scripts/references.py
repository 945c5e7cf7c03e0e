"""An MkDocs hook that fills the command, Python and protocol references from the source."""

import io
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import redirect_stdout, suppress
from importlib import import_module
from pathlib import Path

from dwellctl.cli.main import main as dwellctl_main
from sim_radar.cli.main import main as sim_radar_main

PROTOS = Path(__file__).resolve().parents[1] / "protos" / "dwell_api" / "v1"
PACKAGES = ("dwellctl", "dwell_api", "sim_radar.testing")


def commands() -> Iterator[str]:
    """The help of each command, and of each command under it."""
    os.environ["COLUMNS"] = "96"
    yield from _help(dwellctl_main, ["dwellctl"])
    yield from _help(sim_radar_main, ["sim-radar"])


def _help(main: Callable[[Sequence[str]], int], words: list[str]) -> Iterator[str]:
    with redirect_stdout(io.StringIO()) as output, suppress(SystemExit):
        main([*words[1:], "--help"])
    text = output.getvalue()
    yield f"{'#' * min(len(words) + 1, 3)} {' '.join(words)}\n\n```text\n{text}```"
    for name in re.findall(r"^    ([a-z][a-z-]*)\b", text, re.MULTILINE):
        yield from _help(main, [*words, name])


def python() -> Iterator[str]:
    """An mkdocstrings block for each exported name."""
    for package in PACKAGES:
        yield f"## {package}"
        module = import_module(package)
        for name in module.__all__:
            value = getattr(module, name)
            yield f"::: {getattr(value, '__wrapped__', value).__module__}.{name}"


def protocol() -> Iterator[str]:
    """The .proto files, whose comments are the contract."""
    for name in ("sensor", "controller", "array"):
        text = (PROTOS / f"{name}.proto").read_text(encoding="utf-8")
        yield f"## {name}.proto\n\n```protobuf\n{text}```"


def on_page_markdown(markdown: str, **_: object) -> str:
    """Put each reference in the place of its marker. The site can't link to the source."""
    markdown = re.sub(r"\[([^]]*)\]\(\.\./\.\./[^)]*\)", r"\1", markdown)
    for generate in (commands, python, protocol):
        if (marker := f"<!-- generated: {generate.__name__} -->") in markdown:
            markdown = markdown.replace(marker, "\n\n".join(generate()))
    return markdown
