"""Every example in the README, the docs and the docstrings, and every notebook."""

import doctest
import re
import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmaxeig as jme

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, marks=[pytest.mark.docs] * (p.parent != ROOT), id=p.name) for p in PAGES],
)
def test_examples(page):
    text = page.read_text(encoding="utf-8")
    assert "```python" not in text, "write examples as pycon blocks, so that they run"
    # The API reference has the docstrings' examples, and says what they assume.
    assumed = {"np": np, "jnp": jnp} | {name: getattr(jme, name) for name in jme.__all__}
    names = assumed if page.name == "api.md" else {}
    test = doctest.DocTestParser().get_doctest(text.replace("```", ""), names, page.name, None, 0)
    assert not doctest.DocTestRunner().run(test).failed


def test_the_api_reference_is_current():
    maker = runpy.run_path(str(ROOT / "docs/make_api.py"))
    assert maker["PATH"].read_text(encoding="utf-8") == maker["text"]()
    in_source = sum(p.read_text().count(">>> ") for p in ROOT.glob("jaxmaxeig/**/*.py"))
    assert maker["text"]().count(">>> ") == in_source


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [t.lower().replace("`", "").replace(" ", "-") for t in titles]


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
