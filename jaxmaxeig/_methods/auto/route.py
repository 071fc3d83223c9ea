"""Which stage runs when. Each answers the members that it can certify, and hands on the rest."""

import dataclasses

from jax import Array

from ..._core import Options, Solution, Status
from ..._problem import Problem
from ..certificate import BY_A_SOLVE
from ..condition import CONDITION
from ..method import Method, Route, Stage, eliminates, lacks_left
from .bisection import bisection
from .classes import by_classes, has_dead_end, is_pending_whole, is_reducible, unless
from .drift import rescaled
from .left import LEFT_IN_FLOATS, LEFT_IN_WIDE
from .limits import by_infinitesimal, from_one_class
from .noda import noda
from .powers import power_steps
from .products import BY_PRODUCTS, by_products_if_good
from .round_off import despite_round_off
from .signed import is_signed, signed
from .small import in_floats


def _small(A: Problem) -> bool:
    return eliminates(A) and A.is_small


def _not_small(A: Problem) -> bool:
    return eliminates(A) and not A.is_small


def _large(A: Problem) -> bool:
    """A large plain array, for which a product costs far less than an elimination."""
    return eliminates(A) and A.rates.full and A.exact_products and not _small(A)


def _fills(A: Problem) -> bool:
    return eliminates(A) and A.rates.fills


def _narrow(A: Problem) -> bool:
    """An elimination costs about as much as a solve, and hardly more than finding the classes.

    A sparse pattern is tried whole as well, because joining its classes takes two or three more.
    """
    return eliminates(A) and (A.rates.sparse or not A.rates.reuses_factors)


def _wide(A: Problem) -> bool:
    """An elimination costs far more than finding the classes."""
    return eliminates(A) and not (_small(A) or _narrow(A))


IF_IT_FILLS = Stage(by_products_if_good, _fills, always=True)
SIGNED = Stage(
    signed,
    lambda A: not A.nonnegative and (A.complex or A.n <= A.rates.dense_limit),
    is_signed,
    costly=True,
    in_line=True,
)
IN_FLOATS = (
    Stage(in_floats, _small, always=True, in_numpy=True),
    Stage(power_steps, _large, always=True),
    IF_IT_FILLS,
    Stage(unless(is_reducible, noda), _wide),
    Stage(unless(has_dead_end, noda), _narrow, always=True),
    BY_A_SOLVE._replace(fits=lambda A: BY_A_SOLVE.fits(A) and not A.is_small),
    Stage(
        unless(is_reducible, rescaled),
        lambda A: eliminates(A) and A.rates.large_and_sparse,
        is_pending_whole,
    ),
    LEFT_IN_FLOATS._replace(fits=_not_small),
)
BY_CLASSES = (
    by_classes(
        (Stage(noda, always=True), BY_A_SOLVE),
        from_one_class,
        lambda A: A.rates.sparse and not A.rates.fills,
    ),
    by_classes(IN_FLOATS, by_infinitesimal, _not_small),
)
RESCUE = (
    despite_round_off(*BY_PRODUCTS),
    despite_round_off(Stage(bisection, eliminates, in_line=True), LEFT_IN_WIDE),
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
        return *IN_FLOATS, *BY_CLASSES, *(RESCUE if self.rescue else NO_RESCUE)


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
