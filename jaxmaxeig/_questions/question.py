"""All that a program needs to know of a question, and the question of the maximal pair."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._core import Options, Result
from .._derivatives.rule import models_of, triple_of
from .._methods.method import Route
from .._methods.pipeline import chunk_size, result_of, unsolved
from .._problem import Point


class Question(NamedTuple):
    """The `route` takes each member from the `start` to its status and solution, which `result`
    reports. `point` has what derivatives need of it, and `models` makes the result a function of
    the problem.

    NumPy takes the members `one_at_a_time`, or all together.

    Equal questions share their programs.
    """

    route: Route
    result: Callable[[Any, Any, Options], Result] = result_of
    point: Callable[[Any, Any], Point] = triple_of
    models: Callable[[Any, Any, Any], Result] = models_of
    start: Callable[[Any, Options], Any] = unsolved
    chunk_size: Callable[[Any], int] = chunk_size
    one_at_a_time: bool = False
