"""Mean lifetimes and first-passage times."""

from typing import Any

from jax import Array

from .._core import Options
from .._forms.convert import real_entries
from .._forms.generator import Generator
from .._input.arguments import as_mask
from .._programs.eigenpair import eigenpair
from .._programs.inputs import Inputs
from .._questions.absorption import ABSORPTION
from .reporting import warn_of_failures


def absorption_time(Q: Any, mask: Any = None) -> Array:
    """From each state, the mean time until the chain is killed or leaves the mask.

    The time is 0 outside the mask, and infinite where that may never happen. Each time keeps
    its digits, however large. A member of a batch that fails is NaN and, outside `jit`, warns.

    Args:
        Q: A `Generator`, or a matrix that `Generator.from_matrix` takes: entry (i, j) is the rate
            from state i to state j. To count the steps of a chain in discrete time, pass
            `Generator.from_probabilities(P)`, or P - I.
        mask: Booleans, which may be traced. For the time to reach some states, leave those out.

    Examples:
        >>> absorption_time([[-1, 1, 0], [3, -4, 1], [0, 3, -3]], mask=[True, True, False]).tolist()
        [5.0, 4.0, 0.0]
    """
    chain = Generator.from_matrix(real_entries(Q, "Q"))
    given = Inputs(chain._bare(), as_mask(mask, chain.n, chain._labels)[0], Options(max_steps=0))
    result = eigenpair(ABSORPTION, given)
    warn_of_failures(result.status)
    return result.vector
