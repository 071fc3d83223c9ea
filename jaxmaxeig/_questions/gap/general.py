"""The gap of any form: by Lanczos if the chain is reversible, and else from a whole spectrum."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arithmetic import Wide
from ..._arithmetic.arrays import largest_of, stack, take, where
from ..._arithmetic.products import Multiplier, over
from ..._core import Eigenpair, Status
from ..._derivatives.rule import harmless
from ..._derivatives.simple import Triple, simple
from ..._plumbing import control
from ..._problem import Problem
from .chain import Error, is_solved, killing_of
from .estimates import Estimate, of_inverse, of_matrix, of_symmetric, polished
from .operators import GroupInverse, Lazy, Resolvent, grounding
from .report import judged, reported, signed_unit

# A whole spectrum is computed up to so many states.
DENSE = 512
# A search of the graph gives up after so many steps.
FARTHEST = 10_000


class _Chain(NamedTuple):
    """A, with the logarithms of its Perron vector and of the law after that H-transform.

    That needs a `positive` vector. A transient state is given less weight than any other.
    """

    A: Problem
    log_v: Array
    log_law: Array
    positive: Array

    @classmethod
    def of(cls, A: Problem, perron: Any) -> Self:
        log_law = lax.stop_gradient(perron.log_vector + perron.left_vector)
        positive = is_solved(perron) & jnp.isfinite(perron.log_vector).all()
        least = -largest_of(-log_law, jnp.isfinite(log_law))
        log_law = jax.nn.log_softmax(where(positive, jnp.maximum(log_law, least - 1)))
        return cls(A, harmless(perron.log_vector, positive), log_law, positive)

    @property
    def small(self) -> bool:
        return self.A.n <= DENSE and self.A.rates.factorises

    @property
    def log_h(self) -> Array:
        """h takes a vector of the operator to one of A."""
        logs = self.log_v - self.log_law / 2
        return logs - logs.max()

    def operator(self, usable: Array) -> Any:
        rates = harmless(self.A.rates.scaled(Wide.exp(self.log_v)), usable)
        if not rates.factorises:
            return Lazy.of(rates, self.log_law)
        killing = harmless(grounding(rates, self.log_law), usable)
        return GroupInverse.of(rates, self.log_law, killing)

    def dense(self) -> Array:
        return self.A.rates.dense() + jnp.diag(self.A.diagonal)


def gap(A: Problem, perron: Eigenpair, error: Error) -> Eigenpair:
    """`perron` has the logarithm of its left vector, and the order of states that A has."""
    chain = _Chain.of(A, perron)
    known, perron = lax.stop_gradient((chain, perron))
    underflow = A.rounding.tiny * A.n * jnp.maximum(abs(known.A.diagonal).max(), 1)
    error = error._replace(width=error.width + underflow)
    T, finite = known.operator(known.positive).deflated(), jnp.isfinite(known.A.row_sums).all()
    # No entry is small, so that the probe sees every state.
    draws = np.random.default_rng(0).uniform(-1, 1, A.n)
    probe = known.A.ones * (draws + np.sign(draws)).astype(A.stored.dtype)
    found, reversible, steps = of_symmetric(T, probe, known.positive)
    direct = jnp.zeros_like(finite)
    if known.small:
        found = found._replace(triples=jax.tree.map(lambda x: x + 0j, found.triples))
        found, _ = _improved(found, error, known.positive & ~reversible, of_inverse, T)
        found, direct = _improved(found, error, finite, of_matrix, known.dense())

    apart = _falls_apart(known.A, perron, ~(found.total(error) < found.gap))
    value, width = where(~apart, (found.gap, found.total(error)))
    status = jnp.where(known.positive & reversible, Status.OK, Status.NOT_REVERSIBLE)
    status = jnp.where(jnp.isnan(perron.log_vector[0]), Status.ILL_CONDITIONED, status)
    status = jnp.where(apart | known.small, 0, jnp.where(is_solved(perron), status, perron.status))
    status = jnp.where(finite, status, Status.NOT_FINITE)
    result = Eigenpair(value, probe, probe, None, value, value, steps, status, None)
    result = judged(result, width, error.given * jnp.fmax(found.condition, 1), A.n)
    # An estimate that is not small is no estimate.
    lower, upper = where(result.ok, (result.lower, result.upper), (0, jnp.inf))
    result = replace(result, lower=lower, upper=upper)

    sound = result.ok & ~apart
    real = sound & (found.triples.value[0].imag == 0)
    inverse, decay = sound & ~direct, jnp.nan_to_num(-perron.value)
    second, accurate, smooth = _polished(known, T, take(found.triples, 0), width / value, inverse)
    triples = where(direct, found.triples, _with_the_top(T, second, value + decay))
    given = harmless(triples, sound), harmless((value, decay), inverse)
    gap, vector = _models(chain, T, *given, inverse, sound & direct)
    real &= jnp.where(direct, found.vouched, accurate)
    smooth |= direct
    return reported(result, gap, signed_unit(vector, real), sound & smooth, real, smooth)


def _polished(
    chain: _Chain, T: Any, triple: Triple, noise: Array, wanted: Array
) -> tuple[Triple, Array, Array]:
    """The triple, whether its right vector is accurate, and whether both will do for slopes."""
    log_h = chain.log_h
    x, accurate = polished(T.matvec, triple.value, triple.right, jnp.exp(log_h), noise, wanted)
    weights = jnp.exp(log_h.min() - log_h)
    y, left_accurate = polished(T.vecmat, triple.value, triple.left, weights, noise, wanted)
    smooth = accurate | _is_sharp(chain.A, x, log_h, noise)
    smooth &= left_accurate | _is_sharp(chain.A, y, -log_h, noise)
    return triple._replace(right=x, left=y), accurate, smooth


def _is_sharp(A: Problem, x: Array, log_h: Array, noise: Array) -> Array:
    """Whether the gradient keeps its digits, although all entries of x have the same error."""
    steps = A.rates.map(lambda i, j, _: jnp.exp(abs(i - j)), log_h, log_h).row_sums().max()
    weighted = abs(x * jnp.exp(log_h - log_h.max())).max() / abs(x).max()
    return jnp.fmin(steps, 1 / weighted) * noise < 16 * A.rounding.vector_tolerance


def _improved(
    old: Estimate, error: Error, usable: Array, other: Callable[[Any], Estimate], given: Any
) -> tuple[Estimate, Array]:
    """Unless the old one is sharp, the better of two, and whether that is the other."""
    wanted = usable & ~(old.total(error) < jnp.finfo(old.gap.dtype).eps ** 0.7 * old.gap)
    new = _if_wanted(wanted, other, given, old)
    better = wanted & (new.total(error) < old.total(error))
    return where(better, new, old), better


def _falls_apart(A: Problem, perron: Any, unsolved: Array) -> Array:
    """Whether two closed classes have no killing: that of the likeliest state, and another."""

    def spread(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        old, count, _ = carry
        new = old | (A.rates.matvec(old.astype(A.stored.dtype)) > 0)
        return new, count + 1, (new != old).any() & (count < FARTHEST)

    # These lead to that state or to killing. Unlike a pivot, this cannot underflow.
    leading = killing_of(A)[0] + grounding(A.rates, perron.left_vector) > 0
    wanted = unsolved & perron.ok & (perron.lower == 0)
    start = leading, jnp.zeros_like(wanted, int), wanted
    leading, count, _ = control.while_loop(lambda carry: carry[-1], spread, start)
    return wanted & (count < FARTHEST) & ~leading.all()


def _if_wanted(wanted: Array, f: Callable[[Any], Any], given: Any, default: Any) -> Any:
    """Under `vmap` a branch would always run, but a loop runs only if some member needs it."""

    def once(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        # Without the barrier, XLA would move f out of the loop.
        return ~carry[0], f(lax.optimization_barrier((carry[0], given))[1])

    return control.while_loop(lambda carry: carry[0], once, (wanted, default))[1]


def _with_the_top(T: Any, second: Triple, unit: Array) -> Triple:
    """The triple of T and the maximal one, with the eigenvalues that they have in `_models`."""
    if isinstance(T, Lazy):
        values = second.value, T.shift
    else:
        values = unit * second.value / (unit * second.value + 1), jnp.ones_like(unit)
    pairs = values, (second.right, T.root), (second.left, T.left)
    return Triple(*map(stack, pairs))


def _models(
    chain: _Chain,
    T: Any,
    triples: Triple,
    known: tuple[Array, Array],
    inverse: Array,
    direct: Array,
) -> tuple[Array, Array]:
    """The gap and its vector as functions of A, from triples of its `inverse`, or `direct` ones.

    The gap and the decay rate are `known`.
    """
    A, log_h = chain.A, where(inverse, chain.log_h)
    h, weights = Wide.exp(log_h), jnp.exp(log_h)
    gap, decay = known
    unit = gap + decay
    rates, killing = harmless((A.rates, killing_of(A)[0]), inverse)
    if isinstance(T, Lazy):
        diagonal = harmless(T.diagonal, inverse) + (A.diagonal - lax.stop_gradient(A.diagonal))
        M: Any = Lazy(rates.scaled(h), diagonal, *[0 * weights] * 3)
        direct = jnp.ones_like(direct)
    else:
        M = Resolvent.of(rates, killing + gap, h, unit)
    if chain.small:
        M = Multiplier.of(jnp.where(direct, harmless(chain.dense(), direct), M.dense()) + 0j)
    scales = jnp.maximum(weights, A.rounding.safe_min)
    second, x, _ = simple(M, take(triples, 0), scales)
    top, _, _ = simple(M, take(triples, 1), scales)
    slow, fast = (over(unit + 0 * top, jnp.where(direct, 1, value)) for value in (top, second))
    return jnp.where(direct, top - second, fast - slow).real, weights * x.real
