"""What `leading_eig` returns."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from .._core import Result, display
from .._jax import pytree, static

if TYPE_CHECKING:
    import pandas


@pytree
class Spectrum(Result):
    """The k leading eigenvalues with their vectors; a pytree. Batch axes lead in every field.

    Attributes:
        values: The eigenvalues, complex, of shape (k,). They are NaN unless `ok`. Of a conjugate
            pair, the one with the positive imaginary part comes first.
        vectors: The right eigenvectors as complex columns, of shape (n, k). Each has the Euclidean
            length 1, and its largest entry is positive. A column is NaN, even if `ok`, where
            fewer than six of its digits are certain.
        left_vectors: The left eigenvectors, likewise, if `left=True`. They are not conjugated:
            `A.T @ left_vectors` is `left_vectors * values`.
        errors: An estimate of each eigenvalue's absolute error, of shape (k,).
        status: Why it stopped: a `Status`.
        labels: The states' labels, if the input had any.
    """

    values: Array
    vectors: Array
    left_vectors: Array | None
    errors: Array
    status: Array
    labels: tuple[Hashable, ...] | None = static(default=None)

    _by_state = "vectors", "left_vectors"
    _differentiable = "values", *_by_state

    def to_pandas(self) -> pandas.DataFrame:
        """One spectrum's vectors, a row for each state under its label.

        The columns are "vector 0", "vector 1" and so on, and then those of "left_vector". `attrs`
        has the values and their errors.
        """
        import pandas

        if self.status.ndim:
            raise ValueError(
                f"to_pandas() takes one spectrum, not a batch of shape {self.status.shape}"
            )
        sides = {"vector": self.vectors, "left_vector": self.left_vectors}
        given = ((name, np.asarray(x)) for name, x in sides.items() if x is not None)
        columns = {f"{name} {j}": column for name, x in given for j, column in enumerate(x.T)}
        frame = pandas.DataFrame(columns, self.labels and pandas.Index(self.labels))
        frame.attrs = {"values": self.values.tolist(), "errors": self.errors.tolist()}
        return frame

    def _rows(self) -> list[tuple[str, str]]:
        n, k = self.vectors.shape[-2:]
        if self.status.ndim:
            batch = f"shape {self.status.shape}, {k} eigenvalues of {n} states"
            return [("batch", batch), display.status_row(self)]
        pairs = zip(self.values.tolist(), self.errors.tolist(), strict=True)
        rows = [(f"value {j}", _text(*pair)) for j, pair in enumerate(pairs)]
        return [*rows, ("vectors", f"{n} states"), display.status_row(self)]

    __repr__ = display.as_text
    _repr_html_ = display.as_html


def _text(value: complex, error: float) -> str:
    digits = display.supported_digits(value, 0, error)
    return f"{value if value.imag else value.real:.{digits}g} (error {error:.0e})"
