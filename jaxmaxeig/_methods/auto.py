"""The default method: a quick stage in floats, then a robust one for whatever that leaves."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

from .._auto.matrix_free import matrix_free
from .._auto.noda import noda
from .._auto.powers import power_steps, squaring
from .._auto.robust import robust
from .._auto.signed import DENSE_LIMIT, signed
from .._forms.dense import BLOCK, Dense
from .._forms.tridiagonal import Chain
from .._iteration import Solution, if_any
from .._options import Options
from .._problem import Problem
from .._status import PENDING, Status
from .base import Method

Stage = Callable[[Problem, Solution, Options], Solution]


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """The fastest route that is safe for the matrix. It chooses its shifts, and ignores `z0`."""

    def _solve(self, problem: Problem, solution: Solution, options: Options) -> Solution:
        return settle(problem, solution, options, _quick)


def _quick(problem: Problem, solution: Solution, options: Options) -> Solution:
    warm = options.v0 is not None
    if type(problem.rates) is Dense and problem.n <= BLOCK:
        return squaring(problem, solution, options)
    if type(problem.rates) is Dense and not problem.generator:
        solution = power_steps(problem, solution, options)
        return if_any(solution.pending, lambda s: noda(problem, s, options, True), solution)
    return noda(problem, solution, options, warm)


def settle(problem: Problem, solution: Solution, options: Options, quick: Stage | None) -> Solution:
    """Give every pending member its status, by the stages that fit its signs."""
    if problem.complex:
        return signed(problem, solution, options)
    aside = solution.pending & problem.signed
    solution = solution.update(aside, status=Status.NO_PERRON)
    if not problem.rates.factorises:
        return matrix_free(problem, solution, options)
    if quick is not None:
        solution = quick(problem, solution, options)
    solution = if_any(solution.pending, lambda s: robust(problem, s, options), solution)
    # No power of a tridiagonal matrix with a negative off-diagonal entry is positive for good.
    if isinstance(problem.rates, Chain):
        return solution
    if problem.n > DENSE_LIMIT and not isinstance(problem.rates, Dense):
        return solution
    return if_any(
        aside, lambda s: signed(problem, s.update(aside, status=PENDING), options), solution
    )
