"""All that a program needs to know of a question, and the question of the maximal pair."""

from collections.abc import Callable
from typing import NamedTuple

from .._core import Eigenpair, Options, Solution
from .._derivatives.rule import models_of, triple_of
from .._methods.method import Route
from .._methods.pipeline import result_of
from .._problem import Eigentriple, Problem


class Question(NamedTuple):
    """The `route` gives each member its status and solution, which `result` reports. `triple` has
    what derivatives need of it, and `models` makes the result a function of the problem.

    Equal questions share their programs.
    """

    route: Route
    result: Callable[[Problem, Solution, Options], Eigenpair] = result_of
    triple: Callable[[Problem, Solution], Eigentriple] = triple_of
    models: Callable[[Problem, Eigentriple, Eigenpair], Eigenpair] = models_of
