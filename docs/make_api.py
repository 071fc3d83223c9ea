"""Write api.md from the docstrings."""

import enum
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxmaxeig as jme

PATH = Path(__file__).with_name("api.md")
HEAD = """# API reference

Drawn from the docstrings by `docs/make_api.py`. The examples assume `import numpy as np`, \
`import jax.numpy as jnp` and `from jaxmaxeig import *`."""
# The names follow `__all__`, and each of these begins a section.
SECTIONS = {
    "max_eig": "Solving",
    "as_matrix": "Matrices",
    "Auto": "Methods",
    "spectral_gap": "Analysis",
    "sweep": "Sweeps",
    "models": "Models",
    "plot": "Plots",
}


def signature(name: str, thing: Any) -> str:
    made_for_you = inspect.isclass(thing) and issubclass(
        thing, enum.Enum | BaseException | jme.Eigenpair | jme.History
    )
    if made_for_you or not callable(thing):
        return name
    given = inspect.signature(thing).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in given if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def paragraph(text: str) -> str:
    if text.startswith(">>>"):
        return f"```pycon\n{text}\n```"
    if text.startswith(("Args:", "Attributes:")):
        items = re.split(r"\n {4}(?=\w)", text)[1:]
        return "\n".join(re.sub(r"^(\w+)", r"- `\1`", " ".join(item.split())) for item in items)
    return " ".join(text.split())


def entry(name: str, thing: Any) -> Iterator[str]:
    yield f"### `{signature(name, thing)}`"
    yield from map(paragraph, (inspect.getdoc(thing) or "").split("\n\n"))
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from entry(f"{name}.{member}", getattr(thing, member))
    elif inspect.isclass(thing) and not issubclass(thing, enum.Enum | BaseException):
        members = inspect.getmembers(thing, lambda x: callable(x) or isinstance(x, property))
        yield "\n".join(
            f"- `{signature(key, member)}`: {paragraph(inspect.getdoc(member) or '')}"
            for key, member in members
            if not key.startswith("_")
        )


def text() -> str:
    parts = [HEAD]
    for name in jme.__all__:
        if name in SECTIONS:
            parts.append(f"## {SECTIONS[name]}")
        parts.extend(entry(name, getattr(jme, name)))
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PATH.write_text(text(), encoding="utf-8")
