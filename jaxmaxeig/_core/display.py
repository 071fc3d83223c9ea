"""How a result prints, as text and in a notebook."""

import html
import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any

import jax
import numpy as np

from .._jax import is_concrete
from .status import Status

SHOWN = 6


def supported_digits(value: complex, lower: float, upper: float) -> int:
    """The significant digits of the value that its bracket verifies ."""
    width = upper - lower
    if not (0 < width < math.inf and 0 < abs(value) < math.inf):
        return 15 if width == 0 else 3
    return min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(width)), 1), 15)


def bracket_text(lower: float, upper: float, digits: int) -> str:
    """The bracket, rounded outward."""
    ends = zip((lower, upper), (ROUND_FLOOR, ROUND_CEILING), strict=True)
    low, high = (Context(digits, rounding).plus(Decimal(x)) for x, rounding in ends)
    return f"[{low:g}, {high:g}]".replace("Infinity", "inf")


def of_bracket(result: Any, shape: str = "") -> list[tuple[str, str]]:
    if result.status.ndim:
        steps = np.asarray(result.steps)
        counts = [("steps", f"{steps.min()} to {steps.max()}")] if steps.size else []
        return [*of_batch(result, shape), *counts, status_row(result)]
    value, lower, upper = (x.item() for x in (result.value, result.lower, result.upper))
    digits = supported_digits(value if result.status == Status.OK.value else lower, lower, upper)
    return [
        ("value", f"{value:.{digits}g}"),
        ("bracket", bracket_text(lower, upper, digits + 2)),
        ("steps", str(result.steps)),
        status_row(result),
    ]


def of_batch(result: Any, shape: str) -> list[tuple[str, str]]:
    status = np.asarray(result.status)
    rows = [("batch", f"shape {status.shape}{shape}")]
    good = np.asarray(result.value)[status == Status.OK].real
    return [*rows, ("value", f"{good.min():.6g} to {good.max():.6g}")] if good.size else rows


def of_eigenpair(result: Any) -> list[tuple[str, str]]:
    rows = of_bracket(result, f", {result.vector.shape[-1]} states")
    if result.status.ndim:
        return rows
    for name, vectors in ("vector", result.vector), ("left", result.left_vector):
        if vectors is None:
            continue
        if vectors.ndim == 1:
            rows.append((name, _entries(vectors, result.labels)))
            continue
        seasons = enumerate(np.asarray(vectors)[:SHOWN])
        rows += [(f"{name} {t}", _entries(vector, result.labels)) for t, vector in seasons]
        rows += [("", f"... ({len(vectors)} seasons)")] * (len(vectors) > SHOWN)
    return rows


def _entries(vector: Any, labels: Any) -> str:
    entries = [f"{x:.6g}" for x in np.asarray(vector)[:SHOWN].tolist()]
    if labels:
        entries = [f"{k}: {x}" for k, x in zip(labels, entries, strict=False)]
    return ", ".join(entries) + (f", ... ({len(vector)} states)" if len(vector) > SHOWN else "")


def status_row(result: Any) -> tuple[str, str]:
    if result.status.ndim:
        counts = zip(*np.unique(result.status, return_counts=True), strict=True)
        return "status", ", ".join(f"{count} {Status(s).name}" for s, count in counts)
    status = Status(int(result.status))
    return "status", status.name if status == Status.OK else f"{status.name}: {status.message}"


def _rows(result: Any) -> list[tuple[str, str]]:
    # JAX also builds results whose leaves are tracers, shapes or anything at all.
    kinds = jax.Array | np.ndarray | np.generic
    arrays = all(isinstance(x, kinds) for x in jax.tree.leaves(result))
    if not (arrays and is_concrete(result) and getattr(result.status, "dtype", None) == np.int32):
        return [(name, repr(field)) for name, field in vars(result).items() if field is not None]
    return result._rows()


def as_text(result: Any) -> str:
    lines = (f"  {name:<8} {text}" for name, text in _rows(result))
    return "\n".join([type(result).__name__, *lines])


def as_html(result: Any) -> str:
    row = '<tr><th>{}</th><td style="text-align:left">{}</td></tr>'
    rows = "".join(row.format(name, html.escape(text)) for name, text in _rows(result))
    # The classes keep a notebook from reading a label's dollar signs as mathematics.
    table = '<table class="tex2jax_ignore mathjax_ignore">'
    return f"{table}<caption>{type(result).__name__}</caption>{rows}</table>"
