"""Fills the templates in `page/`. Text is escaped, and a page runs no code but its own."""

import base64
import hashlib
from collections.abc import Sequence
from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

#: What draws the pictures, in the order of loading.
VIEWER_SCRIPTS = (
    *("raster.js", "view.js", "axes.js", "panel.js", "controls.js"),
    *("polar.js", "plan.js", "doppler.js"),
)


class Templates:
    """The report's templates, styles and scripts, and those of `packages`."""

    def __init__(self, *packages: str) -> None:
        loaders = [PackageLoader(package, "page") for package in ("dwellctl.report", *packages)]
        self._loader = ChoiceLoader(loaders)
        self._environment = Environment(
            loader=self._loader,
            autoescape=True,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        compact = {"allow_nan": False, "separators": (",", ":")}
        self._environment.policies["json.dumps_kwargs"] = compact

    def part(self, template: str, **content: Any) -> str:
        """A piece of a page."""
        return self._environment.get_template(template).render(**content).lstrip()

    def page(
        self, template: str, styles: Sequence[str], scripts: Sequence[str], **content: Any
    ) -> str:
        """A whole page, from a template that extends page.html, with its code inside it."""
        style, script = self._joined(styles), f'"use strict";\n{self._joined(scripts)}'
        hashes = {"style_hash": _hash(style), "script_hash": _hash(script)}
        return self.part(template, style=style, script=script, **hashes, **content)

    def _joined(self, names: Sequence[str]) -> str:
        return "\n".join(self._loader.get_source(self._environment, name)[0] for name in names)


def _hash(code: str) -> str:
    return f"sha256-{base64.b64encode(hashlib.sha256(code.encode()).digest()).decode()}"
