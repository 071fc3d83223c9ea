"""The derivatives of R0 and its vectors, from those of F / R0 - V."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core import Eigenpair, Solution, Status
from ..._derivatives import implicit
from ..._derivatives.rule import differentiable, fields_of
from ..._derivatives.tangents import jump, ones_where_failed
from ..._derivatives.ties import with_parts
from ..._jax.modes import broadcasting
from ..._numerics.arrays import full_like, where
from ..._problem import Eigentriple
from .pencil import Pencil


def triple_of(pencil: Pencil, solution: Solution) -> Eigentriple:
    triple = Eigentriple.of(pencil, solution.update(solution.value == 0, status=Status.UNDERFLOW))
    triple = with_parts(pencil.at_root(triple.value), triple)
    return replace(triple, all_mix=None) if pencil.rates.fills else triple


def models_of(pencil: Pencil, triple: Eigentriple, result: Eigenpair) -> Eigenpair:
    pencil = ones_where_failed(pencil, triple.valid).restricted()
    root = _root(pencil, triple) + _if_the_immortal_breed(pencil, triple)
    with_left = result.left_vector is not None
    _, x, y = differentiable(pencil.at_root(root), _with_root_zero(triple), with_left)
    v = jax.lax.stop_gradient(pencil).widened().infections(triple.f * triple.x)
    size = where(v > 0, v, full_like(v, 1))
    f = size * (pencil.unit(v).sum(0) / v.sum(0))
    moved = implicit.image(pencil, 1 / size, triple.f, x)
    return fields_of(result, replace(triple, value=root, f=f, x=moved, y=y))


def _if_the_immortal_breed(pencil: Pencil, triple: Eigentriple) -> Array:
    """R0 then jumps. Those who never leave are among the states that lead to no infection."""
    sterile = triple.tied & (triple.y == 0)
    births = pencil.rates.into(sterile) + where(sterile, pencil.stored)
    return jump(births + where(~sterile, pencil.transitions.rates.into(sterile))).sum(0)


def _with_root_zero(triple: Eigentriple) -> Eigentriple:
    return replace(triple, value=jnp.zeros_like(triple.value))


@jax.custom_jvp
def _root(pencil: Pencil, triple: Eigentriple) -> Array:
    return triple.value


@_root.defjvp
@broadcasting()
def _root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """R0 moves so that the root of F / R0 - V stays 0."""
    pencil, triple = primals
    root = _root(pencil, triple)

    def growth(pencil: Pencil, z: Array) -> Array:
        return differentiable(pencil.at(z), _with_root_zero(triple), False)[0]

    z = jnp.where(root > 0, root, 1)
    _, change = jax.jvp(lambda pencil: growth(pencil, z), (pencil,), tangents[:1])
    _, slope = jax.jvp(partial(growth, pencil), (z,), (z,))
    return root, -z * (change / slope)
