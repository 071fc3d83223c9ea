"""A stack of matrices, one for each season or environment, as people hold it."""

import re
from collections.abc import Mapping
from dataclasses import field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from ..._forms.convert import real_entries
from ..._forms.dense import Dense, DenseRates
from ..._forms.generator import Generator
from ..._forms.matrix import Matrix
from ..._input.checks import as_numbers
from ..._input.dimensions import is_data_array
from ..._input.labels import UNLABELLED, Labels, aligned, axes_of, is_labelled
from ..._input.matching import Index, normal, order_of
from ..._input.sparse import coordinates_of
from ..._jax import pytree, xp
from ..._jax.devices import on_cpu
from ..._jax.host import with_namespace
from ..._numerics.arrays import diagonal_of
from ..._perron import route as pipeline
from ..._problem import Problem

# Names that are given to the axis of the stack.
STACKED = re.compile("t|k|(season|month|week|day|date|time|year|step|phase|part|env(ironment)?)s?")


class Stack(Matrix):
    """`matrices` has the shape (..., T, n, n). A question's form adds what else it needs."""

    _ranks: ClassVar[dict[str, int]] = {"matrices": 3}

    def __init__(self, matrices: Any, **others: Any) -> None:
        self.matrices = matrices
        vars(self).update(others)

    @property
    def n(self) -> int:
        return self.matrices.shape[-1]

    @property
    def _work(self) -> int:
        return self.matrices.shape[-3] * self.n**2

    def _problem(self, dtype: Any) -> Problem:
        first = xp.asarray(self.matrices[0], dtype)
        return Stacked(DenseRates(first), diagonal_of(first), stack=self)


@pytree
class Stacked(Problem):
    """The first matrix gives the states, the mask and the rounding."""

    stack: Any = field(kw_only=True)


def chunk_size(problem: Stacked) -> int:
    """As for one of the matrices, while the stacks fit a CPU's cache or the working memory."""
    room = pipeline.WORKING_MEMORY // (16 * problem.stack._work * problem.stored.dtype.itemsize)
    return max(min(pipeline.chunk_size(problem), room, 32 if on_cpu() else room), 1)


class Reading(NamedTuple):
    """The matrices, padded with zeros; the states before the first step; and each one's name."""

    matrices: Any
    labels: Labels
    states: int
    names: Index | None
    square: bool = True


def read_stack(given: Any, name: str, known: Labels = UNLABELLED, lone: bool = False) -> Reading:
    """A list or a dict holds the matrices, and an array has them on its third axis from the end.

    Only if it may be `lone` does a single matrix stand for a stack.
    """
    names: Index | None = tuple(given) if isinstance(given, Mapping) else None
    given = list(given.values()) if isinstance(given, Mapping) else given
    if isinstance(given, list | tuple) and not given:
        raise ValueError(f"{name} is empty: it needs at least one matrix")
    if _is_list_of_matrices(given):
        changing = _has_changing_states(given, name)
        matrices, labels = (
            (_chained(given, name), known) if changing else _listed(given, name, known)
        )
        return Reading(_padded(matrices), labels, matrices[0].shape[-1], names, not changing)

    if is_data_array(given):
        given = _with_stack_last(given)
    array, labels = read_matrix(given, name, known)
    if array.ndim == 2 and not lone:
        raise ValueError(
            f"{name} must be a list of matrices, or have the shape (..., T, n, n); got shape "
            f"{array.shape}. For a single matrix, use max_eig"
        )
    array = array[None] if array.ndim == 2 else array
    if not array.shape[-3]:
        raise ValueError(f"{name} is empty: it has shape {array.shape}")
    if batch := labels.dimensions.batch:
        _, names = batch[-1]
    return Reading(array, labels, array.shape[-1], names)


def read_matrix(given: Any, name: str, known: Labels = UNLABELLED) -> tuple[Any, Labels]:
    """Any square matrix as an array, with its states in the `known` order."""
    if isinstance(given, Generator):
        raise TypeError(f"{name} cannot be a Generator: its entries must lead from column to row")
    given, labels = aligned(given, name, 2, known)
    matrix = real_entries(given, name)
    array = matrix.array if type(matrix) is Dense else matrix.to_dense()
    order, states = order_of(matrix._labels.states, labels.states, name, "the states")
    if not isinstance(order, slice):
        array = array[..., order, :][..., order]
    return array, labels._replace(states=states)


