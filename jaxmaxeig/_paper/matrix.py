"""The matrix to write the paper's formulas with. Its products and solves look after rounding."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._jax import if_any
from .._numerics import Wide
from .._numerics.arrays import full_like, where
from .._problem import Bounds, Factors, PivotRule, Problem
from .vector import Ratios, Vector, kth


@dataclass(frozen=True)
class PaperMatrix:
    """`v0` is the caller's start. `is_q_matrix` asks for the start of Algorithms 4 and 5.

    If it is `safe`, no shift lies below the Collatz-Wielandt bound, and no solve needs pivoting.
    """

    problem: Problem
    v0: Wide | None
    is_q_matrix: bool
    safe: bool

    @property
    def real(self) -> PaperMatrix:
        return replace(self, problem=jax.tree.map(jnp.real, self.problem))

    @property
    def ones(self) -> Vector:
        ones = self.problem.ones
        return Vector(Wide.of(ones.real), ones, self.problem.states)

    @property
    def diagonal(self) -> Vector:
        return self.ones.with_entries(self.ones.h, self.problem.diagonal)

    def e(self, k: int) -> Vector:
        """The k-th unit vector; -1 is the last."""
        unit = kth(self.problem.states, k).astype(self.problem.stored.dtype)
        return self.ones.with_entries(Wide.of(self.problem.masked(unit, 1)))

    def start(self, w: Vector | None = None) -> Vector:
        """The first iterate: the caller's v0, or else w, or else all ones."""
        if self.v0 is not None:
            w = self.ones.with_entries(abs(self.v0), jnp.sign(self.v0.m))
        if w is not None:
            return self._iterate(w)
        return self._iterate(self.ones, self._ratios(self.problem.row_sums.real, 0), True)

    def __matmul__(self, v: Vector) -> Vector:
        return v.with_entries(v.h, self._image(v.h, v.x) if v.image is None else v.image)

    def multiply(self, c: Array, v: Vector) -> Vector:
        """The iterate (A + cI) v, up to a scalar."""
        return self._next(v, v.image + c * v.x)

    def solve(self, z: Array, v: Vector) -> Vector:
        """The iterate w with (zI - A) w = v, up to a scalar. It is NaN if z is an eigenvalue."""
        problem = self.problem
        rates = self.problem.rates.scaled(v.h)

        def with_pivoting() -> Array:
            solve = type(rates).solve_pivoted
            for _ in z.shape:
                solve = jax.vmap(solve, -1, -1)
            return solve(rates, problem.masked(z - problem.diagonal, 1), v.x)

        if v.ratios is None:
            return self._next(v, with_pivoting())
        # Above the Collatz-Wielandt bound, to rounding, elimination needs no subtraction.
        bounds = v.ratios.bounds
        margin = bounds.error + problem.rounding.eps * abs(z)
        safe = (z + margin >= bounds.upper) & ~problem.signed
        shift = jnp.maximum(z, bounds.upper)
        slack = problem.masked(shift - bounds.upper + v.ratios.slack, 1)
        w = rates.factor(PivotRule.of_slack(slack)).solve(v.x)
        if not self.safe:
            w = if_any(~safe, lambda w: where(safe, w, with_pivoting()), w)
        # Aw = zw - v, so the new ratios need no product with A.
        least, most = problem.min(v.x / w), problem.max(v.x / w)
        ratios = Ratios(replace(bounds, upper=shift).after(least, most), v.x / w - least)
        if self.safe and not problem.exact_products:
            return self._after_a_solve(v, w, ratios)
        return self._next(v, w, ratios, safe & (least > 0))

    def _after_a_solve(self, old: Vector, w: Array, ratios: Ratios) -> Vector:
        """The iterate old.h * w of a generator, which needs no product."""
        problem = self.problem
        w = problem.masked(w / problem.max(abs(w)), 1)
        h = problem.masked((old.h * abs(w)).normalized(), 1)
        image = ratios.bounds.upper - ratios.slack
        return Vector(h, w / abs(w), old.states, image, ratios)

    def green(self) -> tuple[Array, Green]:
        """The largest row sum m, and (mI - A)^-1. An infinitesimal admits constant row sums."""
        problem = self.problem
        m = problem.max(problem.row_sums)
        killing = problem.masked(Wide.of(m - problem.row_sums) + Wide.infinitesimal(m.dtype), 1)
        return m, Green(problem.rates.apply(Wide.of).factor(PivotRule.of_slack(killing)))

    def _image(self, h: Wide, x: Array) -> Array:
        return self.problem.rates.scaled(h).matvec(x) + self.problem.diagonal * x

    def _ratios(self, ratios: Array, error: Array | float) -> Ratios:
        bounds = Bounds.of(self.problem.min(ratios), self.problem.max(ratios), error)
        return Ratios(bounds, bounds.upper - ratios)

    def _iterate(self, v: Vector, by_solve: Ratios | None = None, valid: Any = False) -> Vector:
        """v with its image and, if v is positive, its ratios: by a product, or those `by_solve`."""
        problem = self.problem
        v = replace(v, h=self.problem.masked(v.h.normalized(), 1))
        image = self._image(v.h, v.x)
        if problem.complex:
            return replace(v, image=image)
        terms = problem.max(abs(image) + 2 * abs(problem.diagonal))
        ratios = self._ratios(image, 2 * problem.rounding.row * terms)
        if by_solve is not None:
            measured = (image, ratios)
            derived = (by_solve.bounds.upper - by_solve.slack, by_solve)
            image, ratios = problem.more_accurate(measured, where(valid, derived, measured))
        return replace(v, image=image, ratios=ratios)

    def _next(
        self, old: Vector, w: Array, by_solve: Ratios | None = None, valid: Any = False
    ) -> Vector:
        """The iterate old.h * w. If that changes sign, the old h and its ratios stay."""
        problem = self.problem
        w = problem.masked(w / problem.max(abs(w)), 1)
        one_sign = (problem.all(w.real > 0) | problem.all(w.real < 0)) & (not problem.complex)
        h, x = where(one_sign, (old.h * abs(w), full_like(w, 1)), (old.h, w))
        new = self._iterate(old.with_entries(h, x), by_solve, valid & one_sign)
        return replace(new, ratios=where(one_sign, new.ratios, old.ratios))


@dataclass(frozen=True)
class Green:
    """The inverse G of an M-matrix, as its factors: `G @ v` and `v @ G` are one solve each."""

    factors: Factors

    def __matmul__(self, v: Vector) -> Vector:
        return v.with_entries(self.factors.solve(v.entries))

    def __rmatmul__(self, v: Vector) -> Vector:
        return v.with_entries(self.factors.solve_transposed(v.entries))
