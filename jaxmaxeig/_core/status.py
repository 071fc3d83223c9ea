"""Why a solve stopped, and what to do about it."""

import enum

import numpy as np


class Status(enum.IntEnum):
    """The values of `Eigenpair.status`. `message` gives the cause and the remedy."""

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

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "the answer stands",
    Status.MAX_STEPS: "it did not converge in max_steps; raise max_steps or rtol, or use Auto()",
    Status.NOT_FINITE: "the matrix has a NaN or infinite entry; mend the input",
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
    Status.OVERFLOW: "the eigenvalue is above the float range; scale the matrix down",
    Status.EMPTY_MASK: "the mask leaves no state; keep at least one",
    Status.BAD_START: (
        "the start is unusable: v0 and z0 must be finite, v0 nonzero, and the efficient initials "
        "need an irreducible matrix with nonnegative off-diagonal entries; use Auto()"
    ),
    Status.NEEDS_RESCUE: "the quick stage alone could not certify it; use Auto() with its rescue",
}

LOST_VECTOR = (
    "the value stands, but a vector is NaN: parts of the graph are so weakly joined that products "
    "cannot weigh them against each other. Elimination can: pass an array, or a Sparse with a "
    "concrete pattern that does not fill in; or solve each part with mask="
)

# Internal: no stage has answered yet.
PENDING = -1


class SolveError(RuntimeError):
    """Raised by `Eigenpair.check` when a member has failed."""


class SolveWarning(RuntimeWarning):
    """Issued outside a trace when a member has failed."""


class ConventionWarning(UserWarning):
    """Issued when concrete input is very likely not what the caller means. It names the remedy."""


def describe_failures(status: np.ndarray) -> str:
    """Which members failed and why, a line for each cause; empty if none did."""
    if not np.count_nonzero(status):
        return ""
    if status.ndim == 0:
        cause = Status(int(status))
        return f"{cause.name}: {cause.message}"
    lines = [f"{np.count_nonzero(status)} of {status.size} members failed"]
    for cause in map(Status, np.unique(status[status != 0])):
        members = np.argwhere(status == cause)
        shown = [str(i[0] if len(i) == 1 else tuple(i)) for i in members[:5].tolist()]
        listed = ", ".join(shown + ["..."] * (len(members) > 5))
        lines.append(f"  {len(members)} {cause.name} (at {listed}): {cause.message}")
    return "\n".join(lines)
