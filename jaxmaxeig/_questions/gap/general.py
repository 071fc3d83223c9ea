"""The gap of any form: by Lanczos if the chain is reversible, and else from a whole spectrum."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import Eigenpair, Status, Wide, control
from ..._core.arrays import take, where
from ..._core.products import Multiplier, over
from ..._derivatives.rule import harmless
from ..._derivatives.simple import Triple, simple
from ..._problem import PivotRule, Problem
from .chain import Error, is_solved, judged, reported, signed_unit
from .estimates import Estimate, of_inverse, of_matrix, of_symmetric
from .operators import GroupInverse, Lazy, grounding

# A whole spectrum is computed up to so many states.
DENSE = 512
POWER_STEPS = 500


def gap(A: Problem, perron: Eigenpair, error: Error) -> Eigenpair:
    """`perron` has the logarithm of its left vector, and the order of states that A has."""
    small, eps = A.n <= DENSE, A.rounding.eps
    log_law = lax.stop_gradient(perron.log_vector + perron.left_vector)
    irreducible = is_solved(perron) & jnp.isfinite(log_law).all()
    apart = _falls_apart(*lax.stop_gradient((A, perron)))
    log_law = jax.nn.log_softmax(where(irreducible, log_law))
    log_v = harmless(perron.log_vector, irreducible)
    logs = lax.stop_gradient(log_v) - log_law / 2
    weights = jnp.exp(logs - logs.max())

    def operator(rates: Any, log_v: Array, usable: Array) -> Any:
        chain = harmless(rates.scaled(Wide.exp(log_v)), usable)
        killing = harmless(grounding(chain, log_law), usable)
        return (GroupInverse if rates.factorises else Lazy).of(chain, log_law, killing)

    def total(estimate: Estimate) -> Array:
        return estimate.error + estimate.condition * error.at(estimate.gap)

    def improved(old: Estimate, usable: Any, other: Callable[[], Estimate]) -> Any:
        wanted = usable & ~(total(old) < eps**0.7 * old.gap)
        new = _if_wanted(wanted, other, old)
        better = wanted & (total(new) < jnp.where(total(old) >= 0, total(old), jnp.inf))
        return where(better, new, old), better

    T = operator(*lax.stop_gradient((A.rates, log_v)), irreducible).deflated()
    probe = jnp.asarray(np.random.default_rng(0).standard_normal(A.n), log_v.dtype)
    found, reversible, steps = of_symmetric(T, probe, irreducible)
    finite = jnp.isfinite(lax.stop_gradient(A.row_sums)).all()
    direct: Any = False
    if small:
        matrix = A.rates.dense() + jnp.diag(A.diagonal)
        found = found._replace(triples=jax.tree.map(lambda x: x + 0j, found.triples))
        if A.rates.factorises:
            found, _ = improved(
                found, irreducible & ~reversible, lambda: of_inverse(T.dense(), T.dense(1))
            )
        found, direct = improved(found, finite, lambda: of_matrix(lax.stop_gradient(matrix)))
        weights = jnp.where(direct, 1, weights)

    zero = jnp.zeros_like(found.gap)
    width, value = where(apart, (zero, zero), (total(found), found.gap))
    causes = ~finite, apart | small, ~is_solved(perron), ~(irreducible & reversible)
    status = jnp.select(
        causes, [Status.NOT_FINITE.value, 0, perron.status, Status.NOT_REVERSIBLE.value]
    )
    result = Eigenpair(value, probe, probe, None, value, value, steps, status, None)
    given = error.given * jnp.maximum(found.condition, 1)
    result = judged(result, jnp.where(status == 0, width, jnp.inf), given, A.n)

    sound = result.ok & ~apart
    x, accurate = _polished(T, take(found.triples, 0), weights, sound & ~direct)
    real = sound & (direct | accurate) & (found.triples.value[0].imag == 0)
    triples = found.triples._replace(right=found.triples.right.at[0].set(x))
    triples = jax.tree.map(lambda x: jnp.where(sound, x, 1), triples)
    M = operator(A.rates, log_v, sound & ~direct)
    if small and A.rates.factorises:
        dense = Multiplier.of(jnp.where(direct, harmless(matrix, direct), M.dense()) + 0j)
        (second, top), (x, _), _ = jax.vmap(simple, (None, 0, None))(dense, triples, weights)
        model = jnp.where(direct, top - second, over(1 + 0j, jnp.where(direct, 1, second))).real
    else:
        second, x, _ = simple(M, take(triples, 0), jnp.maximum(weights, A.rounding.safe_min))
        model = M.gap(second)
    change = where(~direct, log_v - lax.stop_gradient(log_v))
    vector = signed_unit(weights * jnp.exp(change) * x.real, real)
    return reported(result, model, vector, sound, real)


def _if_wanted(wanted: Array, compute: Callable[[], Any], default: Any) -> Any:
    """Under `vmap` a branch would always run, but a loop runs only if some member needs it."""
    return control.while_loop(lambda c: c[0], lambda c: (~c[0], compute()), (wanted, default))[1]


def _falls_apart(A: Problem, perron: Eigenpair) -> Array:
    """Whether there is no killing, and a closed class beside that of the likeliest state."""
    if not A.rates.factorises:
        return jnp.zeros_like(perron.ok)

    def singular() -> Array:
        killing = grounding(A.rates, perron.left_vector)
        return (A.rates.factor(PivotRule.of_slack(killing)).pivots == 0).any()

    return _if_wanted(perron.ok & (perron.lower == 0), singular, jnp.zeros_like(perron.ok))


def _polished(T: Any, triple: Triple, weights: Array, wanted: Array) -> tuple[Array, Array]:
    """The vector, and whether it satisfies its rows when weighted.

    Where the law is tiny, rounding outweighs its entries. Products with T shrink that error.
    """
    value, x, eps = triple.value.real, triple.right.real, jnp.finfo(weights.dtype).eps
    wanted &= triple.value.imag == 0

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, _, count, _ = carry
        new = T.matvec(x) / value
        moved = abs(weights * (new - x)).max() / abs(weights * new).max()
        return new, moved, count + 1, (moved > eps**0.75) & (count < POWER_STEPS)

    start = x, jnp.ones_like(value), jnp.array(0), wanted
    new, moved, *_ = control.while_loop(lambda carry: carry[-1], step, start)
    accurate = moved < eps**0.55
    return jnp.where(accurate, new, triple.right), accurate
