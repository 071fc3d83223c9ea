"""Simple eigenvalues and their vectors, as differentiable functions of the matrix.

One that was found from an inverse moves with the inverse at a pole of its own size. That
elimination never subtracts, so differentiating it keeps the digits of a tiny rate.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arithmetic import Wide
from .._arithmetic.arrays import full_like, scattered, where
from .._arithmetic.products import inner, over
from .._arithmetic.real_form import to_complex
from .._derivatives.moving import harmless, moving
from .._derivatives.rule import by_either
from .._derivatives.simple import Triple, Written, simple
from .._plumbing import pytree
from .._problem import Factors, PivotRule, Point
from .levelled import Levelled
from .modes import Modes, in_floats
from .operators import Product
from .polish import sizes_of
from .vouching import errors_of, ties_of


@pytree
class Known(Point):
    """A member `mixes` if its eigenvalues needed no inverse."""

    modes: Modes

    @classmethod
    def of(cls, A: Levelled, modes: Modes) -> Self:
        all_mix = None if A.rates.factorises else True
        return cls(modes.loss < jnp.inf, ~modes.inverted, modes, all_mix=all_mix)


class Moved(NamedTuple):
    """The first k eigenvalues, less their origin, and their vectors as columns."""

    z: Array
    right: Array
    left: Array


class _Mode(NamedTuple):
    """After the H-transform. The `pole` and `levelled` are measured from the greatest row sum."""

    known: Triple
    levelled: Array
    pole: Array
    sound: Array


def differentiable(given: Levelled, known: Known) -> Moved:
    """Where an eigenvalue ties with another, or a vector has failed its check, all is NaN."""
    A, modes, k = given, known.modes, given.k
    triples, z = modes.triples, modes.triples.z
    sharp = (errors_of(modes) < A.rounding.vector_tolerance).all(0)
    sound = known.sound & (sharp & ~ties_of(modes).any(0))[:k]

    h = where(known.sound, modes.fit_scale, full_like(modes.scale, 1))
    X = to_complex(in_floats(triples.right / h[:, None], z), z)[:, :k]
    Y = to_complex(in_floats(triples.left * h[:, None], z), z)[:, :k]
    fixed = lax.stop_gradient(A).restricted()
    levelled, poles = (x[:k] for x in sizes_of(fixed, modes))
    each = _Mode(Triple(z[:k], X.T, Y.T), levelled, poles, sound)

    def rule(of_mode: Callable[..., Triple]) -> Callable[..., Triple]:
        def of_all(A: Levelled, known: Known) -> Triple:
            one = jax.checkpoint(lambda mode: of_mode(A, known, h, mode))
            return jax.vmap(one)(each) if A.is_taken_whole else lax.map(one, each)

        return of_all

    A = replace(A, **harmless(dict(rates=A.rates, stored=A.stored, given=A.given), known.sound))
    moved = by_either(A.restricted(), known, rule(_by_either_operator), rule(_by_the_matrix))
    right = _scaled(moved.right.T, h, X, sound)
    left = _scaled(moved.left.T, 1 / h, Y, sound)
    return Moved(*(only_if(sound, x, given) for x in (moved.value, right, left)))


def only_if(sound: Array, x: Array, A: Levelled) -> Array:
    """x, with its derivatives where it is sound. Elsewhere any change in A gives NaN."""
    weights = 1 + scattered(A.n, 2, A.stored)
    anything = inner(weights[:, 0], A.rates.matvec(weights[:, 1]) + A.stored)
    return moving(lax.stop_gradient(x), jnp.where(sound, x, anything), sound)


def _scaled(moved: Array, h: Wide, known: Array, sound: Array) -> Array:
    """h times the vectors, with the largest entry of each near 1."""
    largest = Wide.of(where(sound, abs(known), jnp.ones((), h.dtype))) * h[:, None]
    weights = h[:, None].in_unit(largest.e.max(0))
    return weights * moved


def _by_the_matrix(A: Levelled, known: Known, h: Wide, mode: _Mode) -> Triple:
    product = Product.of(A, A.as_given()[1], h)
    if A.is_taken_whole:
        return _simple(A, product.dense(), mode.known, h, mode.sound)
    return _simple(A, _Complex(product), mode.known, h, mode.sound)


def _by_either_operator(A: Levelled, known: Known, h: Wide, mode: _Mode) -> Triple:
    inverted = mode.sound & ~known.mixes
    pole, z = harmless((mode.pole, mode.levelled), inverted)
    rates, killing = harmless((A.rates, -A.stored), known.sound & ~known.mixes)
    pivots = rates.factor(A.with_slack(killing + pole)).pivots
    inverse = _Inverse(rates.scaled(h).factor(PivotRule.of_pivots(pivots)), pole)
    T = inverse.factors.dense() * pole if A.is_taken_whole else _Complex(inverse)
    found = _simple(A, T, mode.known._replace(value=pole / (pole - z)), h, inverted)
    found = found._replace(value=-over(pole + 0 * found.value, found.value))
    direct = _by_the_matrix(A, known, h, mode._replace(sound=mode.sound & known.mixes))
    found = where(inverted, found, direct)
    return found._replace(value=mode.known.value + (found.value - lax.stop_gradient(found.value)))


def _simple(A: Levelled, T: Any, known: Triple, h: Wide, sound: Array) -> Triple:
    """A masked state stands alone, and so does every state for a mode that is not sound."""
    known = harmless(known, sound)
    if isinstance(T, Array):
        T = Written(where(sound & A.states[:, None], T) + _apart(A, known, T))
    else:
        T = replace(T, states=sound & A.states, elsewhere=_elsewhere(known.value))
    return simple(T, known, jnp.maximum(h.in_unit(h.e.max()), A.rounding.safe_min))


def _elsewhere(value: Array) -> Array:
    return value - (abs(value) + (value == 0))


def _apart(A: Levelled, known: Triple, T: Array) -> Array:
    return jnp.diag(where(~A.states, _elsewhere(known.value)))


@pytree
class _Inverse:
    factors: Factors
    pole: Array

    def times(self, X: Array, transposed: bool = False) -> Array:
        return (self.factors.solve_transposed if transposed else self.factors.solve)(self.pole * X)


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
