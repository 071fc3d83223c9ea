"""What a solve returns."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, ClassVar, Self

import jax
import numpy as np
from jax import Array

from .._jax import pytree, static
from . import display
from .status import SolveError, describe_failures, is_ok

if TYPE_CHECKING:
    import pandas


@pytree
class History:
    """Every iterate, along the last axis: index 0 is the start, and NaN follows the last step.

    Attributes:
        estimate: The paper's z, or y for complex input.
        shift: The shift that the next step uses.
        lower: The lower bound of that iterate, without the allowance for rounding.
        upper: Its upper bound, likewise.
    """

    estimate: Array
    shift: Array
    lower: Array
    upper: Array


class Result:
    """What the answer to any question has: a status for each member."""

    status: Array
    # The fields whose first axis after the batch is the states, and those with derivatives.
    _by_state: ClassVar[tuple[str, ...]] = ()
    _differentiable: ClassVar[tuple[str, ...]] = ()

    @property
    def ok(self) -> Array:
        """Whether the status is `OK`, so that the result can be used."""
        return is_ok(self.status)

    def check(self) -> Self:
        """Return the result, or raise `SolveError` with the failed members, cause and remedy."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "check() needs concrete values: call it outside jit and vmap, or use ok"
            )
        if failures := describe_failures(np.asarray(self.status)):
            raise SolveError(failures)
        return self


@pytree
class Eigenpair(Result):
    """An eigenvalue with its vector and its bracket; a pytree. Batch axes lead in every field.

    `spectral_gap` and `periodic_eig` return one too, and say what its fields then mean.

    Attributes:
        value: The eigenvalue. It is NaN unless `ok`.
        vector: The right eigenvector, of Euclidean length 1 and nonnegative for real input.
            With the status `MAX_STEPS` or `STALLED` it is the last iterate. It is NaN, even if
            `ok`, where rounding leaves fewer than six of its digits certain.
        log_vector: The logarithm of `vector`, accurate also where that underflows.
        left_vector: The left eigenvector, likewise, if `left=True`.
        lower: With `upper`, a bracket that holds the true eigenvalue (its real part, for complex
            input), rounding included; infinite where none is known.
        upper: See `lower`.
        steps: The number of iterations.
        status: Why it stopped: a `Status`.
        history: A `History`, if `history=True`.
        labels: The states' labels, if the input had any.
    """

    value: Array
    vector: Array
    log_vector: Array
    left_vector: Array | None
    lower: Array
    upper: Array
    steps: Array
    status: Array
    history: History | None
    labels: tuple[Hashable, ...] | None = static(default=None)

    _by_state = "vector", "log_vector", "left_vector"
    _differentiable = "value", "lower", "upper", *_by_state

    def to_pandas(self) -> pandas.DataFrame:
        """One pair's vectors, a row for each state under its label; the value is in `attrs`.

        For `periodic_eig` there is a row for each season and state.
        """
        import pandas

        if self.value.ndim:
            raise ValueError(f"to_pandas() takes one pair, not a batch of shape {self.value.shape}")
        names = ["vector", "log_vector"] + ["left_vector"] * (self.left_vector is not None)
        index = None if self.labels is None else pandas.Index(self.labels)
        if self.vector.ndim > 1:
            seasons, states = map(range, self.vector.shape)
            levels = [seasons, self.labels or states]
            index = pandas.MultiIndex.from_product(levels, names=["season", "state"])
        frame = pandas.DataFrame({name: np.ravel(getattr(self, name)) for name in names}, index)
        frame.attrs = {name: getattr(self, name).item() for name in ("value", "lower", "upper")}
        return frame

    _rows = display.of_eigenpair
    __repr__ = display.as_text
    _repr_html_ = display.as_html
