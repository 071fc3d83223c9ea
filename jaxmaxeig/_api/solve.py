"""`max_eig` and `decay_rate`: check the input, have it solved, and warn of failures."""

import inspect
from dataclasses import replace
from typing import Any

import jax

from .._core import Eigenpair, Options
from .._derivatives.rule import Slopes
from .._forms.convert import real_entries, shows_real_entries, wrapped
from .._forms.generator import Generator
from .._forms.matrix import Matrix
from .._forms.operator import Operator
from .._input.arguments import as_mask, as_start, as_tolerance
from .._input.checks import as_count, as_numbers, check_allocation
from .._input.conventions import by_columns, check_printing
from .._input.row_sums import RowSums
from .._jax.devices import beside_its_arguments
from .._jax.host import is_on_host, untraced, value_of
from .._perron.auto import Auto
from .._perron.route import Method
from .._programs.answer import answer
from .._programs.on_host import by_numpy
from .._programs.question import Inputs, Question
from .reporting import labelled, warn_of_failures
from .row_sums import as_stored, despite_row_sums, time_of


@beside_its_arguments
def max_eig(
    A: Any,
    *,
    method: Method | None = None,
    rtol: Any = None,
    atol: Any = None,
    max_steps: int | None = None,
    v0: Any = None,
    z0: Any = None,
    mask: Any = None,
    left: bool = False,
    history: bool = False,
) -> Eigenpair:
    """The eigenvalue of largest real part, with its nonnegative eigenvector and a bracket.

    This is the growth rate of a population matrix, or the spectral radius of any nonnegative
    matrix. It works under `jit`, `vmap` and `grad`, and leading axes of `A` are a batch. A wrong
    shape or type raises at once. A fault in the values, such as a NaN, sets that member's `status`
    and, outside `jit`, warns. If fewer than six digits of the vector are certain, the value stays
    `ok`, but the vectors and all derivatives are NaN.

    Args:
        A: A matrix of shape (..., n, n): an array, a DataFrame, a sparse matrix, a networkx graph,
            or one of the package's forms. The labels of pandas and xarray are matched with its
            rows, also in `v0` and `mask`.
        method: `Auto()` by default. `ShiftedInverse`, `Rayleigh` and the others follow the paper
            step by step.
        rtol: A float, or one for each member. Stop once the bracket is at most `atol + rtol *
            |value|` wide. By default the result is as accurate as the dtype allows.
        atol: Likewise.
        max_steps: The most iterations: a Python integer, 500 by default (10000 for `Power`).
        v0: A start of shape (..., n), such as the eigenvector of a similar matrix.
        z0: The first shift of the paper's methods: a number, or one for each member.
        mask: Booleans of shape (..., n), which may be traced. Only the rows and columns where it is
            true are used, and the vector is 0 elsewhere.
        left: A bool: also compute `left_vector`.
        history: A bool: also record every iterate, as a `History`.

    Returns:
        An `Eigenpair`. Its `value`, `lower` and `upper` have the shape (...), and its vectors (...,
        n).

    See Also:
        `decay_rate`, for a Markov chain; `leading_eig`, for the next eigenvalues; `sensitivity`,
        for the derivative by each entry; `nonlinear_eig`, for a map that is not linear.

    Examples:
        >>> round(float(max_eig([[1, 2], [3, 2]]).value), 12)
        4.0
    """
    given = Options(rtol, atol, v0, z0, max_steps, left, history)
    return _reported(wrapped(A), method, mask, given)


@beside_its_arguments
def decay_rate(
    Q: Any,
    *,
    method: Method | None = None,
    rtol: Any = None,
    atol: Any = None,
    max_steps: int | None = None,
    v0: Any = None,
    z0: Any = None,
    mask: Any = None,
    left: bool = False,
    history: bool = False,
) -> Eigenpair:
    """The rate at which a killed Markov chain dies out: the minimal eigenvalue of -Q.

    This is `max_eig` with the opposite sign, but it reads a matrix as `Generator.from_matrix` does.
    The bracket holds for the matrix as it is stored too, so that of a tiny rate is narrow only for
    a `Generator`. `z0`, the bracket and the history have the sign of the rate.

    Args:
        Q: A `Generator`, or any matrix that `max_eig` takes, of shape (..., n, n). Entry (i, j) is
            the rate from state i to state j.
        method: `Auto()` by default. `ShiftedInverse`, `Rayleigh` and the others follow the paper
            step by step.
        rtol: A float, or one for each member. Stop once the bracket is at most `atol + rtol *
            |value|` wide. By default the result is as accurate as the dtype allows.
        atol: Likewise.
        max_steps: The most iterations: a Python integer, 500 by default (10000 for `Power`).
        v0: A start of shape (..., n), such as the eigenvector of a similar matrix.
        z0: The first shift of the paper's methods: a number, or one for each member.
        mask: Booleans of shape (..., n), which may be traced. A jump to a state where it is false
            counts as killing.
        left: A bool: also compute `left_vector`.
        history: A bool: also record every iterate, as a `History`.

    Returns:
        An `Eigenpair`. Its `value` is the rate, of shape (...). Its `vector`, of shape (..., n), is
        proportional to the chance of surviving for long from each state.

    See Also:
        `quasi_stationary`, for where the survivors are; `absorption_time`, for the mean lifetime.

    Examples:
        >>> round(float(decay_rate([[-2, 1], [1, -2]]).value), 12)
        1.0
    """
    given = Options(rtol, atol, v0, z0, max_steps, left, history, decay=True)
    matrix = wrapped(Q)
    if isinstance(matrix, Generator) or not shows_real_entries(matrix):
        return _reported(matrix, method, mask, given)
    result = _rate_of_array(real_entries(matrix, "Q"), method, mask, given)
    warn_of_failures(result.status, result.vector, result.left_vector)
    return result


