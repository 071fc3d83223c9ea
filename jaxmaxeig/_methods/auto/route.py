"""Which stage runs when. Each answers the members that it can certify, and hands on the rest."""

import dataclasses

from jax import Array

from ..._core import Options, Solution, Status
from ..._problem import Problem
from ..certificate import BY_A_SOLVE
from ..method import Method, Route, Stage
from .bisection import bisection
from .left import LEFT_IN_FLOATS, LEFT_IN_WIDE, lacks_left
from .noda import noda
from .powers import power_steps, squaring
from .products import BY_PRODUCTS, by_products_if_good
from .round_off import despite_round_off
from .signed import is_signed, signed


def is_small(A: Problem) -> bool:
    return A.rates.full and A.n <= 64


def _large(A: Problem) -> bool:
    return A.rates.full and A.exact_products and not is_small(A)


def _after_products(A: Problem) -> bool:
    return _large(A) or A.rates.fills


def _factorises(A: Problem) -> bool:
    return A.rates.factorises and not A.complex


QUICK = (
    Stage(squaring, lambda A: _factorises(A) and is_small(A), always=True),
    Stage(power_steps, lambda A: _factorises(A) and _large(A), always=True),
    Stage(by_products_if_good, lambda A: _factorises(A) and A.rates.fills, always=True),
    Stage(noda, lambda A: _factorises(A) and _after_products(A)),
    Stage(noda, lambda A: _factorises(A) and not (is_small(A) or _after_products(A)), always=True),
)
# Squaring has solved with the caller's own matrix already.
PROOF = BY_A_SOLVE._replace(fits=lambda A: BY_A_SOLVE.fits(A) and not is_small(A))
RESCUE = (
    # Sparse elimination in wide numbers is slow, and a reducible graph seldom needs it.
    Stage(by_products_if_good, lambda A: _factorises(A) and A.rates.sparse and not A.rates.fills),
    despite_round_off(*BY_PRODUCTS),
    despite_round_off(Stage(bisection, _factorises), LEFT_IN_WIDE),
    Stage(
        signed, lambda A: not A.nonnegative and (A.complex or A.n <= A.rates.dense_limit), is_signed
    ),
)


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """The default: the fastest method that is safe for the matrix. It ignores `z0`.

    Args:
        rescue: Whether to include the slow methods for hard input, such as a reducible matrix or
            one with negative entries. Without them it compiles sooner under `jit`, and a member
            that needs them gets the status `NEEDS_RESCUE`.
    """

    rescue: bool = True

    def _route(self) -> Route:
        return *QUICK, PROOF, LEFT_IN_FLOATS, *(RESCUE if self.rescue else NO_RESCUE)


def _unanswered(problem: Problem, solution: Solution) -> Array:
    return solution.pending | is_signed(problem, solution) | lacks_left(problem, solution)


def _give_up(problem: Problem, solution: Solution, options: Options) -> Solution:
    status = solution.failure(options, Status.NEEDS_RESCUE)
    return solution.update(_unanswered(problem, solution), status=status)


NO_RESCUE = *BY_PRODUCTS, Stage(_give_up, takes=_unanswered, always=True)
