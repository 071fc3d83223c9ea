"""Every example in the README, the docs and the docstrings, the site, and every notebook."""

import doctest
import inspect
import operator
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from recipes import CROSS_CHECKS

import jaxmaxeig as jme

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
MODULES = "models", "plot"
PUBLIC = [name for name in jme.__all__ if name not in MODULES] + [
    f"{module}.{name}" for module in MODULES for name in getattr(jme, module).__all__
]


def run(text, name, names, flags=0):
    """The variables that the examples leave."""
    test = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=flags)
    assert not runner.run(test, clear_globs=False).failed
    return test.globs


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, marks=[pytest.mark.docs] * (p.parent != ROOT), id=p.name) for p in PAGES],
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    assert "```python" not in text, "write examples as pycon blocks, so that they run"
    examples = text.replace("```", "")
    if page.parent.name == "recipes":
        # pandas pads the lines of a table with spaces, which a page does not keep.
        CROSS_CHECKS[page.stem](**run(examples, page.name, {}, doctest.NORMALIZE_WHITESPACE))
    else:
        run(examples, page.name, {})


@pytest.mark.docs
def test_the_examples_in_docstrings():
    assumed = {"np": np, "jax": jax, "jnp": jnp} | {x: getattr(jme, x) for x in jme.__all__}
    source = "".join(p.read_text(encoding="utf-8") for p in ROOT.glob("jaxmaxeig/**/*.py"))
    examples = re.findall(r'Examples:\n(.*?)"""', source, re.DOTALL)
    assert "".join(examples).count(">>> ") == source.count(">>> ") > 0
    for example in examples:
        run(example, "a docstring", assumed)


def test_the_api_reference_has_every_public_name():
    listed = re.findall(r"\(#jaxmaxeig\.([\w.]+)\)", (ROOT / "docs/api.md").read_text("utf-8"))
    assert sorted(listed) == sorted(PUBLIC)


@pytest.mark.parametrize("name", [x for x in PUBLIC if x.split(".")[-1].islower()])
def test_a_function_describes_its_arguments_its_result_and_its_neighbours(name):
    function = operator.attrgetter(name)(jme)
    text = inspect.getdoc(function)
    described = re.findall(r"^    \**(\w+): ", text.split("Args:")[1].split("Returns:")[0], re.M)
    assert described == list(inspect.signature(function).parameters)
    assert "\nReturns:\n" in text and "\nSee Also:\n" in text


def test_every_status_has_its_cause_and_remedy():
    rows = re.findall(r"^\| `([A-Z_]+)` \|", (ROOT / "docs/promises.md").read_text("utf-8"), re.M)
    assert sorted(rows) == sorted(jme.Status.__members__)


def test_the_release_is_the_one_that_is_cited_and_described():
    assert f"\nversion: {jme.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {jme.__version__}\n" in (ROOT / "docs/releases.md").read_text("utf-8")


@pytest.mark.docs
def test_the_site_has_its_formulas_and_docstrings(tmp_path):
    subprocess.run([sys.executable, "-m", "sphinx", "-Wq", ROOT / "docs", tmp_path], check=True)
    pages = {p.stem: p.read_text("utf-8") for p in tmp_path.glob("**/*.html")}
    assert "<mfrac>" in pages["proofs"] and "A Leslie matrix" in pages["models.leslie"]
    assert "reference/max_eig.html" in pages["api"] and "<img" in pages["3_rare_events"]
    assert not [name for name, page in pages.items() if re.search('src="(https?:)?//', page)]
    # A command that the converter does not know is left as it was written.
    assert not [name for name, page in pages.items() if "<mi>\\" in page]


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            # The site's build checks the links to public names.
            if anchor and not anchor.startswith("jaxmaxeig."):
                titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
                assert anchor in slugs, (page.name, anchor)


@pytest.mark.docs
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_notebook(path, monkeypatch):
    import nbclient
    import nbformat

    def pictures(notebook):
        outputs = (out for cell in notebook.cells for out in cell.get("outputs", []))
        return sum("image/png" in out.get("data", {}) for out in outputs)

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    committed = pictures(notebook)
    assert pictures(nbclient.execute(notebook, timeout=900)) == committed > 0


@pytest.mark.docs
def test_the_population_recipe_takes_its_columns_in_any_order():
    text = (ROOT / "docs/recipes/population.md").read_text("utf-8").replace("```", "")
    shuffled, count = re.subn(r"(?m)^(\.\.\. \w+),(.*),(.*),(.*),(.*)$", r"\1,\4,\2,\5,\3", text)
    assert count == 5
    run(shuffled, "population.md", {}, doctest.NORMALIZE_WHITESPACE)
