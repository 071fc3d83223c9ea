"""Why a solve stopped, and what to do about it."""

import enum
import inspect
import warnings
from typing import Any

import numpy as np
from jax import Array

from .._jax import xp


class Status(enum.IntEnum):
    """The values of a result's `status`. `message` gives the cause and the remedy."""

    OK = 0
    MAX_STEPS = 1
    STALLED = 2
    UNDERFLOW = 3
    OVERFLOW = 4
    # From here on there is no vector either.
    NOT_FINITE = 5
    NO_PERRON = 6
    NOT_MAXIMAL = 7
    EMPTY_MASK = 8
    BAD_START = 9
    NEEDS_RESCUE = 10
    NEGATIVE_RATE = 11
    NOT_M_MATRIX = 12
    ILL_CONDITIONED = 13
    INFINITE = 15
    UNRESOLVED = 16
    NOT_HOMOGENEOUS = 17
    NOT_MONOTONE = 18
    NO_POSITIVE_VECTOR = 19
    ROW_SUMS = 20
    BAD_PROBABILITIES = 21
    NOT_ERGODIC = 22
    UNDECIDED = 23

    @property
    def message(self) -> str:
        """The cause, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "the answer stands",
    Status.MAX_STEPS: "it did not converge in max_steps; raise max_steps or rtol, or use Auto()",
    Status.NOT_FINITE: (
        "the matrix, a reward or a value of f has a NaN or infinite entry; mend the input"
    ),
    Status.NO_PERRON: (
        "the matrix has negative or complex off-diagonal entries and could not be shown to be "
        "eventually positive, so it may have no Perron pair; check the signs, pass a dense "
        "array if it is a large structured one, or use a general eigensolver"
    ),
    Status.NOT_MAXIMAL: (
        "the method converged to an eigenvalue that is not the maximal one; "
        "use Auto(), ShiftedInverse() or more safe_steps"
    ),
    Status.STALLED: (
        "the bracket stopped closing before it was narrow; use Auto() in float64 on a form that "
        "can be eliminated, or accept the bracket with a larger rtol"
    ),
    Status.UNDERFLOW: "the eigenvalue is not zero but below the float range; scale the matrix up",
    Status.OVERFLOW: "the answer is above the float range; scale the matrix to other units",
    Status.EMPTY_MASK: "the mask leaves too few states; keep at least one for each eigenvalue",
    Status.BAD_START: (
        "the start is unusable: v0 and z0 must be finite, v0 nonzero, and positive for a "
        "nonlinear map. The efficient initials need an irreducible matrix with nonnegative "
        "off-diagonal entries; use Auto()"
    ),
    Status.NEEDS_RESCUE: "the quick stage alone could not certify it; use Auto() with its rescue",
    Status.NEGATIVE_RATE: (
        "F, K, As, a reward, or Q off its diagonal, has a negative entry that matters to the "
        "answer, or a period is not positive; check the signs. A graph's Laplacian L needs its "
        "minus sign: Q is -L"
    ),
    Status.NOT_M_MATRIX: (
        "V, or -Q, is not an M-matrix: it has a positive entry off the diagonal, or individuals "
        "multiply. Check the signs; for a matrix P of transition probabilities, V is I - P, and Q "
        "is P - I or Generator.from_probabilities(P)"
    ),
    Status.ILL_CONDITIONED: (
        "the answer is so sensitive to rounding that too few digits are certain; pass the rates "
        "as a Generator in float64, if they are not one already"
    ),
    Status.INFINITE: (
        "the next generation is infinite: some individuals never leave, and go on breeding or "
        "infecting. Give them a rate of death or recovery; if they have one that is lost in the "
        "rounding of V's diagonal, pass a Generator in its place. For a target, the other "
        "entries sustain the infection by themselves; target more of them"
    ),
    Status.UNRESOLVED: (
        "the eigenvalues are too crowded, or too sensitive to rounding, to be found and put in "
        "order; ask for fewer, or reduce the model to 1024 states"
    ),
    Status.NOT_HOMOGENEOUS: (
        "f(c v) is not c f(v); remove any constant term or cap, and take the root that makes f "
        "homogeneous of degree 1"
    ),
    Status.NOT_MONOTONE: (
        "f does not preserve order: raising an entry of v lowered an entry of f(v). Check the "
        "signs; if only a state's own entry does that, solve for f(v) + c v and subtract c"
    ),
    Status.NO_POSITIVE_VECTOR: (
        "no positive eigenvector was found: some entries fade away against the others, or "
        "further than f can compute. Leave out the states that cannot keep up, or rescale them; "
        "lower and upper still bound the growth rate"
    ),
    Status.ROW_SUMS: (
        "a row sums to too much, or so nearly to 0 or 1 that only rounding may be the cause, and "
        "the answer depends on that. Pass tol= to Generator.from_probabilities or from_matrix: a "
        "sum within tol is then exact, and any other is taken as it is"
    ),
    Status.BAD_PROBABILITIES: (
        "the probabilities are negative, or do not sum to 1. Divide them by their sum; in a Markov "
        "chain each row must sum to 1, and not each column"
    ),
    Status.NOT_ERGODIC: (
        "the chain of environments has several closed classes, so the growth depends on where it "
        "starts; pass the environments of one class"
    ),
    Status.UNDECIDED: (
        "the matrices have too many patterns of zeros to tell whether some run of years leaves "
        "nobody alive; give a stage a small chance to survive in every environment"
    ),
}

LOST_VECTOR = (
    "the value stands, but a vector is NaN, and so are the derivatives: parts of the graph nearly "
    "tie, and are so weakly joined that rounding would decide their weights. Solve each part with "
    "mask=. For a Markov chain, pass a Generator, of an array or a Sparse that does not fill in"
)

LOST_TIME = (
    "a timescale far below the lag is NaN, since rounding has decided its eigenvalue, which is "
    "nearly 0; the other times are right"
)
LOST_COLUMN = (
    "the eigenvalues stand, but a column of their vectors is NaN, and so are its derivatives: the "
    "eigenvalue is defective, or its vector too sensitive to rounding. timescales() needs none"
)

# Internal: no stage has answered yet.
PENDING = -1


def is_ok(status: Any) -> Any:
    return status == Status.OK.value


def first_of(*causes: tuple[Array, Array | Status], otherwise: Array | Status) -> Array:
    """For each member, the status beside the first condition that holds."""
    status = xp.asarray(otherwise, xp.int32)
    for holds, cause in reversed(causes):
        status = xp.where(holds, xp.asarray(cause, xp.int32), status)
    return status


class SolveError(RuntimeError):
    """Raised by a result's `check` when a member has failed."""


class SolveWarning(RuntimeWarning):
    """Issued outside `jit` when a solve has failed, or a vector has failed its check."""


class ConventionWarning(UserWarning):
    """Issued outside `jit` when the input is very likely not what you mean. It names a remedy."""


def describe_failures(status: np.ndarray) -> str:
    """Which members failed and why, a line for each cause; empty if none did."""
    if not np.count_nonzero(status):
        return ""
    if status.ndim == 0:
        cause = Status(int(status))
        return f"{cause.name}: {cause.message}"
    lines = [f"{np.count_nonzero(status)} of {status.size} members failed"]
    for cause in map(Status, np.unique(status[~is_ok(status)])):
        members = np.argwhere(status == cause)
        shown = [str(i[0] if len(i) == 1 else tuple(i)) for i in members[:5].tolist()]
        listed = ", ".join(shown + ["..."] * (len(members) > 5))
        lines.append(f"  {len(members)} {cause.name} (at {listed}): {cause.message}")
    return "\n".join(lines)


LIBRARIES = "jaxmaxeig", "jax", "numpy", "contextlib"


def warn(message: str, category: type[Warning]) -> None:
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in LIBRARIES:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
