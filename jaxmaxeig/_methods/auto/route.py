"""Which stage runs when. Each answers the members that it can certify, and hands on the rest."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..._core import PENDING, Options, Solution, Status, if_any
from ..._problem import Problem
from ..method import Method
from .bisection import bisection
from .matrix_free import matrix_free
from .noda import noda
from .powers import power_steps, squaring
from .signed import signed


class Stage(NamedTuple):
    """`run(problem, solution, options)` is compiled for a matrix that it `fits`, and gets the
    members whose status it `takes`. Those with negative or complex entries wait as NO_PERRON."""

    run: Callable[..., Solution]
    takes: int
    fits: Callable[[Problem], bool]


def _small(A: Problem) -> bool:
    return A.rates.full and A.n <= 64


QUICK = (
    Stage(squaring, PENDING, _small),
    Stage(power_steps, PENDING, lambda A: A.rates.full and A.exact_products and not _small(A)),
    Stage(noda, PENDING, lambda A: A.rates.factorises and not _small(A)),
)
RESCUE = (
    Stage(bisection, PENDING, lambda A: A.rates.factorises),
    Stage(matrix_free, PENDING, lambda A: not A.rates.factorises),
    Stage(signed, Status.NO_PERRON, lambda A: A.complex or A.n <= A.rates.dense_limit),
)


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """The fastest route that is safe for the matrix. It chooses its shifts, and ignores `z0`."""

    def _solve(self, problem: Problem, solution: Solution, options: Options) -> Solution:
        return follow(QUICK + RESCUE, problem, solution, options)


def follow(
    route: Sequence[Stage], problem: Problem, solution: Solution, options: Options
) -> Solution:
    solution = solution.update(solution.pending & problem.signed, status=Status.NO_PERRON)
    # No member of a complex matrix is pending.
    stages = [s for s in route if s.fits(problem) and not (problem.complex and s.takes == PENDING)]
    for k, (run, takes, _) in enumerate(stages):
        taken = solution.status == takes
        stage = functools.partial(run, problem, options=options)
        solution = solution.update(taken, status=PENDING)
        # A branch costs a copy of the solution, and the first quick stage is always needed.
        first = k == 0 and stages[0] in QUICK
        solution = stage(solution) if first else if_any(taken, stage, solution)
    return solution
