"""Which stage runs when. Each answers the members that it can certify, and hands on the rest."""

import dataclasses

from jax import Array

from ..._core import Options, Solution, Status
from ..._problem import Problem
from ..method import Method, Route, Stage
from .bisection import bisection
from .left import LEFT, LEFT_RESCUE, lacks_left
from .matrix_free import matrix_free
from .noda import noda
from .powers import power_steps, squaring
from .signed import is_signed, signed


def _small(A: Problem) -> bool:
    return A.rates.full and A.n <= 64


def _large(A: Problem) -> bool:
    return A.rates.full and A.exact_products and not _small(A)


def _factorises(A: Problem) -> bool:
    return A.rates.factorises and not A.complex


QUICK = (
    Stage(squaring, lambda A: _factorises(A) and _small(A), always=True),
    Stage(power_steps, lambda A: _factorises(A) and _large(A), always=True),
    Stage(noda, lambda A: _factorises(A) and _large(A)),
    Stage(noda, lambda A: _factorises(A) and not (_small(A) or _large(A)), always=True),
)
BY_PRODUCTS = (Stage(matrix_free, lambda A: not A.rates.factorises),)
RESCUE = (
    Stage(bisection, _factorises),
    Stage(
        signed, lambda A: not A.nonnegative and (A.complex or A.n <= A.rates.dense_limit), is_signed
    ),
)


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """The fastest route that is safe for the matrix. It chooses its shifts, and ignores `z0`.

    With `rescue=False` it has the quick stage alone, which compiles sooner under `jit`. A member
    that needs more, as a reducible or a signed one may, gets the status `NEEDS_RESCUE`.
    """

    rescue: bool = True

    def _route(self, left: bool) -> Route:
        if self.rescue:
            return *QUICK, *BY_PRODUCTS, *RESCUE, *(LEFT + LEFT_RESCUE if left else ())
        give_up = Stage(_give_up, takes=_unanswered, always=True)
        return *QUICK, *BY_PRODUCTS, *(LEFT if left else ()), give_up


def _unanswered(problem: Problem, solution: Solution) -> Array:
    unsolved = solution.pending | is_signed(problem, solution)
    return unsolved if solution.left is None else unsolved | lacks_left(problem, solution)


def _give_up(problem: Problem, solution: Solution, options: Options) -> Solution:
    status = solution.failure(options, Status.NEEDS_RESCUE)
    return solution.update(_unanswered(problem, solution), status=status)
