"""Pictures of results. They need matplotlib; each function takes an axes and returns it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ._api.grid import Grid
from ._core import Eigenpair
from ._spectrum.result import Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "spectrum", "sweep", "timescales", "vector"]

# Values that span more than this ratio get a logarithmic scale.
_WIDE_RANGE = 1e3
_FAILED: dict[str, Any] = {"color": "crimson", "marker": "x", "label": "failed", "zorder": 3}


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("plots need matplotlib: install jaxmaxeig[plot]") from None
    return plt.subplots(layout="constrained")[1]


def _text(label: Any) -> str:
    """A label as plain text, which matplotlib would otherwise read as mathematics."""
    return str(label).replace("$", r"\$")


def _spans_orders(x: np.ndarray, ratio: float = _WIDE_RANGE) -> bool:
    x = x[np.isfinite(x)]
    return bool(x.size and x.min() > 0 and x.max() > ratio * x.min())


def _edges(points: np.ndarray) -> np.ndarray:
    """Of a cell around each point, in rising order: halfway to its neighbours."""
    x = np.sort(points.astype(float))
    if len(x) < 2:
        return x.sum() + np.array([-0.5, 0.5])[: len(x) + 1]
    x = np.pad(x, 1, "reflect", reflect_type="odd")
    return x[:-1] / 2 + x[1:] / 2


def _require_one(result: Eigenpair | Spectrum) -> None:
    if np.ndim(result.status):
        raise ValueError(f"this plot takes one result, not a batch of shape {result.status.shape}")


def convergence(results: Eigenpair | Mapping[Any, Eigenpair], ax: Axes | None = None) -> Axes:
    """The width of the bracket, step by step, for results made with `history=True`.

    Give a mapping from names to results to set methods side by side. Where a method keeps no
    bracket, the change in its estimate is drawn instead, dashed.

    Args:
        results: One `Eigenpair`, or a mapping from names to them.
        ax: Matplotlib's `Axes` to draw on; by default those of a new figure.

    Returns:
        The `Axes`.

    See Also:
        `History`.
    """
    named = results if isinstance(results, Mapping) else {"": results}
    ax = _axes(ax)
    lines = []
    for result in named.values():
        _require_one(result)
        if result.history is None:
            raise ValueError("this plot needs a result that was computed with history=True")
        past = result.history
        end = int(result.steps) + 1
        width = np.asarray(past.upper - past.lower)[:end]
        style = "-"
        estimate = np.asarray(past.estimate)[:end]
        if not np.isfinite(width).any():
            width = abs(np.diff(estimate, prepend=np.nan))
            style = "--"
        # A bracket cannot close further than the rounding of its ends.
        width = np.maximum(width, np.finfo(width.dtype).eps * abs(estimate))
        lines += ax.semilogy(width, style, marker="o" if end < 40 else "", markersize=4)
    ax.set(xlabel="step", ylabel="width of the bracket")
    ax.locator_params("x", integer=True)
    if isinstance(results, Mapping):
        ax.legend(lines, [_text(name) for name in named])
    return ax


def vector(result: Eigenpair, ax: Axes | None = None, *, left: bool = False) -> Axes:
    """The eigenvector by state, on a log scale if it spans many orders; moduli, if complex.

    Args:
        result: An `Eigenpair`.
        ax: Matplotlib's `Axes` to draw on; by default those of a new figure.
        left: A bool: draw `left_vector` instead.

    Returns:
        The `Axes`.

    See Also:
        `Eigenpair.to_pandas`, for the numbers.
    """
    _require_one(result)
    if left and result.left_vector is None:
        raise ValueError("left=True needs a result that was computed with left=True")
    ax = _axes(ax)
    name = "left vector" if left else "vector"
    values = abs(np.asarray(result.left_vector if left else result.vector))
    with np.errstate(divide="ignore"):
        decades = np.log10(values) if left else np.asarray(result.log_vector).real / np.log(10)
    span = np.ptp(decades[np.isfinite(decades)]) if np.isfinite(decades).any() else 0
    if span > 100:
        # The entries may lie beyond the float range, so draw their exponents.
        values = decades
        name = f"log10 of the {name}"
    elif span > np.log10(_WIDE_RANGE):
        ax.set_yscale("log", nonpositive="mask")
    ax.plot(values, marker="o" if len(values) <= 50 else "", markersize=4)
    ax.set(xlabel="state", ylabel=name)
    if result.labels is not None and len(values) <= 50:
        labels = [_text(x) for x in result.labels]
        ax.set_xticks(range(len(values)), labels, rotation=45, ha="right")
    else:
        ax.locator_params("x", integer=True)
    return ax


def spectrum(result: Spectrum, ax: Axes | None = None) -> Axes:
    """The eigenvalues of `leading_eig` in the complex plane, with the first one set apart.

    If that is positive and has the largest modulus, the circle through it is drawn too.

    Args:
        result: A `Spectrum`.
        ax: Matplotlib's `Axes` to draw on; by default those of a new figure.

    Returns:
        The `Axes`.

    See Also:
        `leading_eig`.
    """
    _require_one(result)
    ax = _axes(ax)
    values = np.asarray(result.check().values)
    first = values[0].real
    if first > 0 and abs(values).max() <= first * (1 + 1e-6):
        circle = first * np.exp(1j * np.linspace(0, 2 * np.pi, 361))
        ax.plot(circle.real, circle.imag, color="0.8", linewidth=1, zorder=0)
        ax.set_aspect("equal", "datalim")
    ax.scatter(values.real[1:], values.imag[1:], s=24)
    ax.scatter(values.real[:1], values.imag[:1], s=48, marker="D")
    ax.set(xlabel="real part", ylabel="imaginary part")
    return ax


def timescales(times: Any, lags: Any = None, ax: Axes | None = None) -> Axes:
    """Timescales on a log scale: one model's times by rank or, with `lags`, a curve for each rank
    over a batch of models. Times below their lag are in the shaded part.

    Args:
        times: Of shape (k,) or, with `lags`, (m, k).
        lags: Each model's lag, of shape (m,).
        ax: Matplotlib's `Axes` to draw on; by default those of a new figure.

    Returns:
        The `Axes`.

    See Also:
        `jaxmaxeig.timescales`.
    """
    times = np.asarray(times)
    if times.ndim != 1 + (lags is not None) or (
        lags is not None and np.shape(lags) != times.shape[:1]
    ):
        raise ValueError(
            "this plot takes times of shape (k,), or of shape (m, k) with m lags; got the shapes "
            f"{times.shape} and {np.shape(lags)}"
        )
    ax = _axes(ax)
    if lags is None:
        ax.plot(np.arange(1, len(times) + 1), times, "o")
        ax.locator_params("x", integer=True)
    else:
        lags = np.asarray(lags)
        order = np.argsort(lags)
        ax.plot(lags[order], times[order], marker="o", markersize=4)
        ax.fill_between(lags[order], lags[order], color="0.85", zorder=0)
    ax.set(xlabel="rank" if lags is None else "lag", ylabel="timescale", yscale="log")
    return ax


def sweep(
    params: Grid | Any, results: Eigenpair | Any, ax: Axes | None = None, *, label: str = "value"
) -> Axes:
    """A curve over one parameter or a map over two, with the failed members marked.

    Args:
        params: A `Grid` of one or two parameters, or a vector.
        results: An `Eigenpair` or an array, of the shape of `params`.
        ax: Matplotlib's `Axes` to draw on; by default those of a new figure.
        label: A string that names the quantity.

    Returns:
        The `Axes`.

    See Also:
        `jaxmaxeig.sweep`.
    """
    grid = params if isinstance(params, Grid) else Grid(parameter=params)
    values = np.asarray(results.value if isinstance(results, Eigenpair) else results).real
    if len(grid.shape) > 2 or values.shape != grid.shape:
        raise ValueError(
            f"this plot takes one or two parameters and a value for each member; the parameters "
            f"have shape {grid.shape} and the values {values.shape}"
        )
    # A parameter that is not finite has no place on an axis.
    placed = [np.isfinite(points) for points in grid.axes.values()]
    values = values[np.ix_(*placed)]
    grid = Grid(**{name: x[k] for (name, x), k in zip(grid.axes.items(), placed, strict=True)})
    ax = _axes(ax)
    failed = np.isnan(values)
    x, *rest = grid.axes.values()
    scale = "log" if _spans_orders(values) else "linear"
    edges = []
    for axis, (name, points) in zip("xy", grid.axes.items(), strict=False):
        steps = np.diff(points.astype(float))
        uneven = steps.size and not np.allclose(steps, steps[0]) and _spans_orders(points, 30)
        ax.set(**{f"{axis}label": _text(name), f"{axis}scale": "log" if uneven else "linear"})
        edges.append(np.exp(_edges(np.log(points.astype(float)))) if uneven else _edges(points))
    if rest:
        cells = values[np.ix_(np.argsort(x), np.argsort(rest[0]))].T
        mesh = ax.pcolormesh(*edges, cells, norm=scale, shading="flat", rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=_text(label))
        marks = x[failed.nonzero()[0]], rest[0][failed.nonzero()[1]]
        frame: Any = ax.transData
    else:
        ax.plot(x, values, marker="o" if len(x) <= 50 else "", markersize=4)
        ax.set(ylabel=_text(label), yscale=scale)
        marks = (x[failed], np.full(failed.sum(), 0.03))
        frame = ax.get_xaxis_transform()
    if failed.any():
        ax.legend(handles=[ax.scatter(marks[0], marks[1], s=18, transform=frame, **_FAILED)])
    return ax
