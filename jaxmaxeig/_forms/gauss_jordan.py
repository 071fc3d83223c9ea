"""Gauss-Jordan elimination, which only ever adds, in blocks when large."""

from dataclasses import replace

import jax
from jax import Array

from .._jax import barrier, control, pytree, xp
from .._jax.devices import on_cpu
from .._numerics import Number, Wide
from .._numerics.arrays import (
    concatenate,
    cut,
    full_like,
    index,
    pad,
    paste,
    stack,
    take,
    transpose,
    where,
)
from .._numerics.products import matmul, safe_divide, total
from .._problem import Factors, PivotRule

BLOCK = 64
# An accelerator eliminates so many states in a kernel or two, if their steps are written out.
PANEL = 5


@pytree
class Inverse(Factors):
    """The inverse itself. Its entries are nonnegative, and each is relatively accurate."""

    inverse: Number

    def dense(self) -> Number:
        return self.inverse

    def _solve(self, b: Number) -> Number:
        return matmul(self.inverse, b)

    def _solve_transposed(self, b: Number) -> Number:
        return transpose(matmul(transpose(b), self.inverse))


def gauss_jordan(rates: Number, rule: PivotRule) -> Inverse:
    """Eliminate one state after another; the inverse grows in the columns that are done.

    The diagonal of `rates` holds the loops so far.
    """
    n = rates.shape[0]
    if n <= PANEL and _spares_kernels(rates):
        return _written_out(rates, rule)

    def eliminate(rows: Number, k: Array) -> tuple[Number, Number]:
        row = barrier(rows[k])
        j = index(row.shape[0], row)
        out = total(where(j > k, row)[:n])
        pivot = barrier(rule.pivot(row[n:], take(rule.diagonal, k), out, row[k]))
        row = barrier(safe_divide(where(j == k, full_like(row, 1), row), pivot))
        i = index(n, row)
        column = barrier(where(i == k, full_like(row[:n], 1), rows[:, k]))
        return where((j[None] != k) & (i[:, None] != k), rows) + column[:, None] * row[None], pivot

    rows, pivots = control.scan(eliminate, concatenate([rates, rule.slack], 1), xp.arange(n))
    return Inverse(pivots, rows[:, :n])


def completed(begun: Inverse, rates: Number, rule: PivotRule, k: Array) -> Inverse:
    """The last step, for state k. It stands alone in what was `begun`, with the pivot 1."""
    i = index(rates.shape[0], rates)
    one = full_like(rates[:, :1], 1)
    back = rates[:, k][:, None]
    column = matmul(begun.inverse, where(i == k, one, back))
    visits = matmul(transpose(where(i == k, one, rates[k][:, None])), begun.inverse)
    met = matmul(visits, concatenate([back, rule.slack], 1))[0]
    pivot = rule.pivot(met[1:], take(rule.diagonal, k), full_like(met[0], 0), met[0])
    inverse = where(i != k, begun.inverse) + column * safe_divide(visits, pivot)
    return Inverse(where(i[:, 0] == k, pivot[None], begun.pivots), inverse)


def _written_out(rates: Array, rule: PivotRule) -> Inverse:
    """The same steps with no loop."""
    n = len(rates)
    pivots = []
    rows = [list(row) for row in concatenate([rates, rule.slack], 1)]
    for k in range(n):
        row = rows[k]
        slack = stack(row[n:]) if rule.has_slack else rule.slack[k]
        out = sum(row[k + 1 : n], full_like(row[k], 0))
        pivots.append(rule.pivot(slack, take(rule.diagonal, k), out, row[k]))
        row[k] = full_like(row[k], 1)
        row[:] = (safe_divide(x, pivots[k]) for x in row)
        for other in rows[:k] + rows[k + 1 :]:
            other[:] = (other[k] * x + (0 if j == k else other[j]) for j, x in enumerate(row))
    found = barrier(stack([stack([p, *row[:n]]) for p, row in zip(pivots, rows, strict=True)]))
    return Inverse(found[:, 0], found[:, 1:])


def inverted(rates: Number, rule: PivotRule) -> Inverse:
    """For a block of a larger elimination, whose rounding is not counted one by one."""
    by_panels = rates.shape[0] > PANEL and _spares_kernels(rates)
    return _blocked(rates, rule, PANEL) if by_panels else gauss_jordan(rates, rule)


def _spares_kernels(rates: Number) -> bool:
    """That takes longer to compile, which the rare solves in wide numbers would not repay."""
    return not (on_cpu() or isinstance(rates, Wide))


def _blocked(rates: Number, rule: PivotRule, most: int = BLOCK) -> Inverse:
    """The same elimination, a block of states at a time, so that the work is matrix products."""
    n = rates.shape[0]
    count = -(-n // most)
    width = -(-n // count)
    size = count * width
    rule = rule.padded(0, size - n)

    def eliminate(rows: Number, start: Array) -> tuple[Number, Number]:
        block = cut(rows, start, width)
        i = start + index(width, block)
        j = index(block.shape[1], block, 1)
        inside = (j >= start) & (j < start + width)
        out = where(j >= start + width, block)[:, :size].sum(1)
        local = replace(cut(rule, start, width), slack=block[:, size:]).leaking(out)
        factors = inverted(cut(block, start, width, 1), local)
        block = factors.solve(where(inside, where(i == j, full_like(block, 1)), block))
        rows = where(~inside, rows) + matmul(cut(rows, start, width, 1), block)
        return paste(rows, block, start), factors.pivots

    rows = concatenate([pad(pad(rates, 0, size - n), 0, size - n, 1), rule.slack], 1)
    rows, pivots = control.scan(eliminate, rows, width * xp.arange(count))
    return Inverse(jax.tree.map(lambda a: a.reshape(size, *a.shape[2:])[:n], pivots), rows[:n, :n])


@pytree
class Schur(Factors):
    """The `first` states, and the `rest` once those are eliminated. `lower` has the rates from
    the rest to the first, and `upper` the weights of the passages back."""

    first: Factors
    lower: Array
    upper: Array
    rest: Factors

    def _solve(self, b: Array) -> Array:
        y = self.first.solve(b[: len(self.upper)])
        x = self.rest.solve(b[len(y) :] + matmul(self.lower, y))
        return concatenate([y + matmul(self.upper, x), x])

    def _solve_transposed(self, b: Array) -> Array:
        y = b[: len(self.upper)]
        x = self.rest.solve_transposed(b[len(y) :] + transpose(matmul(transpose(y), self.upper)))
        inflow = transpose(matmul(transpose(x), self.lower))
        return concatenate([self.first.solve_transposed(y + inflow), x])


def by_parts(rates: Number, rule: PivotRule, parts: int) -> Factors:
    """Block LU. Only the diagonal blocks are inverted, which saves over half the arithmetic."""
    n = rates.shape[0]
    if parts <= 1:
        return (gauss_jordan if n <= BLOCK else _blocked)(rates, rule)
    head = slice(n // parts)
    tail = slice(n // parts, n)
    leaving, lower = rates[head, tail], rates[tail, head]
    early, late = take(rule, head), take(rule, tail)
    first = _blocked(rates[head, head], early.leaking(leaving.sum(1)))
    upper = first.solve(leaving)
    if rule.has_slack:
        late = replace(late, slack=late.slack + matmul(lower, first.solve(early.slack)))
    rest = by_parts(rates[tail, tail] + matmul(lower, upper), late, parts - 1)
    return Schur(concatenate([first.pivots, rest.pivots]), first, lower, upper, rest)
