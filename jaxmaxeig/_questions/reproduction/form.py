"""Two matrices in one form and one order of states, so that they can be added."""

import math
import operator
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from ..._forms.dense import SMALL, Dense
from ..._forms.generator import Generator, rates_of
from ..._forms.matrix import Matrix
from ..._forms.structure import from_entries
from ..._input.dimensions import check_alike
from ..._input.labels import UNLABELLED, Labels
from ..._input.matching import order_of
from ..._jax import is_concrete
from ..._jax.batching import over_leading_axes
from ..._jax.host import on_device, with_namespace
from ..._jax.programs import jit
from ..._numerics.sums import placed
from ..._problem import Problem
from .pencil import Pencil


class PencilForm(Matrix):
    """F and V, in one layout. A `Generator` in the place of V stands for -V."""

    _ranks: ClassVar[dict[str, int]] = {"F": 0, "V": 0}

    def __init__(self, F: Matrix, V: Matrix) -> None:
        if F.n != V.n:
            raise ValueError(f"F has {F.n} states, but V has {V.n}")
        check_alike(F._labels.dimensions, V._labels.dimensions, "F and V")
        order, states = order_of(V._labels.states, F._labels.states, "V", "F")
        order = np.arange(F.n)[order]
        self._labels = Labels(states)
        F, rates = _alike(F._labelled(UNLABELLED), rates_of(V)._labelled(UNLABELLED), order)
        if isinstance(V, Generator):
            rates = V._replace(rates=rates, killing=_taken(V.killing, order), _unclear=None)
        self.F, self.V = F._as_leaves(), rates._as_leaves()

    @property
    def n(self) -> int:
        return self.F.n

    def _padded(self, extra: int) -> Self | None:
        F, V = self.F._padded(extra), self.V._padded(extra)
        return None if F is None or V is None else self._replace(F=F, V=V)

    def _is_nonnegative(self) -> bool:
        return False

    def _is_dense(self) -> bool:
        return self.F._is_dense() and self.V._is_dense()

    def _inward(self, x: Any) -> Any:
        return self.F._inward(x)

    def _outward(self, x: Any) -> Any:
        return self.F._outward(x)

    def _problem(self, dtype: Any) -> Problem:
        F, V = self.F._problem(dtype), self.V._problem(dtype)
        if not isinstance(self.V, Generator):
            V = replace(V, rates=V.rates.apply(operator.neg), stored=-V.stored)
        return Pencil(F.rates, F.stored, transitions=V)


def _taken(x: Any, order: np.ndarray) -> Any:
    return x if (order == np.arange(len(order))).all() else x[..., order]


def _alike(F: Matrix, V: Matrix, order: np.ndarray) -> tuple[Matrix, Matrix]:
    """`order` takes the states of V to those of F."""
    same = len(set(map(jax.tree.structure, (F, V)))) == 1 and (np.diff(order) > 0).all()
    if same and type(F) is not Dense:
        return F, V
    f = _listed(F)
    v = None if f is None else _listed(V)
    if f is None or v is None:
        first, second = (x.array if type(x) is Dense else x.to_dense() for x in (F, V))
        return Dense(first), Dense(_taken(_taken(second, order).mT, order).mT)
    place = np.argsort(order)
    n = F.n
    f_keys = f.rows * n + f.columns
    v_keys = place[v.rows] * n + place[v.columns]
    union = np.union1d(f_keys, v_keys)
    # The best form for both patterns, with the number of each entry as its value.
    with jax.enable_x64(True):
        numbered = from_entries(np.arange(1.0, len(union) + 1), np.divmod(union, n), (n, n))

    def filled(values: Any, keys: np.ndarray) -> Matrix:
        sums = placed(values, np.searchsorted(union, keys) + 1, len(union) + 1)
        return jax.tree.map(lambda k: on_device(sums[..., np.asarray(k, int)]), numbered)

    return filled(f.values, f_keys), filled(v.values, v_keys)


class _Listed(NamedTuple):
    values: Any
    rows: np.ndarray
    columns: np.ndarray


def _listed(matrix: Matrix) -> _Listed | None:
    """Its entries, but for known zeros; None if it is better dense."""
    if matrix.n <= SMALL:
        return None
    return _of_array(matrix) if isinstance(matrix, Dense) else _of_form(matrix)


def _of_array(matrix: Dense) -> _Listed | None:
    """Many patches are often written as an array, but solve far sooner by their pattern."""
    if not is_concrete(matrix) or matrix.array.ndim > 2:
        return None
    array = np.asarray(matrix.array)
    if np.count_nonzero(array) > 16 * matrix.n:
        return None
    rows, columns = np.nonzero(array)
    return _Listed(array[rows, columns], rows, columns)


def _of_form(matrix: Matrix) -> _Listed | None:
    """The same form, with each number's place as its value, shows where the numbers belong."""
    leaves, structure = jax.tree.flatten(matrix)
    ranks = jax.tree.leaves(matrix._member_ranks())
    shapes = [x.shape[x.ndim - rank :] for x, rank in zip(leaves, ranks, strict=True)]
    ends = np.cumsum(list(map(math.prod, shapes)))
    numbers = map(np.reshape, np.split(np.arange(ends[-1], dtype=float), ends[:-1]), shapes)
    if (entries := jax.tree.unflatten(structure, numbers)._entries()) is None:
        return None
    places, rows, columns = entries.edges()

    # All its numbers end to end, and then its diagonal.
    batch = matrix.shape[:-2]
    states = np.arange(matrix.n)
    known = matrix._on_host()
    diagonal = _diagonal(matrix) if known is None else known.diagonal
    xp, *arrays = with_namespace(*leaves, diagonal)
    parts = zip(arrays, [*shapes, states.shape], strict=True)
    flat = [xp.broadcast_to(x, batch + shape).reshape(*batch, -1) for x, shape in parts]

    values = xp.concatenate(flat, -1)[..., np.append(places.astype(int), ends[-1] + states)]
    rows, columns = np.append(rows, states), np.append(columns, states)
    kept = (values != 0).any(tuple(range(len(batch)))) if xp is np else slice(None)
    return _Listed(values[..., kept], rows[kept], columns[kept])


@jit
def _diagonal(matrix: Matrix) -> Array:
    def one(member: Matrix) -> Array:
        return member._outward(member._problem(member.dtype).diagonal)

    return over_leading_axes(one, matrix, matrix._member_ranks())
