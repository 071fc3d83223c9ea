"""A caller's function, traced afresh, so that its free variables have their present values.

`jit` knows a function by its identity, and would keep the values of the first call. Here the
numbers that it closes over become arguments, and the rest is known by what it computes.
JAX has no call that compares two jaxprs. Any part that we cannot compare counts as different.
"""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun

# These carry Python functions, which are made anew in each trace.
WITH_RULES = "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"


class Traced:
    """f(*arguments) as a function of (constants, *arguments). Equal ones share their programs.

    If it will be `differentiated`, the rules of a `custom_jvp` are part of what it computes.
    """

    def __init__(self, closed: ClosedJaxpr, result: Any, differentiated: bool = False) -> None:
        # The constants become the first arguments, so that no cache holds on to their values.
        def opened(constants: list[Any], *leaves: Any) -> Any:
            return jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, constants))(*leaves)

        types = [v.aval for v in closed.jaxpr.constvars], *closed.in_avals
        self.closed = jax.make_jaxpr(opened)(*types)
        self.result = result
        structure = _structure(self.closed)
        # The number of entries in the largest array that it holds on the way.
        self.largest = structure.largest
        rules = _derivatives(self.closed) if differentiated and structure.has_rules else None
        self._key = structure, jax.tree.structure(result), rules

    def __call__(self, constants: list[Any], *arguments: Any) -> Any:
        out = jaxpr_as_fun(self.closed)(*constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.result), out)

    def __hash__(self) -> int:
        return hash(self._key[0])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._key == other._key


def trace(
    f: Callable[..., Any], *arguments: Any, differentiated: bool = False
) -> tuple[Traced, list[Any]]:
    """f on arguments of these types, and its constants."""

    def eagerly(*arguments: Any) -> Any:
        with jax.ensure_compile_time_eval():
            return f(*arguments)

    try:
        closed, result = jax.make_jaxpr(lambda *x: f(*x), return_shape=True)(*arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        # Under `vmap`, f could branch on whatever does not depend on its arguments.
        closed, result = jax.make_jaxpr(eagerly, return_shape=True)(*arguments)
    closed = _without_literals(closed)
    return Traced(closed, result, differentiated), list(closed.consts)


def _without_literals(closed: ClosedJaxpr) -> ClosedJaxpr:
    """JAX writes a Python float into the equation that uses it. Here it is one more constant."""
    lifted = {}

    def operand(v: Any) -> Any:
        aval = v.aval
        if not (isinstance(v, Literal) and jax.dtypes.issubdtype(aval.dtype, np.inexact)):
            return v
        lifted[constant := Var(aval)] = np.asarray(v.val, aval.dtype)
        return constant

    jaxpr = closed.jaxpr
    equations = [e.replace(invars=list(map(operand, e.invars))) for e in jaxpr.eqns]
    jaxpr = jaxpr.replace(constvars=[*jaxpr.constvars, *lifted], eqns=equations)
    return ClosedJaxpr(jaxpr, [*closed.consts, *lifted.values()])


def _derivatives(closed: ClosedJaxpr) -> Hashable:
    """Rules are Python functions, which cannot be compared. What they compute can."""
    inexact = [
        k for k, x in enumerate(closed.in_avals) if jax.dtypes.issubdtype(x.dtype, np.inexact)
    ]

    def pulled_back(*given: Any) -> Any:
        def f(floats: dict[int, Any]) -> Any:
            return jaxpr_as_fun(closed)(*(floats.get(k, x) for k, x in enumerate(given)))

        out, pull_back = jax.vjp(f, {k: given[k] for k in inexact})
        return pull_back(out)

    try:
        return _structure(jax.make_jaxpr(pulled_back)(*closed.in_avals))
    except Exception:
        # It has no such derivative, and may never be asked for one. It then equals no other.
        return _Identity(closed)


class _Identity:
    def __init__(self, x: Any) -> None:
        self.x = x

    def __hash__(self) -> int:
        return id(self.x)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.x is other.x


class _Structure:
    """What a jaxpr computes, as a value that can be compared."""

    def __init__(self, jaxpr: Jaxpr, constants: Any) -> None:
        self.has_rules, self.largest = False, 1
        numbers: dict[Any, int] = {}

        def name(v: Any) -> Hashable:
            if isinstance(v, Literal):
                return v.aval, self._of(np.asarray(v.val))
            self.largest = max(self.largest, getattr(v.aval, "size", 1))
            return v.aval, numbers.setdefault(v, len(numbers))

        def step(equation: Any) -> Hashable:
            given = equation.params
            if equation.primitive.name in WITH_RULES:
                self.has_rules = True
                given = {k: x for k, x in given.items() if isinstance(x, ClosedJaxpr | Jaxpr | int)}
            names = tuple(map(name, (*equation.invars, *equation.outvars)))
            return equation.primitive, self._of(tuple(given.items())), names

        inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
        steps = tuple(map(step, jaxpr.eqns))
        self._key = self._of(constants), inputs, steps, tuple(map(name, jaxpr.outvars))
        self._hash = hash(self._key)

    def _of(self, x: Any) -> Hashable:
        if isinstance(x, ClosedJaxpr | Jaxpr):
            inner = _structure(x)
            self.has_rules |= inner.has_rules
            self.largest = max(self.largest, inner.largest)
            return inner
        if isinstance(x, tuple | list):
            return tuple(map(self._of, x))
        if isinstance(getattr(x, "dtype", None), np.dtype) and hasattr(x, "__array__"):
            return x.dtype, x.shape, np.asarray(x).tobytes()
        try:
            hash(x)
        except TypeError:
            return _Identity(x)
        return repr(x) if isinstance(x, int | float) else x

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Structure) and self._key == other._key


# JAX reuses the jaxprs of jitted functions, and the solver's has thousands of equations.
_STRUCTURES: weakref.WeakKeyDictionary[Any, _Structure] = weakref.WeakKeyDictionary()


def _structure(x: Any) -> _Structure:
    if x not in _STRUCTURES:
        parts = (x.jaxpr, x.consts) if isinstance(x, ClosedJaxpr) else (x, ())
        _STRUCTURES[x] = _Structure(*parts)
    return _STRUCTURES[x]