def _is_list_of_matrices(given: Any) -> bool:
    """Nested lists are one matrix if they are two deep, and a batch if they are over three."""
    if not isinstance(given, list | tuple):
        return False
    first, depth = given[0], 0
    while isinstance(first, list | tuple) and first:
        first, depth = first[0], depth + 1
    if depth == 0 and (isinstance(first, Matrix) or coordinates_of(first)):
        return True
    return depth + np.ndim(first) == 2 or (depth == 0 and np.ndim(first) > 2)


def _with_stack_last(x: Any) -> Any:
    """Last of the batch axes, if its name shows which it is."""
    named = [dim for dim in x.dims if STACKED.fullmatch(str(dim).lower())]
    return x.transpose(..., named[0]) if len(named) == 1 and x.ndim > 3 else x


def _listed(given: Any, name: str, labels: Labels) -> tuple[list[Any], Labels]:
    matrices = []
    for t, matrix in enumerate(given):
        array, labels = read_matrix(matrix, f"{name}[{t}]", labels)
        matrices.append(array)
    _check_chain(matrices, name)
    return matrices, labels


def _has_changing_states(given: Any, name: str) -> bool:
    """Whether a matrix is rectangular, or leads to states that only the next one has."""
    if any(isinstance(x, Matrix) or coordinates_of(x) for x in given):
        return False
    shapes = (_rectangular(x, f"{name}[{t}]").shape for t, x in enumerate(given))
    if any(shape[-1] != shape[-2] for shape in shapes):
        return True
    if not all(map(is_labelled, given)):
        return False
    rows, columns = ([set(normal(axes_of(x)[k] or ())) for x in given] for k in (-2, -1))
    return rows != columns and rows == [*columns[1:], columns[0]]


def _rectangular(given: Any, name: str) -> Any:
    array = as_numbers(given, name)
    if array.ndim < 2 or not all(array.shape[-2:]):
        raise ValueError(f"{name} must be a matrix that is not empty, got shape {array.shape}")
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, got dtype {array.dtype}")
    return array


def _chained(given: Any, name: str) -> list[Any]:
    """Each matrix, with its rows in the order of the next one's columns."""
    matrices = [_rectangular(x, f"{name}[{t}]") for t, x in enumerate(given)]
    _check_chain(matrices, name)
    for t, matrix in enumerate(given):
        following = (t + 1) % len(given)
        if is_labelled(matrix) and is_labelled(given[following]):
            rows, columns = axes_of(matrix)[-2], axes_of(given[following])[-1]
            places = f"the rows of {name}[{t}]", f"the columns of {name}[{following}]"
            order, _ = order_of(rows, columns, *places)
            matrices[t] = matrices[t][..., order, :]
    return matrices


def _check_chain(matrices: list[Any], name: str) -> None:
    for t, matrix in enumerate(matrices):
        following = (t + 1) % len(matrices)
        rows, columns = matrix.shape[-2], matrices[following].shape[-1]
        if rows != columns:
            raise ValueError(
                f"the shapes of {name} do not chain up: {name}[{t}] has {rows} rows, but "
                f"{name}[{following}] has {columns} columns. Entries lead from column to row"
            )


def _padded(matrices: list[Any]) -> Any:
    xp, *matrices = with_namespace(*matrices)
    n = max(x.shape[-1] for x in matrices)
    batches = {x.shape[:-2] for x in matrices}
    try:
        batch = np.broadcast_shapes(*batches)
    except ValueError:
        raise ValueError(f"the batch shapes {sorted(batches)} do not broadcast") from None

    def padded(x: Array) -> Array:
        if x.shape[-2:] != (n, n):
            x = xp.pad(x, [(0, 0)] * (x.ndim - 2) + [(0, n - k) for k in x.shape[-2:]])
        return xp.broadcast_to(x, (*batch, n, n))

    return xp.stack(list(map(padded, matrices)), -3)
