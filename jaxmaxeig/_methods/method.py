"""What every method is."""

from typing import ClassVar

from .._core import Options, Solution
from .._problem import Problem


class Method:
    _max_steps: ClassVar[int] = 500

    def _check(self, problem: Problem) -> None:
        """Raise if the method does not fit this form or dtype."""

    def _solve(self, problem: Problem, solution: Solution, options: Options) -> Solution:
        """Give every pending member its status."""
        raise NotImplementedError
