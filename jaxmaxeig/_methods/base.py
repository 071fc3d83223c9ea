"""What every method is."""

from __future__ import annotations

from typing import ClassVar

from .._iteration import Solution
from .._options import Options
from .._problem import Problem


class Method:
    _max_steps: ClassVar[int] = 500

    def _check(self, problem: Problem) -> None:
        """Raise if the method does not fit this form or dtype."""

    def _solve(self, problem: Problem, solution: Solution, options: Options) -> Solution:
        """Give every pending member its status."""
        raise NotImplementedError
