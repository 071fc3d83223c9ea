"""What `periodic_reproduction_number` and `stochastic_growth` return."""

from jax import Array

from ..._core import Result, display
from ..._jax import pytree


@pytree
class Threshold(Result):
    """A reproduction number with its bracket; a pytree. Batch axes lead in every field.

    Attributes:
        value: The number. It is NaN unless `ok`, or infinite with the status `INFINITE`.
        lower: With `upper`, a bracket that holds the true number, rounding included.
        upper: See `lower`.
        steps: The number of values that were tried.
        status: Why it stopped: a `Status`.
    """

    value: Array
    lower: Array
    upper: Array
    steps: Array
    status: Array

    _differentiable = "value", "lower", "upper"

    _rows = display.of_bracket
    __repr__ = display.as_text
    _repr_html_ = display.as_html


@pytree
class Estimate(Result):
    """A number that was found by simulation; a pytree. Batch axes lead in every field.

    Attributes:
        value: The estimate. It is NaN unless `ok`.
        standard_error: About 95% of all estimates lie within two of these from the true number.
        status: Why it stopped: a `Status`.
    """

    value: Array
    standard_error: Array
    status: Array

    _differentiable = "value", "standard_error"

    def _rows(self) -> list[tuple[str, str]]:
        if self.status.ndim:
            return [*display.of_batch(self, ""), display.status_row(self)]
        value, error = self.value.item(), self.standard_error.item()
        digits = display.supported_digits(value, 0, error / 10)
        rows = [("value", f"{value:.{digits}g} (standard error {error:.2g})")]
        return [*rows, display.status_row(self)]

    __repr__ = display.as_text
    _repr_html_ = display.as_html
