"""The entries of graphs and of other libraries' sparse matrices. None of those is imported."""

import numbers
import sys
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._core.status import ConventionWarning, warn
from .._jax import is_concrete
from .checks import as_numbers
from .labels import UNLABELLED, Labels


class Coordinates(NamedTuple):
    """The values, and their indices along each axis."""

    values: Any
    indices: Any
    shape: tuple[int, ...]
    labels: Labels = UNLABELLED


def coordinates_of(x: Any) -> Coordinates | None:
    """None, if x is no sparse matrix or graph."""
    if _is_graph(x):
        return _of_graph(x)
    if _is_scipy(x):
        _check_square(x.shape)
        entries = x.tocoo()
        return Coordinates(entries.data, entries.coords, x.shape)
    if _is_jax_sparse(x):
        _check_square(x.shape)
        return _of_bcoo(x)
    if isinstance(x, getattr(sys.modules.get("scipy.sparse.linalg"), "LinearOperator", ())):
        raise TypeError(
            "a SciPy LinearOperator cannot run in JAX; write its product with jax.numpy and pass "
            "Operator(matvec, n), or pass the matrix that it stands for"
        )
    first = x[0] if isinstance(x, list | tuple) and x else None
    if _is_graph(first) or _is_scipy(first) or _is_jax_sparse(first):
        raise TypeError(
            "a list of graphs or sparse matrices is no batch; solve them one by one, or give one "
            "Sparse a batch of values"
        )
    return None


def _is_graph(x: Any) -> bool:
    return isinstance(x, getattr(sys.modules.get("networkx"), "Graph", ()))


def _is_scipy(x: Any) -> bool:
    return (scipy := sys.modules.get("scipy.sparse")) is not None and scipy.issparse(x)


def _is_jax_sparse(x: Any) -> bool:
    sparse = sys.modules.get("jax.experimental.sparse")
    return sparse is not None and isinstance(x, sparse.BCOO | sparse.BCSR)


def _of_graph(graph: Any) -> Coordinates:
    if not len(graph):
        raise ValueError("the graph is empty: it has no nodes")
    unweighted = (data for *_, data in graph.edges(data=True) if "weight" not in data)
    ignored = {key for data in unweighted for key, x in data.items() if _could_be_a_weight(x)}
    if ignored:
        names = sorted(map(repr, ignored))
        warn(
            f"edges with no 'weight' count as 1, but these carry {', '.join(names)}. To use that, "
            f"pass networkx.to_scipy_sparse_array(graph, weight={names[0]})",
            ConventionWarning,
        )
    # networkx's own conversion subtracts an undirected loop, which wraps around if it is unsigned.
    place = {node: k for k, node in enumerate(graph)}
    edges = [(place[i], place[j], x) for i, j, x in graph.edges(data="weight", default=1)]
    if not graph.is_directed():
        edges += [(j, i, x) for i, j, x in edges if i != j]
    indices = np.array([edge[:2] for edge in edges], int).reshape(-1, 2).T
    weights = as_numbers([edge[2] for edge in edges], "the graph's weights")
    return Coordinates(weights, indices, (len(graph),) * 2, Labels(tuple(graph)))


def _could_be_a_weight(x: Any) -> bool:
    return isinstance(x, numbers.Real) and not isinstance(x, bool) and x != 1


def _of_bcoo(x: Any) -> Coordinates:
    from jax.experimental import sparse

    entries = x.to_bcoo() if isinstance(x, sparse.BCSR) else x
    if entries.n_batch or entries.n_dense:
        entries = sparse.bcoo_update_layout(entries, n_batch=0, n_dense=0)
    # JAX pads with indices that lie outside the matrix.
    xp = np if is_concrete(entries.indices) else jnp
    indices = xp.asarray(entries.indices)
    inside = (indices < np.array([x.shape], indices.dtype)).all(1)
    values = jnp.where(inside, entries.data, jnp.zeros((), entries.dtype))
    values = values if values.dtype == bool else as_numbers(values, "the matrix")
    return Coordinates(values, xp.where(inside[:, None], indices, 0).T, x.shape)


def _check_square(shape: tuple[int, ...]) -> None:
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"a sparse matrix must be square, got shape {shape}")
    if shape[-1] == 0:
        raise ValueError(f"the matrix is empty: it has shape {shape}")
