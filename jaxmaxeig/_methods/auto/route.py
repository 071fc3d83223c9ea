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
    """`run` is compiled for a matrix that it `fits`, and gets the members whose status it `takes`.

    Members with negative or complex entries wait as NO_PERRON.
    """

    run: Callable[[Problem, Solution, Options], Solution]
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
    for stage in route:
        # No member of a complex matrix is pending.
        if stage.fits(problem) and not (problem.complex and stage.takes == PENDING):
            run = functools.partial(_take, stage, problem, options)
            solution = if_any(solution.status == stage.takes, run, solution)
    return solution


def _take(stage: Stage, problem: Problem, options: Options, solution: Solution) -> Solution:
    taken = solution.update(solution.status == stage.takes, status=PENDING)
    return stage.run(problem, taken, options)
