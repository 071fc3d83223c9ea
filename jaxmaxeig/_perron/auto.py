"""The default method: a pass in floats, and one in wide numbers for the members that it leaves."""

import dataclasses

from jax import Array

from .._core import Options, Solution, Status
from .._problem import Problem
from .condition import CONDITION
from .left import LEFT_IN_WIDE
from .noda import passes
from .powers import power_steps
from .products.route import BY_PRODUCTS, by_products_if_good
from .round_off import despite_round_off
from .route import Method, Route, Stage, eliminates, lacks_left
from .signed import is_signed, signed
from .squaring import small


def _small(A: Problem) -> bool:
    return eliminates(A) and A.is_small


def _not_small(A: Problem) -> bool:
    return eliminates(A) and not A.is_small


def _large_array(A: Problem) -> bool:
    """A product then costs far less than an elimination."""
    return _not_small(A) and A.rates.full and A.exact_products


IF_IT_FILLS = Stage(by_products_if_good, lambda A: eliminates(A) and A.rates.fills, always=True)
SIGNED = Stage(
    signed,
    lambda A: not A.nonnegative and (A.complex or A.n <= A.rates.dense_limit),
    is_signed,
    costly=True,
    in_line=True,
)
IN_FLOATS = (
    Stage(small.in_floats, _small, always=True, in_numpy=True),
    Stage(power_steps, _large_array, always=True),
    IF_IT_FILLS,
    Stage(passes.in_floats, _not_small, always=True),
)
RESCUE = (
    despite_round_off(*BY_PRODUCTS),
    despite_round_off(Stage(passes.in_wide, eliminates, in_line=True), LEFT_IN_WIDE),
    SIGNED,
    CONDITION,
)


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """The default: the fastest method that is safe for the matrix. It ignores `z0`.

    Args:
        rescue: Whether to include the slow methods for hard input, such as a vector beyond the
            float range, or negative entries. Without them it compiles sooner under `jit`, and a
            member that needs them gets the status `NEEDS_RESCUE`.

    See Also:
        `max_eig`; `ShiftedInverse`, for the paper's own steps.
    """

    rescue: bool = True

    def _route(self) -> Route:
        return *IN_FLOATS, *(RESCUE if self.rescue else NO_RESCUE)


def _unanswered(problem: Problem, solution: Solution) -> Array:
    return solution.pending | is_signed(problem, solution) | lacks_left(problem, solution)


def _give_up(problem: Problem, solution: Solution, options: Options) -> Solution:
    status = solution.failure(options, Status.NEEDS_RESCUE)
    return solution.update(_unanswered(problem, solution), status=status)


NO_RESCUE = (
    *BY_PRODUCTS,
    Stage(_give_up, takes=_unanswered, in_numpy=True),
    CONDITION._replace(fits=_not_small),
)
