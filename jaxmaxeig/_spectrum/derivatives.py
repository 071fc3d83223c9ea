"""Simple eigenvalues and their vectors, as differentiable functions of the matrix.

One that was found from an inverse moves with the inverse at a shift of its own size. That
elimination never subtracts, so differentiating it keeps the digits of a tiny rate. Its H-transform
must fit into floats, but may be clipped where the modes have no weight.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._derivatives.rule import by_either
from .._derivatives.simple import Triple, Written, simple
from .._derivatives.tangents import ones_where_failed, with_tangent
from .._jax import pytree, xp
from .._numerics import Wide
from .._numerics.arrays import full_like, scattered, where
from .._numerics.products import inner, safe_divide
from .._problem import Factors, Point
from .chain import KilledChain
from .modes import Modes, in_floats
from .operators import Product
from .polish import sizes_of
from .real_form import overlaps, to_complex
from .route import for_each_member
from .verification import errors_of, ties_of


@pytree
class Known(Point):
    """A member `mixes` if it goes by the matrix itself. Either way, the H-transform is by h."""

    modes: Modes
    h: Wide

    @classmethod
    def of(cls, A: KilledChain, modes: Modes) -> Self:
        all_mix = None if A.rates.factorises else True
        h, inverted = for_each_member(_transform, A, modes)
        return cls(modes.loss < jnp.inf, ~inverted, modes, h, all_mix=all_mix)


def _transform(A: KilledChain, modes: Modes) -> tuple[Wide, Array]:
    """h, and whether an inverse is to be used with it."""
    triples, z, h = modes.triples, modes.triples.z, modes.fit_scale
    most = Wide(xp.ones_like(h.m), A.min(h.e)) / A.rounding.tiny**0.8
    clipped = where(h > most, most, h)

    def overlap(h: Wide) -> Array:
        X = in_floats(triples.right / h[:, None], z)
        return overlaps(in_floats(triples.left * h[:, None], z), X, z)[: A.k]

    inverted = modes.inverted & ~(overlap(clipped) < overlap(h) / 1024).any()
    return where(inverted, clipped, h), inverted


class Moved(NamedTuple):
    """The first k eigenvalues, less their origin, and their vectors as columns."""

    z: Array
    right: Array
    left: Array


class _Mode(NamedTuple):
    """After the H-transform. The `shift` and `below_largest` are measured from the greatest row
    sum."""

    known: Triple
    below_largest: Array
    shift: Array
    valid: Array


def differentiable(given: KilledChain, known: Known) -> Moved:
    """Where an eigenvalue ties with another, or a vector has failed its check, all is NaN."""
    A, modes, k = given, known.modes, given.k
    triples, z = modes.triples, modes.triples.z
    accurate = (errors_of(modes) < A.rounding.vector_tolerance).all(0)
    valid = known.valid & (accurate & ~ties_of(modes).any(0))[:k]

    h = where(known.valid, known.h, full_like(known.h, 1))
    X = to_complex(in_floats(triples.right / h[:, None], z), z)[:, :k]
    Y = to_complex(in_floats(triples.left * h[:, None], z), z)[:, :k]
    fixed = lax.stop_gradient(A).restricted()
    below_largest, poles = (x[:k] for x in sizes_of(fixed, modes))
    # The matrix itself has no digits in a tiny rate.
    is_tiny = poles < A.rounding.widest * fixed.max(abs(fixed.diagonal))
    valid &= ~(modes.inverted & known.mixes & is_tiny)
    each = _Mode(Triple(z[:k], X.T, Y.T), below_largest, poles, valid)

    def rule(of_mode: Callable[..., Triple]) -> Callable[..., Triple]:
        def of_all(A: KilledChain, known: Known) -> Triple:
            one = jax.checkpoint(lambda mode: of_mode(A, known, h, mode))
            return jax.vmap(one)(each) if A.is_taken_whole else lax.map(one, each)

        return of_all

    A = replace(
        A,
        **ones_where_failed(dict(rates=A.rates, stored=A.stored, given=A.given), known.valid),
    )
    moved = by_either(A.restricted(), known, rule(_by_either_operator), rule(_by_the_matrix))
    right = _scaled(moved.right.T, h, X, valid)
    left = _scaled(moved.left.T, 1 / h, Y, valid)
    return Moved(*(only_if(valid, x, given) for x in (moved.value, right, left)))


def only_if(valid: Array, x: Array, A: KilledChain) -> Array:
    """x, with its derivatives where it is valid. Elsewhere any change in A gives NaN."""
    weights = 1 + scattered(A.n, 2, A.stored)
    anything = inner(weights[:, 0], A.rates.matvec(weights[:, 1]) + A.stored)
    return with_tangent(lax.stop_gradient(x), jnp.where(valid, x, anything), valid)


def _scaled(moved: Array, h: Wide, known: Array, valid: Array) -> Array:
    """h times the vectors, with the largest entry of each near 1."""
    largest = Wide.of(where(valid, abs(known), jnp.ones((), h.dtype))) * h[:, None]
    weights = h[:, None].in_unit(largest.e.max(0))
    return weights * moved


def _by_the_matrix(A: KilledChain, known: Known, h: Wide, mode: _Mode) -> Triple:
    product = Product.of(A, A.as_given()[1], h)
    if A.is_taken_whole:
        return _simple(A, product.dense(), mode.known, h, mode.valid)
    return _simple(A, _Complex(product), mode.known, h, mode.valid)


def _by_either_operator(A: KilledChain, known: Known, h: Wide, mode: _Mode) -> Triple:
    inverted = mode.valid & ~known.mixes
    shift, z = ones_where_failed((mode.shift, mode.below_largest), inverted)
    rates, killing = ones_where_failed((A.rates, -A.stored), known.valid & ~known.mixes)
    weights = ones_where_failed(A.masked(h.in_unit(A.min(h.e)), 1), inverted)
    factors = rates.factor(A.with_slack(killing + shift))
    inverse = _Inverse(factors, shift, weights)
    T = inverse.dense() if A.is_taken_whole else _Complex(inverse)
    found = _simple(A, T, mode.known._replace(value=shift / (shift - z)), h, inverted)
    found = found._replace(value=-safe_divide(shift + 0 * found.value, found.value))
    direct = _by_the_matrix(A, known, h, mode._replace(valid=mode.valid & known.mixes))
    found = where(inverted, found, direct)
    return found._replace(value=mode.known.value + (found.value - lax.stop_gradient(found.value)))


def _simple(A: KilledChain, T: Any, known: Triple, h: Wide, valid: Array) -> Triple:
    """A masked state stands alone, and so does every state for a mode that is not valid."""
    known = ones_where_failed(known, valid)
    if isinstance(T, Array):
        T = Written(where(valid & A.states[:, None], T) + _apart(A, known, T))
    else:
        T = replace(T, states=valid & A.states, elsewhere=_elsewhere(known.value))
    return simple(T, known, jnp.maximum(h.in_unit(h.e.max()), A.rounding.safe_min))


def _elsewhere(value: Array) -> Array:
    return value - (abs(value) + (value == 0))


def _apart(A: KilledChain, known: Triple, T: Array) -> Array:
    return jnp.diag(where(~A.states, _elsewhere(known.value)))


@pytree
class _Inverse:
    factors: Factors
    shift: Array
    weights: Array

    def times(self, X: Array, transposed: bool = False) -> Array:
        solve = self.factors.solve_transposed if transposed else self.factors.solve
        weights = (1 / self.weights if transposed else self.weights)[:, None]
        return solve(self.shift * weights * X) / weights

    def dense(self) -> Array:
        return self.factors.dense() * self.shift * (self.weights / self.weights[:, None])


@pytree
class _Complex:
    """A real operator, for complex vectors. Outside its `states` it multiplies by `elsewhere`."""

    real: Any
    states: Any = None
    elsewhere: Any = None

    def matvec(self, x: Array, transposed: bool = False) -> Array:
        image = self.real.times(
            where(self.states[:, None], jnp.stack([x.real, x.imag], 1)), transposed
        )
        return jnp.where(self.states, lax.complex(*image.T), self.elsewhere * x)

    def vecmat(self, y: Array) -> Array:
        return self.matvec(y, True)
