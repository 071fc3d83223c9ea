"""The derivatives of f(v) = λv are those of the maximal pair of the Jacobian J at v.

That is so because Jv = f(v), and v may be held still in J: f is homogeneous, so its Hessian takes
v to zero. The rule is written in terms of the v that it differentiates, so every order works.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core import Eigenpair
from ..._derivatives import rule
from ..._derivatives.tangents import map_guarded
from ..._jax.control import sparse_jvp
from ..._jax.modes import broadcasting
from ..._numerics import Wide
from ..._problem import Eigentriple
from .map import MapProblem


def models_of(problem: MapProblem, triple: Eigentriple, result: Eigenpair) -> Eigenpair:
    """No parameters are harmless to every f, so a failed member's derivatives go around it."""
    floats = [x for x in jax.tree.leaves(problem) if _is_float(x)]
    around = jnp.where(triple.valid, 0, sum(x.sum().astype(triple.value.dtype) for x in floats))

    def if_valid(x: Array, valid: Array) -> Array:
        return jnp.where(valid, x, lax.stop_gradient(x)) if _is_float(x) else x

    value, x = _pair(map_guarded(if_valid, problem, triple.valid), triple)
    models = rule.fields_of(result, replace(triple, value=value, x=x))
    names = (name for name in models._differentiable if getattr(models, name) is not None)
    return replace(models, **{name: getattr(models, name) + around for name in names})


def _is_float(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


@jax.custom_jvp
def _pair(problem: MapProblem, triple: Eigentriple) -> tuple[Array, Array]:
    return triple.value, triple.x


@broadcasting()
def _pair_jvp(primals: Any, tangents: Any) -> Any:
    problem, triple = primals
    value, x = _pair(problem, triple)
    middle = Wide(jnp.ones_like(value), triple.f.e.min() + jnp.ptp(triple.f.e) // 2)
    v = (triple.f / middle).times(x)

    def of_the_jacobian(problem: MapProblem) -> tuple[Any, ...]:
        return rule.differentiable(problem.rates.jacobian(v), triple, with_left=False)[:2]

    return (value, x), sparse_jvp(of_the_jacobian, primals[:1], tangents[:1])[1]


_pair.defjvp(_pair_jvp, symbolic_zeros=True)
