"""Condition (1) of the paper: whether all high powers of a matrix are positive."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arithmetic.products import matmul
from .._core import PENDING, Options
from .._plumbing import control
from .._problem import Problem
from .auto.signed import limit_of_powers
from .pipeline import unsolved


def has_positive_powers(problem: Problem, array: Array, options: Options) -> Array:
    """For one member, whose entries are also given as a dense `array`."""
    kept = problem.states & problem.states[:, None]
    array = jnp.where(kept, array, 0)
    nonnegative = ((array.real >= 0) & (array.imag == 0)).all()
    start = replace(unsolved(problem, options), status=PENDING * ~nonnegative)
    shift = jnp.zeros((), array.real.dtype)
    limit, _ = limit_of_powers(problem, array, shift, start, options)
    return problem.finite & jnp.where(nonnegative, _is_primitive(array != 0, kept), limit.positive)


class _Power(NamedTuple):
    pattern: Array
    squarings_left: Array


def _is_primitive(pattern: Array, kept: Array) -> Array:
    """By Wielandt's bound, a power is positive by k = (n - 1)^2 + 1, or never."""

    def going(power: _Power) -> Array:
        return (power.pattern != kept).any() & (power.squarings_left > 0)

    def square(power: _Power) -> _Power:
        ones = power.pattern.astype(jnp.float32)
        return _Power(matmul(ones, ones) > 0, power.squarings_left - 1)

    start = _Power(pattern, jnp.array(((len(pattern) - 1) ** 2).bit_length()))
    return (control.while_loop(going, square, start).pattern == kept).all()
