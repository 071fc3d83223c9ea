"""The spectral gap as programs: the maximal pair, and one more solve."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import Eigenpair, Options, Solution
from .._derivatives.rule import harmless
from .._forms.band.tridiagonal import Tridiagonal
from .._forms.generator import Generator, rates_of
from .._forms.matrix import Matrix
from .._methods.auto.route import Auto
from .._methods.pipeline import result_of
from .._plumbing import is_concrete
from .._plumbing.batching import over_leading_axes
from .._plumbing.control import varying
from .._plumbing.host import is_eager
from .._plumbing.modes import with_placeholders
from .._problem import Problem
from .._questions.gap import birth_death, general
from .._questions.gap.chain import Error, is_solved, killing_of
from .._questions.gap.report import judged, reported, signed_unit, with_cause
from .._questions.question import Question
from .compiler import compiled
from .eigenpair import eigenpair
from .inputs import Inputs


@with_placeholders()
def gap_of(matrix: Matrix) -> Eigenpair:
    killing, error, chain = _each(_shifted, matrix)
    if chain is None:
        known = lax.stop_gradient(Generator._of(rates_of(matrix), killing))
        pair = _solved(known, _with_log_left, left=True, log_left=True)
        return _each(_general, matrix, pair, error)
    # Killing that is seen to be even needs no H-transform.
    seen = matrix.killing if isinstance(matrix, Generator) else killing
    even = is_concrete(seen) and (np.ptp(np.asarray(seen), -1) == 0).all()
    perron = None if even else _solved(Generator._of(chain, killing))
    dual = _solved(Generator._of(*_each(_dual, matrix, chain, perron)), left=True, decay=True)
    return _each(_birth_death, matrix, Generator._of(chain, killing), perron, dual, error)


def _solved(Q: Generator, result: Any = result_of, **options: Any) -> Eigenpair:
    return eigenpair(Question(Auto()._route(), result), Inputs(Q, None, Options(**options)))


def _with_log_left(problem: Problem, solution: Solution, options: Options) -> Eigenpair:
    """The left vector by its logarithm, which cannot underflow."""
    logs = jnp.where(solution.ok, problem.unit(solution.left).log(), jnp.nan)
    return replace(result_of(problem, solution, options), left_vector=logs)


def _each(f: Callable[..., Any], matrix: Matrix, *others: Any) -> Any:
    """f for each member, as one program. The `others` have the whole batch."""
    eager = is_eager((matrix, others))
    run = compiled(_members, Inputs(matrix, None, Options()), 1) if eager else _jitted_members
    return run(f, matrix, *others)


def _members(f: Callable[..., Any], matrix: Matrix, *others: Any) -> Any:
    batch = len(matrix.shape) - 2
    ranks = matrix._member_ranks(), *jax.tree.map(lambda x: x.ndim - batch, others)
    return over_leading_axes(lambda given: f(*varying(given)), (matrix, *others), ranks)


_jitted_members = jax.jit(_members, static_argnums=0)


def _shifted(matrix: Matrix) -> tuple[Array, Error, Tridiagonal | None]:
    """The killing and its error. A tridiagonal matrix also gives its rates, in their own order."""
    A: Any = matrix._problem(matrix.dtype)
    killing, error = killing_of(A)
    if not A.rates.tridiagonal:
        return matrix._outward(killing), error, None
    rates, error = birth_death.linked(A.rates, killing, error)
    return killing, error, Tridiagonal(rates.down[1:], jnp.zeros_like(killing), rates.up[:-1])


def _general(matrix: Matrix, perron: Eigenpair, error: Error) -> Eigenpair:
    A = matrix._problem(matrix.dtype)
    log_v, log_u = matrix._inward((perron.log_vector, perron.left_vector))
    perron = replace(perron, log_vector=log_v, left_vector=log_u)
    return _outward(matrix, general.gap(A, perron, error.after(perron)))


def _transform(chain: Matrix, perron: Eigenpair | None) -> tuple[Any, Array]:
    """The rates, and the logarithm of the vector to transform them by."""
    A = chain._problem(chain.dtype)
    log_v = jnp.zeros_like(A.stored) if perron is None else perron.log_vector
    return A.rates, harmless(log_v, jnp.isfinite(log_v).all())


def _dual(_: Matrix, chain: Matrix, perron: Eigenpair | None) -> tuple[Tridiagonal, Array]:
    rates, log_v = _transform(chain, perron)
    rates = rates if perron is None else harmless(rates, is_solved(perron))
    down, up, killing = birth_death.dual(rates, log_v)
    return Tridiagonal(down, jnp.zeros_like(killing), up), killing


def _birth_death(
    matrix: Matrix, chain: Generator, perron: Eigenpair | None, dual: Eigenpair, error: Error
) -> Eigenpair:
    gap, g, known = dual.value, dual.left_vector, lax.stop_gradient(dual)
    if perron is not None:
        usable = is_solved(perron) & jnp.isfinite(perron.log_vector).all()
        error = error.after(perron)
        error = error._replace(width=jnp.where(usable, error.width, jnp.inf))
        known = replace(known, status=jnp.where(is_solved(perron), known.status, perron.status))
    result = judged(known, error.at(known.upper), error.given, matrix.n)
    sound = result.ok & jnp.isfinite(dual.vector[0])
    real = sound & (gap > 0)
    rates, log_v = _transform(chain, perron)
    v, size = birth_death.eigenvector(*harmless((rates, log_v, gap, g), real))
    info, noise = jnp.finfo(v.dtype), error.at(known.upper) / known.upper
    real &= abs(v).max() > size.max() * (noise + info.eps) / info.eps**0.35 + info.tiny**0.9
    if perron is not None:
        sound &= gap > 0
        gap = birth_death.difference(rates, chain.killing, perron, gap, sound)
    # The derivative of the H-transform cancels as many digits as v falls by in one step.
    smooth = abs(jnp.diff(log_v)).max() < -0.6 * np.log(info.eps)
    return _outward(matrix, reported(result, gap, signed_unit(v, real), sound, real, smooth))


def _outward(matrix: Matrix, result: Eigenpair) -> Eigenpair:
    result = with_cause(result, matrix._problem(matrix.dtype))
    vector, log_vector = matrix._outward((result.vector, result.log_vector))
    return replace(result, vector=vector, log_vector=log_vector)
