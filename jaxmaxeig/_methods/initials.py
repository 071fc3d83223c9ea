"""The efficient initials: Algorithm 17, section 4.5, and the method of Tables 3 and 5.

With m the largest row sum and G = (mI - A)^-1, the paper's sequences are columns and rows of G,
up to constant factors: h = G e_N, phi = G e_0 / h, and mu = h G' e_N. They are `Wide`, so they
cannot overflow. Iterates are kept as h v, which undoes the H-transform (Step 7) throughout.
"""

from __future__ import annotations

import dataclasses
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from .._forms.base import Balance
from .._forms.tridiagonal import Chain
from .._iteration import Solution
from .._options import Options
from .._problem import Problem
from .._wide import Wide, stack, where
from .paper import Iterate
from .rayleigh import RealMethod


def _step_1(problem: Problem) -> tuple[Array, Balance]:
    """m, and the diagonal of mI - A. An infinitesimal admits constant row sums."""
    m = problem.max(problem.row_sums)
    killing = Wide.of(m - problem.row_sums) + Wide.infinitesimal(m.dtype)
    return m, Balance.of_slack(problem.only(killing, 1))


def _state(problem: Problem, k: int) -> Array:
    """The indicator of the k-th state that the mask keeps; -1 is the last."""
    rank = jnp.cumsum(problem.states, 0)
    return problem.states & (rank == (rank[-1] if k < 0 else k + 1))


def _sequences(problem: Problem, weighted: bool) -> tuple[Wide, Wide, Wide | None]:
    """Steps 2 and 3: h, phi with phi_0 = 1, and mu with mu_0 = 1."""
    rates, balance = problem.rates.apply(Wide.of), _step_1(problem)[1]
    first, last = (Wide.of(_state(problem, k).astype(problem.own.dtype)) for k in (0, -1))
    columns, pivots = rates.solve(balance, stack([last, first], 1))
    h = problem.only(columns[:, 0], 1)
    phi = problem.only(columns[:, 1] / h, 1)
    phi = phi / problem.sum(phi * first)
    if not weighted:
        return h, phi, None
    mu = h * rates.T.solve(Balance.of_pivots(pivots), last[:, None])[0][:, 0]
    return h, phi, mu / problem.sum(mu * first)


def _step_4(
    problem: Problem, options: Options, given: Wide, h: Wide, phi: Wide, mu: Wide | None
) -> Iterate:
    v = (h * phi.sqrt()).normalized() if options.v0 is None else given
    return Iterate.of(problem, v, False, None if mu is None else mu / (h * h))


@dataclasses.dataclass(frozen=True)
class TridiagonalInitials(RealMethod):
    """Algorithm 17, for a tridiagonal matrix with positive off-diagonal entries, in O(n).

    `shift="delta"` is 17b, whose shifts 1 / delta_k are safe. `shift="rayleigh"` is 17a.
    """

    shift: str = "delta"

    def __post_init__(self) -> None:
        if self.shift not in ("delta", "rayleigh"):
            raise ValueError(f"shift must be 'delta' or 'rayleigh', got {self.shift!r}")

    def _check(self, problem: Problem) -> None:
        if not isinstance(problem.rates, Chain):
            raise TypeError(
                "TridiagonalInitials needs a Tridiagonal matrix; "
                "for other forms use GeneralInitials() or Auto()"
            )
        super()._check(problem)

    def _start(self, problem: Problem, solution: Solution, options: Options) -> Iterate:
        start = _step_4(problem, options, solution.vector, *_sequences(problem, weighted=True))
        return replace(start, z=_delta_shift(problem, start))

    def _shift(self, problem: Problem, new: Iterate) -> Array:
        return _delta_shift(problem, new) if self.shift == "delta" else new.quotient


def _delta_shift(problem: Problem, it: Iterate) -> Array:
    """m - 1 / delta_k. The bracketed sums of formula (15) are the entries of Gv."""
    m, balance = _step_1(problem)
    v = it.frame * abs(it.x)
    w, _ = problem.rates.apply(Wide.of).solve(balance, v[:, None])
    return m - problem.min((v / w[:, 0]).rounded())


@dataclasses.dataclass(frozen=True)
class GeneralInitials(RealMethod):
    """Rayleigh iteration from the initials of Chen (2016): the method of Tables 3 and 5.

    `weighted=True` is section 4.5, which works in L^2(mu) and starts at the shift
    xi / delta_1 + (1 - xi) (v, -Qv). Neither is safe from `NOT_MAXIMAL`.
    """

    weighted: bool = False
    xi: float = 1.0

    def _start(self, problem: Problem, solution: Solution, options: Options) -> Iterate:
        h, phi, mu = _sequences(problem, self.weighted)
        start = _step_4(problem, options, solution.vector, h, phi, mu)
        if mu is None:
            return replace(start, z=start.quotient)
        z = _step_1(problem)[0] - 1 / _delta_1(problem, phi, mu)
        return replace(start, z=self.xi * z + (1 - self.xi) * start.quotient)

    def _shift(self, problem: Problem, new: Iterate) -> Array:
        return new.quotient


def _delta_1(problem: Problem, phi: Wide, mu: Wide) -> Array:
    log_phi, log_mu = phi.log(), problem.only(mu.log(), -jnp.inf)
    below = lax.cumlogsumexp(log_mu + log_phi / 2)
    above = lax.cumlogsumexp(log_mu + 1.5 * log_phi, reverse=True)
    above = jnp.concatenate([above[1:], jnp.full_like(above[:1], -jnp.inf)])
    sums = jnp.exp(below + log_phi / 2) + jnp.exp(above - log_phi / 2)
    return problem.max(sums) / (1 - problem.sum(where(_state(problem, 1), phi)).rounded())
