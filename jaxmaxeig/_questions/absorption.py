"""The mean times t until a chain is killed: -Q t = 1, solved without subtraction."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._arithmetic import Number, Wide
from .._arithmetic.arrays import full_like, where
from .._arithmetic.bits import is_nonzero
from .._core import Eigenpair, Options, Solution, Status
from .._derivatives.deflation import by_bicgstab
from .._derivatives.rule import harmless
from .._methods.auto.round_off import despite_round_off
from .._methods.method import Stage, factorises, only_multiplies
from .._plumbing import control
from .._problem import Eigentriple, Factors, Problem
from .._problem.lifetimes import lifetimes
from .question import Question


def _solve(Q: Problem) -> tuple[Factors, Number]:
    factors = Q.factors()
    return factors, factors.solve(Q.only(full_like(Q.stored, 1)))


def _in_floats(Q: Problem, solution: Solution, options: Options) -> Solution:
    """For a chain that is killed from every state in the end, and has no births."""
    _, t = _solve(Q)
    return solution.answer(Q.all(Q.stored <= 0) & _is_in_range(Q, t), vector=Wide.of(t), doubt=0)


def _with_traps(Q: Problem, solution: Solution, options: Options) -> Solution:
    """For a chain with traps, from which it is never killed. A faint killing everywhere makes the
    solves possible. Which times are infinite is then checked against the pattern."""
    rounding = Q.rounding
    faint = rounding.eps * rounding.safe_min
    factors = replace(Q, stored=Q.stored - faint).factors()
    edges = Q.rates.edges()

    def upstream(states: Array) -> tuple[Array, Array]:
        """The states that lead to these, and whether no other does that underflow has hidden."""
        found = Q.only(factors.solve(Q.only(states.astype(Q.stored.dtype))) > 0)
        return found, Q.all(found | ~states & (edges.matvec(found.astype(Q.stored.dtype)) == 0))

    mortal, complete = upstream(is_nonzero(Q.stored))
    endless, sure = upstream(~mortal)
    t = where(~endless, factors.solve(Q.only(Q.ones)))
    harmless = Q.all(Q.stored <= 0) & Q.all(t * faint < rounding.eps / 4) & _is_in_range(Q, t)
    return solution.answer(
        complete & sure & harmless, vector=Wide.of(jnp.where(endless, jnp.inf, t))
    )


def _in_wide(Q: Problem, solution: Solution, options: Options) -> Solution:
    """An infinitesimal killing everywhere shows which times are infinite."""
    dtype = Q.stored.dtype
    wide: Any = Q.widened()
    wide = replace(wide, stored=wide.stored - Wide.infinitesimal(dtype))
    factors, t = _solve(wide)
    error = (wide.solve_error(factors, full_like(t, 1), t) / t).rounded()
    finite = t.e < Wide.infinitesimal(dtype, -0.5).e
    failures = {
        Status.NOT_M_MATRIX: factors.pivots > 0,
        Status.ILL_CONDITIONED: error < 64 * Q.rounding.solve_tolerance,
        Status.OVERFLOW: ~finite | (t.rounded() < jnp.inf),
    }
    status = jnp.select([~Q.all(holds) for holds in failures.values()], list(map(int, failures)))
    return solution.update(solution.pending, status=status, vector=t)


def _by_products(Q: Problem, solution: Solution, options: Options) -> Solution:
    """For a graph that elimination would fill in. Its paths are short."""
    edges = Q.rates.edges()

    def upstream(states: Array) -> Array:
        def grow(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return carry[0] | (edges.matvec(carry[0].astype(Q.stored.dtype)) > 0), carry[0]

        start = Q.only(states), jnp.zeros_like(states)
        return control.while_loop(lambda carry: (carry[0] != carry[1]).any(), grow, start)[0]

    endless = upstream(~upstream(is_nonzero(Q.stored)))
    t, error = lifetimes(finite := Q.among(~endless))
    positive, vector = finite.all(t > 0), Wide.of(jnp.where(endless, jnp.inf, t))
    if Q.rates.factorises:
        return solution.answer(positive & (error < Q.rounding.eps**0.65), vector=vector, doubt=0)
    solution = solution.answer(positive & (error < Q.rounding.widest), vector=vector)
    status = jnp.where(~positive & (error < 0.5), Status.NOT_M_MATRIX, Status.STALLED)
    return solution.update(solution.pending, status=status)


def _as_times(
    Q: Problem, options: Options, dropped: Solution, flipped: Solution
) -> tuple[Solution, Array]:
    """Round-off is harmless if no time depends on it."""
    t, other = dropped.vector.rounded(), flipped.vector.rounded()
    return dropped, Q.all(
        (t == other) | (abs(t - other) <= Q.rounding.tolerance * jnp.fmin(t, other))
    )


def _is_in_range(Q: Problem, t: Array) -> Array:
    """Whether underflow is harmless. It changes each jump a little, and t bounds their number."""
    jumps = jnp.maximum(t, 1) * jnp.maximum(Q.max(abs(Q.diagonal)), 1)
    return Q.all((t >= 0) & (jumps < Q.rounding.eps**2 / Q.rounding.tiny))


def _result(Q: Problem, solution: Solution, options: Options) -> Eigenpair:
    """The times are its `vector`."""
    status = jnp.where(solution.status == Status.EMPTY_MASK, Status.OK, solution.status)
    status = jnp.where(status == Status.NO_PERRON, Status.NEGATIVE_RATE, status)
    t, unused = jnp.where(status == 0, Q.only(solution.vector.rounded()), jnp.nan), solution.value
    return Eigenpair(unused, t, t, None, unused, unused, solution.steps, status, None)


def _triple(Q: Problem, solution: Solution) -> Eigentriple:
    """x marks the finite times."""
    triple, t = Eigentriple.of(Q, solution), Q.only(solution.vector.rounded(), jnp.inf)
    sound = solution.ok & _is_in_range(Q, where(t < jnp.inf, t))
    return replace(triple, x=(t < jnp.inf).astype(t.dtype), sound=sound)


def _models(Q: Problem, triple: Eigentriple, result: Eigenpair) -> Eigenpair:
    """Differentiating the elimination keeps its digits, which differences of times would not."""
    Q = replace(Q, mask=triple.x != 0).restricted()
    rates, killing = harmless((Q.rates, -Q.stored), triple.sound)
    Q = replace(Q, rates=rates, stored=-killing)
    return replace(result, vector=Q.only(_solve(Q)[1] if Q.rates.factorises else _iterated(Q)))


def _iterated(Q: Problem) -> Array:
    """It is NaN where the times are too long for their differences to have digits."""
    pivot = Q.only(-Q.diagonal, 1)

    def product(t: Array) -> Array:
        return t - Q.rates.matvec(t) / pivot

    return lax.custom_linear_solve(product, Q.only(1 / pivot), by_bicgstab, by_bicgstab)


ABSORPTION = Question(
    (
        Stage(_by_products, lambda Q: Q.rates.fills, always=True),
        Stage(_in_floats, factorises, always=True),
        Stage(_with_traps, factorises, costly=True),
        despite_round_off(Stage(_in_wide, factorises), compare=_as_times),
        despite_round_off(Stage(_by_products, only_multiplies), compare=_as_times),
    ),
    _result,
    _triple,
    _models,
)
