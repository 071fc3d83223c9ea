"""What runs an algorithm: it takes the steps, stops them, and has the result checked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core import PENDING, History, Options, Solution, Status, iterate
from .._jax import pytree
from .._numerics.arrays import where
from .._perron.left import LEFT_IN_FLOATS
from .._perron.route import Method, Route, Stage
from .._perron.signed import is_signed
from .._problem import Problem
from .check import CHECK, certified
from .matrix import PaperMatrix
from .vector import Vector


class Iterate(NamedTuple):
    """The paper's v and z. The estimate of the eigenvalue is y if there is one, and else z."""

    v: Vector
    z: Array
    y: Array | None = None

    @property
    def estimate(self) -> Array:
        return self.z if self.y is None else self.y


# The start, and the function from n, v^(n-1) and z^(n-1) to the n-th iterate.
Algorithm = tuple[Iterate, Callable[[Array, Vector, Array], Iterate]]


@pytree
class _State:
    """After step n. The estimate has been `unchanged`, to rounding, for so many steps."""

    iterate: Iterate
    n: Array
    unchanged: Array
    done: Array

    @property
    def report(self) -> History:
        it = self.iterate
        unknown = jnp.full_like(self.iterate.z, jnp.inf)
        if it.v.ratios is None:
            return History(it.estimate, it.z, -unknown, unknown)
        return History(it.estimate, it.z, it.v.ratios.bounds.lower, it.v.ratios.bounds.upper)


class PaperMethod(Method):
    """A method that yields the paper's iterates."""

    _takes_complex: ClassVar[bool] = False
    _needs_solves: ClassVar[bool] = True

    @property
    def _has_safe_shifts(self) -> bool:
        return False

    def _algorithm(self, A: PaperMatrix) -> Algorithm:
        raise NotImplementedError

    def _check(self, problem: Problem) -> None:
        """Raise if the method does not fit this form or dtype."""
        name = type(self).__name__
        if self._needs_solves and not problem.rates.factorises:
            raise TypeError(
                f"{name} needs a shifted solve, which this form lacks; use Auto() or Power()"
            )
        if problem.complex and not self._takes_complex:
            raise TypeError(
                f"{name} is not defined for complex matrices; use ShiftedInverse() or Auto()"
            )

    def _route(self) -> Route:
        return Stage(_Iteration(self), always=True), LEFT_IN_FLOATS, *CHECK

    def _iterate(self, problem: Problem, solution: Solution, options: Options) -> Solution:
        self._check(problem)
        solution = solution.update(is_signed(problem, solution), status=PENDING)
        v0 = None if options.v0 is None else solution.vector
        # Beyond that size, negative entries are refused unless they are round-off.
        signed = problem.complex or (
            not problem.nonnegative and problem.n <= problem.rates.dense_limit
        )
        safe = self._has_safe_shifts and options.z0 is None and not signed
        first, step = self._algorithm(PaperMatrix(problem, v0, options.decay and v0 is None, safe))
        first = first if options.z0 is None else first._replace(z=options.z0)
        diagonal = problem.max(abs(problem.diagonal))

        def tolerance(v: Vector, size: Array) -> Array:
            """Ratios that never met the diagonal do not have its rounding."""
            met = True if v.ratios is None else v.ratios.bounds.error > 0
            return 4 * problem.rounding.attainable * (abs(size) + jnp.where(met, diagonal, 0))

        def closed(v: Vector) -> Array:
            """Step 3: whether the bracket is as narrow as was asked, or as rounding allows."""
            if v.ratios is None:
                return jnp.zeros_like(solution.pending)
            bounds = v.ratios.bounds
            asked = options.satisfied(bounds.lower, bounds.upper)
            return asked | (bounds.width <= tolerance(v, bounds.upper))

        def advance(old: _State) -> _State:
            last = old.iterate
            new = step(old.n + 1, last.v, last.z)
            # A shift that is the eigenvalue to the last bit leaves nothing more to do.
            singular = ~problem.all(jnp.isfinite(new.v.x))
            new = where(singular, last, new)
            moved = abs(new.estimate - last.estimate) > tolerance(new.v, new.estimate)
            unchanged = jnp.where(moved, 0, old.unchanged + 1)
            # Powers creep, so for them a standstill counts only where there is no bracket.
            still = (unchanged >= 2) & (self._needs_solves or new.v.ratios is None)
            return _State(new, old.n + 1, unchanged, singular | closed(new.v) | still)

        usable = jnp.isfinite(first.z) & problem.all(first.v.h > 0)
        solution = solution.update(solution.pending & ~usable, status=Status.BAD_START)
        zero = jnp.zeros_like(solution.steps)
        start = _State(first, zero, zero, closed(first.v))
        end, solution = iterate(advance, start, solution, options)
        v = end.iterate.v
        estimate = jnp.where(closed(v), end.report.upper, end.iterate.estimate)
        return certified(problem, solution, options, v, estimate, end.done)


@dataclass(frozen=True)
class _Iteration:
    """Unlike a bound method, this is equal for equal methods."""

    method: PaperMethod

    def __call__(self, problem: Problem, solution: Solution, options: Options) -> Solution:
        return self.method._iterate(problem, solution, options)