def _rate_of_array(Q: Matrix, method: Method | None, mask: Any, given: Options) -> Eigenpair:
    """That of the chain which it stands for."""
    chain, found = Generator._read(Q, RowSums.of_rates)
    killing = value_of(found.killing) if is_on_host(untraced(found)) else None
    if killing is not None:
        check_printing(chain, 0, killing)
    if killing is not None and (killing < 0).any(-1).all():
        # With births it is no chain, and its diagonal has more digits than its row sums.
        result = _solved(Q, method, mask, given)
        lower, upper = map(value_of, (result.lower, result.upper))
        if lower is not None and upper is not None and ((lower < 0) & (upper > 0)).any():
            by_columns(Q, 0)
        return result
    return as_stored(_solved(chain, method, mask, given), found)


def quietly(
    matrix: Matrix, *, method: Method | None = None, mask: Any = None, **keywords: Any
) -> Eigenpair:
    """`max_eig`, for a caller that warns of failures itself."""
    return _solved(matrix, method, mask, _as_options(keywords))


def with_left(
    matrix: Matrix, u0: Any, *, method: Method | None = None, mask: Any = None, **keywords: Any
) -> Eigenpair:
    """For its left vector alone, which may have digits where the value has none."""
    options = replace(_as_options(keywords), left=True, u0=u0)
    return answer(*_posed(matrix, method, mask, options))


def slopes_by_numpy(
    matrix: Matrix, *, method: Method | None = None, mask: Any = None, **keywords: Any
) -> tuple[Eigenpair, Any] | None:
    """The pair, and the root's `Slopes`, if that needs no compilation."""
    if isinstance(matrix, Generator) and matrix._unclear is not None:
        return None
    question, given = _posed(matrix, method, mask, _as_options(keywords))
    return by_numpy(question._replace(point=Slopes.of), True, given.ranks, given)


def _as_options(keywords: dict[str, Any]) -> Options:
    if unknown := keywords.keys() - inspect.signature(max_eig).parameters.keys():
        raise TypeError(f"got an unexpected keyword argument {unknown.pop()!r}")
    keywords.setdefault("max_steps", None)
    return Options(**keywords)


def _reported(matrix: Matrix, method: Method | None, mask: Any, given: Options) -> Eigenpair:
    result = _solved(matrix, method, mask, given)
    warn_of_failures(result.status, result.vector, result.left_vector)
    return result


def _posed(matrix: Matrix, method: Method | None, mask: Any, given: Any) -> tuple[Question, Inputs]:
    """`given` is `Options` as the caller wrote them."""
    method = Auto() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be an object such as Auto() or ShiftedInverse(), got {method!r}"
        )
    steps = method._max_steps if given.max_steps is None else given.max_steps
    mask, labels = as_mask(mask, matrix.n, matrix._labels)
    options = Options(
        rtol=as_tolerance(given.rtol, "rtol"),
        atol=as_tolerance(given.atol, "atol"),
        v0=as_start(given.v0, matrix.n, labels),
        z0=None if given.z0 is None else as_numbers(given.z0, "z0"),
        max_steps=as_count(steps, "max_steps", 0),
        left=bool(given.left),
        history=bool(given.history),
        decay=given.decay,
        u0=given.u0,
    )
    if options.history:
        check_allocation("the history", (*matrix.shape[:-2], 4, steps + 1), matrix.dtype)
    if any(getattr(x.dtype, "kind", "") == "c" for x in jax.tree.leaves(matrix)):
        check_allocation(
            "a complex matrix, which is solved densely,", (matrix.n,) * 2, matrix.dtype
        )
    form = (
        matrix._as_leaves((mask, options)) if isinstance(matrix, Operator) else matrix._as_leaves()
    )
    return Question(method._route()), Inputs(form, mask, options)


def _solved(matrix: Matrix, method: Method | None, mask: Any, options: Options) -> Eigenpair:
    question, given = _posed(matrix, method, mask, options)
    result = answer(question, given)
    if isinstance(matrix, Generator) and matrix._unclear is not None:
        result = despite_row_sums(result, matrix, given.mask, time_of(result.value))
    return labelled(result, matrix)
