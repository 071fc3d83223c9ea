"""Block cyclic reduction: a banded solve in O(log n) stages, still without subtraction."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arithmetic import index, matmul
from .._wide import Number, concatenate, full_like, leafwise, pad, where
from .base import Balance
from .dense import gauss_jordan

if TYPE_CHECKING:
    from .band import Band


def cyclic_reduction(band: Band, balance: Balance, rhs: Number) -> tuple[Number, Number]:
    """Cut the band into a chain of w x w blocks, and eliminate every other block at once.

    Blocks lie along the first batch axis. Those of stage s stay in place, s apart, so that one
    loop body of fixed shape serves all stages.
    """
    n, f = balance.flows.shape[:2]
    w = max(band.lower, band.upper, 1)
    count = -(-n // w)
    balance = balance.padded(0, count * w - n)

    def blocks(x: Any) -> Any:
        def fold(a: Array) -> Array:
            return jnp.moveaxis(a.reshape(count, w, *a.shape[1:]), 0, min(a.ndim, 2))

        return jax.tree.map(fold, x)

    def states(x: Number) -> Number:
        return leafwise(
            lambda a: jnp.moveaxis(a, 2, 0).reshape(count * w, *a.shape[1:2], *a.shape[3:])[:n], x
        )

    def shifted(x: Number, by: Array) -> Number:
        # What wraps around meets a zero rate.
        return leafwise(lambda a: jnp.roll(a, by, 2), x)

    rows = pad(pad(band.rows, 0, count * w - n), 2 * w - band.lower, 2 * w - band.upper, 1)
    i = jnp.arange(w)[:, None]
    links = blocks(rows)[i, jnp.arange(3 * w) + w - i]
    columns = blocks(concatenate([balance.flows, pad(rhs, 0, count * w - n)], 1))
    diagonal = None if balance.diagonal is None else blocks(balance.diagonal[:, None])[:, 0]
    position = index(count, links, 2) + 1

    def eliminate(carry: Any, s: Array) -> tuple[Any, None]:
        (down, own, up, columns), finished = carry
        local = Balance(columns[:, :f], diagonal, balance.known).leaking((down + up).sum(1))
        x, pivots = gauss_jordan(own, local, concatenate([down, up, columns], 1))
        leaves, stays = position % (2 * s) == s, position % (2 * s) == 0
        x = where(leaves, x)
        below, above = matmul(down, shifted(x, s)), matmul(up, shifted(x, -s))
        own = own + below[:, w : 2 * w] + above[:, :w]
        columns = columns + below[:, 2 * w :] + above[:, 2 * w :]
        reduced = where(stays, (below[:, :w], own, above[:, w : 2 * w], columns), carry[0])
        return (reduced, where(leaves, (x, pivots[:, None]), finished)), None

    stages = 2 ** jnp.arange(count.bit_length())
    chain = links[:, :w], links[:, w : 2 * w], links[:, 2 * w :], columns
    empty = full_like(concatenate([links[:, : 2 * w], columns], 1), 0), full_like(links[:, :1], 0)
    (_, (x, pivots)), _ = lax.scan(eliminate, (chain, empty), stages)

    def substitute(known: Number, s: Array) -> tuple[Number, None]:
        neighbours = concatenate([shifted(known, s), shifted(known, -s)])
        own = x[:, 2 * w + f :] + matmul(x[:, : 2 * w], neighbours)
        return where(position % (2 * s) == s, own, known), None

    solution, _ = lax.scan(substitute, full_like(columns[:, f:], 0), stages, reverse=True)
    return states(solution), states(pivots)[:, 0]
