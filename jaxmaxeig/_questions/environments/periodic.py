"""The growth of a periodic population: the maximal pair of the product of its seasons."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from ..._api.reporting import labelled, warn_of_failures
from ..._core import PENDING, Eigenpair, Options, Progress, Solution, Status, first_of
from ..._forms.dense import DenseRates
from ..._jax import control, if_any, pytree, xp
from ..._jax.devices import beside_its_arguments
from ..._numerics import Number, Wide
from ..._numerics.arrays import diagonal_of, full_like, identity, take, transpose, where
from ..._numerics.bits import is_nonzero
from ..._numerics.closure import reachable
from ..._numerics.products import length, matmul
from ..._perron.condition import checked
from ..._perron.noda import passes
from ..._perron.route import Stage, prepared, unsolved
from ..._perron.squaring import small
from ..._problem import Problem
from ..._programs.answer import answer
from ..._programs.question import Inputs, Question
from .cycle import Cycle, in_range
from .derivatives import Structures, of_periodic_pair
from .stack import Stack, Stacked, chunk_size, read_stack


@beside_its_arguments
def periodic_eig(As: Any, *, left: bool = False) -> Eigenpair:
    """The growth per step of x[t+1] = As[t] x[t], where the T matrices repeat for ever.

    It is the T-th root of the maximal eigenvalue of their product, which may lie far beyond the
    float range. Its gradient by `As` has each season's sensitivities.

    Args:
        As: The nonnegative matrices, in the order in which they act: an array of shape
            (..., T, n, n), or a list or dict of T matrices. Those may be rectangular, if each has
            as many rows as the next has columns. Entry (i, j) leads from stage j to stage i.
        left: A bool: also compute `left_vector`, the reproductive values before each step.

    Returns:
        An `Eigenpair`. Its `value`, with a bracket, has the shape (...), and its vectors
        (..., T, n). `vector[t]` is the stable structure before step t, in the order of the columns
        of `As[t]`, and padded with zeros. If the value is 0, a vector is 0 once nobody is left.

    See Also:
        `stochastic_growth`, if the years come at random; `periodic_reproduction_number`.

    Examples:
        >>> summer, winter = [[0, 8], [0.5, 0.5]], [[0.25, 0], [0, 1]]
        >>> round(float(periodic_eig([summer, winter]).value) ** 2, 6)
        1.280776
    """
    matrices, labels, states, *_ = read_stack(As, "As")
    seasons = Seasons(matrices)
    mask = None if states == seasons.n else np.arange(seasons.n) < states
    result = answer(PERIODIC, Inputs(seasons, mask, Options(left=bool(left))))
    warn_of_failures(result.status, result.vector, result.left_vector)
    return labelled(result, seasons._labelled(labels))


class Seasons(Stack):
    def _is_dense(self) -> bool:
        return True


@pytree
class Found(Progress):
    """The growth per step, and the vectors before each. Classes of the product may be `tied`."""

    value: Array
    lower: Array
    upper: Array
    right: Wide
    left: Wide | None
    steps: Array
    tied: Array


def _start(seasons: Stacked, options: Options) -> Found:
    As = seasons.stack.matrices
    status = xp.full(As.shape[3:], PENDING, xp.int32)
    far, blank = xp.full_like(As[0, 0, 0], xp.inf), Wide.of(xp.zeros_like(As[:, 0]))
    left = blank if options.left else None
    return Found(status, far, -far, far, blank, left, 0 * status, far < 0)


def _in_floats(seasons: Stacked, found: Found, options: Options) -> Found:
    cycle = Cycle.of(_along_members(in_range(seasons.stack.matrices), seasons))
    P = _as_given(cycle.product, seasons)
    usable = found.pending & ~xp.isnan(P).any((0, 1))
    found = replace(found, status=if_any(~usable, partial(_faults, seasons), found.status))
    problem, start = _posed(seasons, where(usable, P), usable, options)
    pair = small.in_floats(problem, start, options)
    # Each season has rounded the product.
    accurate = pair.forward_error * cycle.seasons <= problem.rounding.vector_tolerance
    sides = [x.rounded() for x in (pair.vector, pair.left) if x is not None]
    new = _found(seasons, cycle, 0, pair, sides)
    for vectors in filter(None, (new.right, new.left)):
        accurate = accurate & ~xp.isnan(vectors.m).any((0, 1))
    return where(usable & pair.ok & accurate, new, found)


def _faults(seasons: Stacked, status: Array) -> Array:
    As = seasons.stack.matrices
    return first_of(
        (~xp.isfinite(As).all((0, 1, 2)), Status.NOT_FINITE),
        ((As < 0).any((0, 1, 2)), Status.NEGATIVE_RATE),
        otherwise=status,
    )


def _in_wide(seasons: Stacked, found: Found, options: Options) -> Found:
    """The product is brought into the float range, for each side by its own H-transform."""
    cycle = Cycle.of(_along_members(Wide.exact(seasons.stack.matrices), seasons))
    P = _as_given(cycle.product, seasons)
    right_only = replace(options, left=False)

    def side(is_left: Array) -> tuple[Solution, Array]:
        B, h, exponent = _balanced(where(is_left, transpose(P), P))
        problem, start = _posed(seasons, B, found.pending, right_only)
        pair = passes.in_wide(problem, start, right_only)
        pair = checked(problem, pair, pair.backward_error + cycle.seasons * pair.value)
        return replace(pair, vector=problem.masked(pair.vector * h).normalized()), exponent

    pairs, exponents = control.each(side, xp.arange(1 + options.left) > 0)
    pair = take(pairs, 0)
    sides = [pairs.vector[k] for k in range(1 + options.left)]
    new = _found(seasons, cycle, exponents[0], replace(pair, status=pairs.status.max(0)), sides)
    return where(found.pending, new, found)


def _balanced(P: Wide) -> tuple[Array, Wide, Array]:
    """B in floats, h and e, with P = 2**e diag(h) B / diag(h). The vector of B is near 1 or 0.

    An entry that is still too small is raised, which keeps the pattern.
    """
    _, log_root = _high_power(P)
    exponent = xp.where(log_root > -xp.inf, log_root / math.log(2), 0).astype(P.e.dtype)
    P = P / Wide.power_of_two(exponent, P.dtype)
    power, _ = _high_power(P + identity(P.shape[0], P))
    h = power.sum(1)
    h = Wide(xp.ones_like(h.m), h.e)
    B = (P * (h[None] / h[:, None])).rounded()
    return where(P.m != 0, xp.maximum(B, xp.finfo(B.dtype).tiny ** 0.9)), h, exponent


def _high_power(P: Wide) -> tuple[Wide, Array]:
    """A multiple of one, and the logarithm of the root that its size shows."""

    def squared(k: Array, old: tuple[Wide, Array]) -> tuple[Wide, Array]:
        P, log_root = old
        size = P.sum(0).sum(0)
        P = where(P.m != 0, P / size)
        return matmul(P, P), log_root + size.log() / xp.exp2(k.astype(P.dtype))

    squarings = 3 * xp.finfo(P.dtype).nmant // 4
    return control.fori_loop(0, squarings, squared, (P, xp.zeros_like(P.m[0, 0])))


def _posed(seasons: Stacked, P: Array, wanted: Array, options: Options) -> tuple[Problem, Solution]:
    problem = prepared(Problem(DenseRates(P), diagonal_of(P), nonnegative=True, mask=seasons.mask))
    return problem, unsolved(problem, options).update(~wanted, status=Status.STALLED)


def _found(
    seasons: Stacked, cycle: Cycle, exponent: Any, pair: Solution, sides: list[Number]
) -> Found:
    """From the `pair` of the product over 2**exponent, and its right and perhaps left vector."""
    rounding = seasons.rounding
    exponent = exponent + _as_given(cycle.exponent, seasons)
    bounds = xp.stack([pair.value, xp.maximum(pair.lower, 0), pair.upper])
    roots = _root(Wide.of(bounds), exponent, cycle.seasons)
    value, lower, upper = roots.rounded()
    error = rounding.row + 8 * rounding.eps * rounding.coarseness
    status = first_of(
        (~pair.ok, pair.status),
        (value == xp.inf, Status.OVERFLOW),
        ((value == 0) & (pair.value > 0), Status.UNDERFLOW),
        otherwise=Status.OK,
    )
    lower = xp.minimum(lower, xp.finfo(lower.dtype).max) * (1 - error)
    upper = xp.where(pair.upper > 0, xp.maximum(upper, rounding.tiny), upper) * (1 + error)

    def around(first: Number, left: bool) -> Wide:
        return Wide.of(_as_given(cycle.vectors(_along_members(first, seasons), left), seasons))

    right = around(sides[0], False)
    if len(sides) == 1:
        return Found(status, value, lower, upper, right, None, pair.steps, value < 0)
    left = around(sides[1], True)
    basic = (right.m[0] > 0) & (left.m[0] > 0)
    reach = reachable(is_nonzero(Wide.of(_as_given(cycle.product, seasons)).m))
    tied = (basic & basic[:, None] & ~reach).any((0, 1))
    return Found(status, value, lower, upper, right, left, pair.steps, tied)


def _root(x: Wide, exponent: Array, T: int) -> Wide:
    """The T-th root of x times 2**exponent."""
    whole, rest = xp.divmod(x.exponent + exponent, T)
    m = xp.exp2((rest.astype(x.dtype) + xp.log2(x.m)) / T)
    return Wide.of(m) * Wide.power_of_two(whole, x.dtype)


def _along_members(x: Any, seasons: Stacked) -> Any:
    return x if seasons.stored.ndim > 1 else take(x, (..., None))


def _as_given(x: Any, seasons: Stacked) -> Any:
    return x if seasons.stored.ndim > 1 else take(x, (..., 0))


def _unit(vectors: Wide) -> Wide:
    top = vectors.e.max(1, keepdims=True)
    size = length(vectors.in_unit(top).swapaxes(0, 1))[:, None]
    return where(vectors.m != 0, vectors / Wide(size, top), full_like(vectors, 0))


def _result(seasons: Stacked, found: Found, options: Options) -> Eigenpair:
    def known(x: Array) -> Array:
        return xp.where(found.ok, x, xp.nan)

    right = _unit(found.right)
    left = known(_unit(found.left).rounded()) if options.left and found.left else None
    vectors = known(right.rounded()), known(right.log()), left
    bracket = found.lower, found.upper
    return Eigenpair(known(found.value), *vectors, *bracket, found.steps, found.status, None)


def _point(seasons: Stacked, found: Found) -> Structures:
    assert found.left is not None
    sides = _unit(found.right), _unit(found.left)
    valid = found.ok & (found.value > 0) & ((found.right * found.left).sum(1).m > 0).all(0)
    right, left = where(valid, sides, (full_like(found.right, 1),) * 2)
    return Structures(valid, valid, xp.where(valid, found.value, 1), right, left, found.tied)


PERIODIC = Question(
    (Stage(_in_floats, always=True, in_numpy=True), Stage(_in_wide, costly=True, in_line=True)),
    _result,
    _point,
    of_periodic_pair,
    _start,
    chunk_size,
)
