"""Sphinx's settings for the manual, which `make docs` builds."""

import inspect
import sys
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

sys.path.insert(0, str(Path(__file__).parents[1]))

from docs.public_names import public_members, public_names, signature

project = html_title = "motusjax"
html_theme = "furo"
html_show_copyright = html_copy_source = False
source_suffix = {".md": "markdown"}

# The site carries its own MathJax, so that equations show on a hospital network with no internet.
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

# Docstrings put code in single backticks. This role shows it as code, and links it if it is a public name.
default_role = "py:obj"
add_module_names = toc_object_entries = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True


def _entry(name: str, item: Any) -> str:
    """A heading, which pages can link to as `reference.md#name`, and the docstring under it."""
    module, _, short = f"motusjax.{name}".rpartition(".")
    lines = [f".. currentmodule:: {module}", ""]
    if inspect.isclass(item):
        # Users are given results and do not construct them, so those show no arguments.
        lines += [f".. autoclass:: {short}{'' if signature(item) else '()'}"]
        if members := [*getattr(item, "__members__", ()), *public_members(item)]:
            lines += [f"   :members: {', '.join(members)}", "   :undoc-members:"]
    else:
        lines += [f".. autofunction:: {short}"]
    return "\n".join([f"## {name}", "", "```{eval-rst}", *lines, "```", ""])


def _list_public_names(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "reference":
        source[0] = "\n".join([source[0], *(_entry(*named) for named in public_names())])


def setup(app: Sphinx) -> None:
    app.connect("source-read", _list_public_names)
