"""What the paper's methods share: the iterate, the shifted solve, and the final check."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .._auto.certificate import Descent, certify
from .._forms.base import Balance
from .._iteration import Solution, if_any, iterate
from .._options import Options
from .._problem import Problem
from .._result import History
from .._status import Status
from .._tree import pytree
from .._wide import Wide, where
from .auto import Auto, settle
from .base import Method


@pytree
class Iterate:
    """The paper's v is frame * x. The frame follows v while v has one sign, and x is then 1.

    The ratios (A frame) / frame are descent.top - slack. `quotient` is the Rayleigh quotient of
    v in L^2(mu), z is the next shift, and k counts the steps.
    """

    frame: Wide
    x: Array
    mu: Wide | None
    slack: Array
    descent: Descent
    quotient: Array
    z: Array
    k: Array
    calm: Array
    done: Array

    @staticmethod
    def of(problem: Problem, v: Wide | Array, flat: bool, mu: Wide | None = None) -> Iterate:
        """The start v, with the shift max(Av / v). `flat` says that v is all ones."""
        real = problem.own.real
        zero = jnp.zeros_like(real[0])
        frame, x = (v, jnp.ones_like(real)) if isinstance(v, Wide) else (Wide.of(real * 0 + 1), v)
        frame = problem.only(frame, 1)
        ratios = problem.row_sums if flat else _ratios(problem, frame, x)
        descent = Descent.start(problem, ratios.real, zero if flat else _slip(problem, ratios))
        count = zero.astype(jnp.int32)
        slack = descent.top - ratios.real
        start = Iterate(
            frame, x, mu, slack, descent, ratios[0], descent.top, count, count, zero > 0
        )
        return replace(start, quotient=start.mean(problem, x, ratios * x))

    def mean(self, problem: Problem, x: Array, image: Array) -> Array:
        """(x, image) / (x, x) in L^2(mu), for vectors given in the frame."""
        measure = self.frame * self.frame * (1 if self.mu is None else self.mu)
        weight = problem.relative(measure) * x.conj()
        return problem.sum(weight * image) / problem.sum(weight * x)

    @property
    def estimate(self) -> Array:
        return self.quotient if jnp.iscomplexobj(self.quotient) else self.z

    @property
    def report(self) -> History:
        top, spread = self.descent.top, self.descent.spread
        if jnp.iscomplexobj(self.quotient):
            infinite = jnp.full_like(top, jnp.inf)
            return History(self.estimate, self.z, -infinite, infinite)
        return History(self.estimate, self.z, top - spread, top)


def _ratios(problem: Problem, frame: Wide, x: Array) -> Array:
    return problem.rates.scaled(frame).matvec(x) / x + problem.diagonal


def _slip(problem: Problem, ratios: Array) -> Array:
    return 2 * problem.row_rounding * problem.max(abs(ratios) + 2 * abs(problem.diagonal))


def follow(problem: Problem, old: Iterate, w: Array) -> Iterate:
    """The iterate frame * w, with its ratios measured on the matrix."""
    w = problem.only(w / problem.max(abs(w)), 1)
    if problem.complex:
        return replace(old, x=w)
    definite = problem.all(w > 0) | problem.all(w < 0)
    frame = (old.frame * abs(w)).normalized()
    ratios = _ratios(problem, frame, jnp.ones_like(w))
    descent = Descent.start(problem, ratios, _slip(problem, ratios))
    moved = replace(
        old, frame=frame, x=jnp.ones_like(w), slack=descent.top - ratios, descent=descent
    )
    return where(definite, moved, replace(old, x=w))


def inverse_step(problem: Problem, old: Iterate) -> Iterate:
    """Step 2 of Algorithm 1: solve (zI - A) w = v, and take w as the next iterate."""
    rates, x, top = problem.rates.scaled(old.frame), old.x, old.descent.top

    def pivoted(w: Array) -> Array:
        solve = type(rates).solve_pivoted
        for _ in old.z.shape:
            solve = jax.vmap(solve, -1, -1)
        return where(safe, w, solve(rates, problem.only(old.z - problem.diagonal, 1), x))

    if problem.complex:
        safe = jnp.zeros_like(old.done)
        w = pivoted(x)
    else:
        safe = (old.z >= top) & ~problem.signed
        balance = Balance.of_slack(problem.only(old.z - top + old.slack, 1))
        w = if_any(~safe, pivoted, rates.solve(balance, x[:, None])[0][:, 0])

    # Aw = zw - v, so the new ratios and quotient need no product with A.
    size = problem.max(abs(w))
    quotient = old.z - old.mean(problem, w / size, x / size)
    gain = x / w
    new = follow(problem, old, w)
    if problem.generator and not problem.complex:
        least = problem.min(gain)
        descent = replace(old.descent, top=old.z).after(least, problem.max(gain))
        tracked = replace(new, slack=gain - least, descent=descent)
        new = where(safe & (least > 0), tracked, new)
    # A shift that is the eigenvalue to the last bit leaves nothing more to do.
    return where(size < jnp.inf, replace(new, quotient=quotient), replace(old, done=~old.done))


class PaperMethod(Method):
    """A method that yields the paper's iterates. Subclasses say how it starts and shifts."""

    # Whether to stop once the estimate stands still, as step 3 of Algorithm 1 allows.
    _stops_when_calm: ClassVar[bool] = True

    def _check(self, problem: Problem) -> None:
        if not problem.rates.factorises:
            raise TypeError(
                f"{type(self).__name__} needs a shifted solve, which this form lacks; "
                "use Auto() or Power()"
            )

    def _start(self, problem: Problem, solution: Solution, options: Options) -> Iterate:
        """Step 1 of Algorithms 1 and 4: all ones, and the largest row sum or else 0."""
        flat = options.v0 is None
        start = Iterate.of(problem, solution.vector, flat)
        xi = getattr(self, "xi", None)
        if xi is not None:
            least = start.descent.top - start.descent.spread
            return replace(start, z=xi * least + (1 - xi) * start.quotient.real)
        return replace(start, z=jnp.maximum(start.z, 0)) if options.decay and flat else start

    def _step(self, problem: Problem, old: Iterate) -> Iterate:
        return inverse_step(problem, old)

    def _shift(self, problem: Problem, new: Iterate) -> Array:
        raise NotImplementedError

    def _solve(self, problem: Problem, solution: Solution, options: Options) -> Solution:
        diagonal = problem.max(abs(problem.diagonal))

        def closed(it: Iterate) -> Array:
            """Whether the bracket is as narrow as was asked, or as rounding allows."""
            if problem.complex:
                return jnp.zeros_like(it.done)
            top, spread = it.descent.top, it.descent.spread
            tracked = problem.generator & (it.descent.slip == 0)
            floor = 4 * problem.noise * (abs(top) + jnp.where(tracked, 0, diagonal))
            return (spread <= floor) | options.satisfied(top - spread, top)

        def step(old: Iterate) -> Iterate:
            new = replace(self._step(problem, old), k=old.k + 1)
            new = replace(new, z=jnp.where(new.done, old.z, self._shift(problem, new)))
            tracked = problem.generator & (new.descent.slip == 0)
            noise = 4 * problem.noise * (abs(new.estimate) + jnp.where(tracked, 0, diagonal))
            calm = jnp.where(abs(new.estimate - old.estimate) > noise, 0, old.calm + 1)
            settled = (calm >= 2) & (self._stops_when_calm or problem.complex)
            return replace(new, calm=calm, done=new.done | closed(new) | settled)

        start = self._start(problem, solution, options)
        if options.z0 is not None:
            start = replace(start, z=options.z0)
        usable = jnp.isfinite(start.z) & problem.all(start.frame > 0)
        solution = solution.update(solution.pending & ~usable, status=Status.BAD_START)
        end, solution = iterate(step, replace(start, done=closed(start)), solution, options)
        if not problem.complex:
            plain = not problem.generator
            flow = problem.rates.scaled(end.frame).row_sums() if plain else None
            descent = replace(end.descent, diagonal=0 * diagonal)
            descent = replace(descent, slip=0 * diagonal) if plain else descent
            # Only a sharp bracket vouches for a plain matrix; a blunt one goes on to the check.
            sharp = (descent.spread <= 256 * problem.noise * abs(descent.top)) | options.satisfied(
                descent.top - descent.spread, descent.top
            )
            certified = certify(
                problem, solution, options, end.frame, flow, descent, closed(end) & sharp
            )
            solution = where(problem.signed, solution, certified)
        estimate = jnp.where(closed(end), end.descent.top, end.estimate)
        return _verify(problem, solution, options, estimate, end.done, diagonal)


def _verify(
    problem: Problem,
    solution: Solution,
    options: Options,
    estimate: Array,
    stopped: Array,
    diagonal: Array,
) -> Solution:
    """Where the iterate does not bracket itself, find the root from it and compare.

    This takes no part in `steps` or `history`. A member that ran out of steps gets no more,
    only the bracket of its last iterate.
    """
    budget = replace(options, max_steps=Auto._max_steps)
    steps = jnp.where(stopped | problem.signed, 0, budget.max_steps).astype(solution.steps.dtype)
    checked = settle(problem, replace(solution, steps=steps, history=None), budget, None)
    checked = replace(checked, steps=solution.steps, history=solution.history)
    tolerance = problem.eps**0.5 * abs(checked.value) + 256 * problem.noise * diagonal
    near = abs(estimate - checked.value) <= tolerance + checked.upper - checked.lower
    near |= options.satisfied(*jnp.sort(jnp.stack([estimate.real, checked.value.real]), 0))
    status = jnp.select(
        [~stopped, near, estimate.real < checked.lower],
        [Status.MAX_STEPS, Status.OK, Status.NOT_MAXIMAL],
        Status.STALLED,
    )
    return checked.update(solution.pending & checked.ok, status=status)
