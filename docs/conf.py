"""Sphinx's settings for the site."""

from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import jaxmaxeig

project, release = "jaxmaxeig", jaxmaxeig.__version__
copyright = "The jaxmaxeig authors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"{project} {release}"

# The pages stay plain Markdown, so the table of contents has a file of its own.
root_doc = "contents"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "code"
add_module_names = False
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
napoleon_use_ivar = True
# Other projects' types have no page here. Links to theirs would make the build need a network.
nitpick_ignore_regex = [("py:class", r"(jax|collections)\..*")]

# Browsers draw MathML themselves, so the formulas need no script and no network.
html_math_renderer = "mathml"


def write_formula(writer: Any, formula: nodes.Element) -> None:
    if isinstance(formula, nodes.math_block):
        writer.body.append(f"<p>{convert(formula.astext(), display='block')}</p>")
    else:
        writer.body.append(convert(formula.astext()))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
