"""Sphinx's settings for the site."""

import inspect
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import jaxmaxeig

DOCS = Path(__file__).parent

project, release = "jaxmaxeig", jaxmaxeig.__version__
copyright = "The jaxmaxeig authors"
extensions = ["myst_nb", "sphinx_copybutton", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"{project} {release}"
html_static_path = html_css_files = ["site.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The notebooks hold their outputs, and the tests run them.
nb_execution_mode = "off"
nb_merge_streams = True
# The button copies an example without its prompts and its output.
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ?", True

# A name in backticks is a link if it has a page, and else plain code.
default_role = "py:obj"
add_module_names = False
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
# Other projects' types have no page here. Links to theirs would make the build need a network.
nitpick_ignore_regex = [("py:class", r"(jax|collections)\..*"), ("py:obj", "(?s).*")]

# Browsers draw MathML themselves, so the formulas need no script and no network.
html_math_renderer = "mathml"

# The pages stay plain Markdown, so their tables of contents are added here.
exclude_patterns = ["contents.rst"]
# In the order of the API reference.
NAMES = re.findall(r"\(#jaxmaxeig\.([\w.]+)\)", (DOCS / "api.md").read_text("utf-8"))
CONTENTS = {
    "index": (DOCS / "contents.rst").read_text("utf-8"),
    "api": ".. toctree::\n   :hidden:\n\n" + "".join(f"   reference/{name}\n" for name in NAMES),
}
# Their constructors are not for callers.
RESULTS = "Eigenpair", "Spectrum", "Threshold", "Estimate", "History", "Status", "SweepInterrupted"


def public_objects() -> Iterator[tuple[str, Any]]:
    for name in jaxmaxeig.__all__:
        found = getattr(jaxmaxeig, name)
        if inspect.ismodule(found):
            yield from ((f"{name}.{inner}", getattr(found, inner)) for inner in found.__all__)
        else:
            yield name, found


def reference_page(name: str, found: Any) -> str:
    title = f"{name}\n{'=' * len(name)}\n\n"
    target = f"jaxmaxeig.{name}{'()' * (name in RESULTS)}"
    if not inspect.isclass(found):
        return f"{title}.. autofunction:: {target}\n"
    if issubclass(found, BaseException):
        return f"{title}.. autoexception:: {target}\n"
    members = "undoc-members" if found is jaxmaxeig.Status else "inherited-members"
    return f"{title}.. autoclass:: {target}\n   :{members}:\n"


def write_pages(folder: str, pages: dict[str, str]) -> None:
    shutil.rmtree(DOCS / folder, ignore_errors=True)
    (DOCS / folder).mkdir()
    for name, text in pages.items():
        (DOCS / folder / name).write_text(text, "utf-8")


def generate_pages(*_: Any) -> None:
    """A page for each public name, and a copy of each notebook. Git ignores both folders."""
    write_pages("reference", {f"{x}.rst": reference_page(x, y) for x, y in public_objects()})
    notebooks = {path.name: path.read_text("utf-8") for path in DOCS.glob("../notebooks/*.ipynb")}
    write_pages("notebooks", {x: y.replace("](../docs/", "](../") for x, y in notebooks.items()})


def complete_page(app: Any, name: str, source: list[str]) -> None:
    source[0] = source[0].replace("../notebooks/", "notebooks/")
    if name in CONTENTS:
        source[0] += f"\n```{{eval-rst}}\n{CONTENTS[name]}```\n"


def write_formula(writer: Any, formula: nodes.Element) -> None:
    if isinstance(formula, nodes.math_block):
        writer.body.append(f"<p>{convert(formula.astext(), display='block')}</p>")
    else:
        writer.body.append(convert(formula.astext()))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.connect("config-inited", generate_pages)
    app.connect("source-read", complete_page)
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
