"""For any v > 0, min f(v) / v <= λ <= max f(v) / v."""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from ..._core import Status
from ..._core.status import first_of
from ..._jax import control, pytree
from ..._numerics.tolerances import Tolerances
from .map import MapProblem

# Scaling v by any but the first changes every rounding in f.
SCALES = 1, 1.7, 0.61, 1.13


def centred(v: Array) -> Array:
    """With as much room above as below."""
    return v / (jnp.sqrt(v.max(0)) * jnp.sqrt(v.min(0)))


def spread(v: Array) -> Array:
    return jnp.log(v.max(0)) - jnp.log(v.min(0))


def averaged(problem: MapProblem, v: Array, count: Array) -> Array:
    """So many steps v <- sqrt(v f(v)). None widens the bracket, and they converge to a positive
    eigenvector whenever there is one. They stop short of where f cannot be computed."""

    def step(at: tuple[Array, Array]) -> tuple[Array, Array]:
        v, left = at
        w = centred(jnp.sqrt(v) * jnp.sqrt(problem.f(v)))
        finite = jnp.isfinite(w).all(0)
        return jnp.where(finite, w, v), jnp.where(finite, left - 1, 0)

    return control.while_each(lambda at: at[1] > 0, step, (centred(v), count))[0]


@pytree
class Iterate:
    """v, with the `ratios` f(v) / v and their range.

    `noise` is how far f(cv) is from c f(v), which shows the rounding in f and any underflow.
    The `allowance` is the relative error that the bounds leave room for.
    """

    v: Array
    ratios: Array
    least: Array
    most: Array
    noise: Array
    allowance: Array

    @classmethod
    def at(cls, problem: MapProblem, v: Array) -> Self:
        ratios, changes = at_scales(problem, v, SCALES)
        least = ratios.min(0)
        most = ratios.max(0)
        noise = changes.max((0, 1))
        # The error of a power, or of a sum of logarithms, grows with the logarithm.
        logs = spread(v) + abs(jnp.log(jnp.where(most > 0, most, 1)))
        allowance = problem.rounding.row + (16 + logs) * problem.rounding.eps + 4 * noise
        return cls(v, ratios, least, most, noise, allowance)

    @property
    def lower(self) -> Array:
        return self.least * (1 - self.allowance)

    @property
    def upper(self) -> Array:
        return self.most * (1 + self.allowance)

    @property
    def width(self) -> Array:
        return jnp.where(self.most == self.least, 0, jnp.log(self.most / self.least))

    @property
    def resolution(self) -> Array:
        """The width that is all rounding."""
        return 8 * jnp.finfo(self.v.dtype).eps + 2 * self.noise

    @property
    def fault(self) -> Array:
        """Why it has no bracket that an iteration can narrow, or `OK`."""
        return first_of(
            (~jnp.isfinite(self.ratios).all(0), Status.NOT_FINITE),
            (is_inhomogeneous(self.noise), Status.NOT_HOMOGENEOUS),
            (self.least < 0, Status.NOT_MONOTONE),
            ((self.least == 0) & (self.most > 0), Status.NO_POSITIVE_VECTOR),
            otherwise=Status.OK,
        )


def at_scales(problem: MapProblem, v: Array, scales: tuple[float, ...]) -> tuple[Array, Array]:
    """The ratios with v at the first scale, and their relative changes at each of the others."""
    ratios = lax.map(lambda c: problem.f(c * v) / (c * v), jnp.array(scales, v.dtype))
    first = ratios[0]
    others = ratios[1:]
    return first, jnp.where(others == first, 0, abs(others / first - 1))


def is_inhomogeneous(change: Array) -> Array:
    return ~(change <= Tolerances(change.dtype).eight_digits)
