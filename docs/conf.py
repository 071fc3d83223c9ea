"""Sphinx's settings for the site."""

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
