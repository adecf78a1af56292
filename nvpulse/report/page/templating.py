"""Filling a template, with the head and the look that every page shares."""

import base64
import hashlib
from collections.abc import Iterable
from functools import cache
from importlib.metadata import version
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup


def fill(template: str, styles: Iterable[str], scripts: Iterable[str], **content: Any) -> str:
    """The page, which holds its `styles` and `scripts`, and allows no other script to run."""
    script = '"use strict";\n' + "\n".join(map(_source, ("elements.js", *scripts)))
    page = environment().get_template(template)
    text = page.render(
        style=Markup("\n".join(map(_source, ("page.css", *styles)))),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        version=version("nvpulse"),
        **content,
    )
    # A name taken from a file's name can hold bytes that are no text.
    return text.encode(errors="replace").decode()


@cache
def environment() -> Environment:
    made = Environment(
        loader=PackageLoader("nvpulse.report.page"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    made.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return made


def _source(name: str) -> str:
    loader = environment().loader
    assert loader is not None
    return loader.get_source(environment(), name)[0]
