"""Sphinx's settings for `make docs`. The README is the home page, and its contents are the menu."""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

import smcjax

project, release = "smcjax", smcjax.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "notebooks/*.ipynb"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"  # `make notebooks` saves their outputs

default_role = "code"
autodoc_default_options = {"members": True, "inherited-members": "dict, int, BaseException, tuple"}
autodoc_typehints = "none"
napoleon_use_ivar, napoleon_attr_annotations = True, False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"smcjax {release}"
html_show_copyright = html_copy_source = False


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_menu)
    app.connect("autodoc-process-signature", _hide_fields)
    app.connect("build-finished", _add_index)


def _add_menu(app: Sphinx, name: str, source: list[str]) -> None:
    for section in source[0].split("\n### ")[1:] if name == root_doc else ():
        caption, pages = section.partition("\n")[0], re.findall(r"\]\((.+?)\)", section)
        lines = ["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"]
        source[0] += "\n" + "\n".join(lines) + "\n"


def _hide_fields(app: Sphinx, kind: str, name: str, value: object, *_: object) -> object:
    """Results are made by the package, so their classes show no arguments."""
    own = getattr(vars(value).get("__init__"), "__code__", None) if kind == "class" else None
    return ("", None) if kind == "class" and not (own and own.co_filename.endswith(".py")) else None


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))
