"""What a method may ask of a matrix.

A form holds the off-diagonal entries R, as floats or `Wide` numbers. Vectors have the shape
(n, *batch) and right-hand sides (n, k, *batch): with the batch last, small matrices vectorise.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arithmetic import index
from .._tree import pytree, static
from .._wide import Number, Wide, concatenate, full_like, leafwise, pad, stack, where


@pytree
class Balance:
    """The diagonal D of a system (D - R) x = b, in the terms that keep its pivots accurate.

    `flows` are columns that elimination carries along like a right-hand side.
    """

    flows: Number
    diagonal: Number
    known: bool = static(default=False)

    @staticmethod
    def of_slack(slack: Number) -> Balance:
        """D = slack + R 1. Each pivot is then a sum (Grassmann, Taksar and Heyman)."""
        return Balance(slack[:, None], None)

    @staticmethod
    def of_diagonal(diagonal: Number) -> Balance:
        return Balance(diagonal[:, None][:, :0], diagonal)

    @staticmethod
    def of_both(slack: Number, deficit: Number, diagonal: Number) -> Balance:
        """D = slack - deficit + R 1 = diagonal. Each pivot takes the form that cancels less."""
        return Balance(stack([slack, deficit], 1), diagonal)

    @staticmethod
    def of_pivots(pivots: Number) -> Balance:
        """For the transposed system, whose pivots are the same."""
        return Balance(pivots[:, None][:, :0], pivots, known=True)

    def pivot(self, flows: Number, diagonal: Number, out: Number, loops: Number) -> Number:
        """A row's pivot, given its rates `out` to the remaining states and `loops` to itself."""
        if self.known:
            return diagonal
        if flows.shape[0] == 0:
            return diagonal - loops
        if flows.shape[0] == 1:
            return flows[0] + out
        summed = flows[1] <= loops
        return where(summed, flows[0] + out, diagonal) - where(summed, flows[1], loops)

    def leaking(self, rates: Number) -> Balance:
        """The same diagonal, for a form that leaves out `rates` from each row."""
        if self.flows.shape[1] == 0:
            return self
        slack = self.flows[:, :1] + rates[:, None]
        return dataclasses.replace(self, flows=concatenate([slack, self.flows[:, 1:]], 1))

    def padded(self, before: int, after: int) -> Balance:
        """With extra states that stand alone and have pivot 1."""
        n = self.flows.shape[0]

        def extend(x: Number, one: Any) -> Number:
            x = pad(x, before, after)
            k = index(before + n + after, x)
            return where(((k < before) | (k >= before + n)) & one, full_like(x, 1), x)

        flows = extend(self.flows, index(self.flows.shape[1], self.flows, 1) == 0)
        diagonal = None if self.diagonal is None else extend(self.diagonal, True)
        return Balance(flows, diagonal, self.known)


class Form:
    """The off-diagonal entries of an n x n matrix."""

    # Whether it has `solve`. The other forms are solved by products alone.
    factorises: ClassVar[bool] = True

    @property
    def terms(self) -> int:
        """The most entries that a row can have, which bounds the rounding of its sum."""
        raise NotImplementedError

    @property
    def T(self) -> Form:
        raise NotImplementedError

    def map(self, f: Callable[..., Number], rows: Any, columns: Any, *others: Self) -> Self:
        """The form with entries f(rows[i], columns[j], self[i, j], *others[i, j])."""
        raise NotImplementedError

    def row_sums(self) -> Number:
        raise NotImplementedError

    def dense(self) -> Array:
        raise NotImplementedError

    def solve(self, balance: Balance, rhs: Number) -> tuple[Number, Number]:
        """x with (D - R) x = rhs, and the pivots. All are positive just for an M-matrix."""
        raise NotImplementedError

    def solve_pivoted(self, diagonal: Array, rhs: Array) -> Array:
        """x with (diagonal - R) x = rhs, stable for any diagonal; one matrix, one vector."""
        raise NotImplementedError

    def apply(self, f: Callable[..., Number], *others: Self) -> Self:
        return self.map(lambda _, __, *entries: f(*entries), None, None, *others)

    def within(self, mask: Array) -> Self:
        return self.map(lambda i, j, r: where(i & j, r), mask, mask)

    def negativity(self) -> Array:
        """By row: NaN if an entry is not finite, and else negative just if an entry is."""
        return self.apply(negative_part).row_sums()

    def matvec(self, v: Number) -> Number:
        return self.map(lambda _, v_j, r: r * v_j, None, v).row_sums()

    def scaled(self, v: Number) -> Self:
        """The H-transform diag(v)^-1 R diag(v), in the arithmetic of the entries."""

        def entry(v_i: Number, v_j: Number, r: Number) -> Number:
            mixed = isinstance(v, Wide) and not isinstance(r, Wide)
            return (v_j / v_i).times(r) if mixed else r * (v_j / v_i)

        return self.map(entry, v, v)

    def solve_transposed(self, balance: Balance, rhs: Number) -> tuple[Number, Number]:
        _, pivots = self.solve(balance, rhs[:, :0])
        return self.T.solve(Balance.of_pivots(pivots), rhs)


def negative_part(x: Array) -> Array:
    """min(Re x, 0), or NaN if x is not finite."""
    return jnp.minimum(x.real, 0) + 0 * (x.real + x.imag if jnp.iscomplexobj(x) else x)


def take(tree: Any, where: Any) -> Any:
    return jax.tree.map(lambda a: a[where], tree)


def put(x: Number, k: Any, row: Number) -> Number:
    return leafwise(lambda a, b: lax.dynamic_update_index_in_dim(a, b, k, 0), x, row)


def by_platform(sequential: Callable[..., Any], shallow: Callable[..., Any], *args: Any) -> Any:
    """A CPU does best with the least work, an accelerator with the fewest stages."""
    return lax.platform_dependent(
        cpu=functools.partial(sequential, *args), default=functools.partial(shallow, *args)
    )
