"""The gap of any form: by Lanczos if the chain is reversible, and else from a whole spectrum."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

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
from .chain import Error, is_solved
from .estimates import Estimate, of_inverse, of_matrix, of_symmetric, polished
from .operators import GroupInverse, Lazy, grounding
from .report import judged, reported, signed_unit

# A whole spectrum is computed up to so many states.
DENSE = 512


class _Chain(NamedTuple):
    """A, with the logarithms of its Perron vector and of the law after that H-transform."""

    A: Problem
    log_v: Array
    log_law: Array
    irreducible: Array

    @classmethod
    def of(cls, A: Problem, perron: Any) -> Self:
        log_law = lax.stop_gradient(perron.log_vector + perron.left_vector)
        irreducible = is_solved(perron) & jnp.isfinite(log_law).all()
        log_law = jax.nn.log_softmax(where(irreducible, log_law))
        return cls(A, harmless(perron.log_vector, irreducible), log_law, irreducible)

    @property
    def small(self) -> bool:
        return self.A.n <= DENSE and self.A.rates.factorises

    @property
    def weights(self) -> Array:
        """They take a vector of the operator to one of A."""
        logs = self.log_v - self.log_law / 2
        return jnp.exp(logs - lax.stop_gradient(logs.max()))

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
    T, finite = known.operator(known.irreducible).deflated(), jnp.isfinite(known.A.row_sums).all()
    probe = jnp.asarray(np.random.default_rng(0).standard_normal(A.n), A.stored.dtype)
    found, reversible, steps = of_symmetric(T, probe, known.irreducible)
    direct = jnp.zeros_like(finite)
    if known.small:
        found = found._replace(triples=jax.tree.map(lambda x: x + 0j, found.triples))
        found, _ = _improved(found, error, known.irreducible & ~reversible, lambda: of_inverse(T))
        found, direct = _improved(found, error, finite, lambda: of_matrix(known.dense()))

    apart = _falls_apart(known.A, perron)
    value, width = where(~apart, (found.gap, found.total(error)))
    causes = ~finite, apart | known.small, ~is_solved(perron), ~(known.irreducible & reversible)
    statuses = Status.NOT_FINITE.value, 0, perron.status, Status.NOT_REVERSIBLE.value
    status, given = jnp.select(causes, statuses), error.given * jnp.fmax(found.condition, 1)
    result = Eigenpair(value, probe, probe, None, value, value, steps, status, None)
    result = judged(result, jnp.where(status == 0, width, jnp.inf), given, A.n)

    sound = result.ok & ~apart
    real = sound & (found.triples.value[0].imag == 0)
    x, accurate = polished(T, take(found.triples, 0), known.weights, real & ~direct)
    triples = found.triples._replace(right=found.triples.right.at[0].set(x))
    value, vector = _models(chain, harmless(triples, sound), sound & ~direct, sound & direct)
    real &= direct | accurate
    return reported(result, value, signed_unit(vector, real), sound, real)


def _improved(
    old: Estimate, error: Error, usable: Array, other: Callable[[], Estimate]
) -> tuple[Estimate, Array]:
    """Unless the old one is sharp, the better of two, and whether that is the other."""
    wanted = usable & ~(old.total(error) < jnp.finfo(old.gap.dtype).eps ** 0.7 * old.gap)
    new = _if_wanted(wanted, other, old)
    better = wanted & (new.total(error) < old.total(error))
    return where(better, new, old), better


def _falls_apart(A: Problem, perron: Any) -> Array:
    """Whether there is no killing, and a closed class beside that of the likeliest state."""

    def singular() -> Array:
        killing = grounding(A.rates, perron.left_vector)
        return (A.rates.factor(PivotRule.of_slack(killing)).pivots == 0).any()

    no = jnp.zeros_like(perron.ok)
    return _if_wanted(perron.ok & (perron.lower == 0), singular, no) if A.rates.factorises else no


def _if_wanted(wanted: Array, compute: Callable[[], Any], default: Any) -> Any:
    """Under `vmap` a branch would always run, but a loop runs only if some member needs it."""
    return control.while_loop(lambda c: c[0], lambda c: (~c[0], compute()), (wanted, default))[1]


def _models(chain: _Chain, triples: Triple, inverse: Array, direct: Array) -> tuple[Array, Array]:
    """The gap and its vector as functions of A, from triples of its `inverse`, or `direct` ones."""
    T, weights = chain.operator(inverse), jnp.where(inverse, chain.weights, 1)
    scales = jnp.maximum(lax.stop_gradient(weights), chain.A.rounding.safe_min)
    if not chain.small:
        value, x, _ = simple(T, take(triples, 0), scales)
        return T.gap(value), weights * x
    M = Multiplier.of(jnp.where(direct, harmless(chain.dense(), direct), T.dense()) + 0j)
    (second, top), (x, _), _ = jax.vmap(simple, (None, 0, None))(M, triples, scales)
    gap = jnp.where(direct, top - second, over(1 + 0j, jnp.where(direct, 1, second)))
    return gap.real, weights * x.real
