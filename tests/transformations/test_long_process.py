"""A process may make any number of calls, although Linux allows it only so many mappings."""

import functools
import gc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import M_ROOT, M, compilations

import jaxmaxeig as jme
from jaxmaxeig._jax import programs

MAPS = Path("/proc/self/maps")
pytestmark = pytest.mark.once

CLOSURES = {
    "nonlinear": lambda c: jme.nonlinear_eig(lambda v: c * (M @ v), np.ones(4)).value,
    "operator": lambda c: jme.max_eig(jme.Operator(lambda v: c * (M @ v), 4)).value,
    "sweep": lambda c: jme.sweep(lambda x: x * c * M_ROOT, np.ones(3), progress=False),
}


@pytest.mark.floor
@pytest.mark.parametrize("name", CLOSURES)
def test_a_python_float_in_a_closure_compiles_nothing(name):
    CLOSURES[name](1.5)
    with compilations() as compiled:
        value = CLOSURES[name](2.5)
    assert not compiled
    np.testing.assert_allclose(value, 2.5 * M_ROOT, rtol=1e-11)


def gap(k):
    found = jme.spectral_gap(jme.models.birth_death(1.0, np.ones(5 + k))).value
    return found, 2 - 2 * np.cos(np.pi / (6 + k))


def nonlinear(k):
    return jme.nonlinear_eig(lambda v: v + jnp.roll(v, 1), np.ones(20 + k)).value, 2


def gradient(k):
    return jax.grad(lambda c: jme.max_eig(c * M, max_steps=100 + k).value)(2.0), M_ROOT


@pytest.mark.medium
@pytest.mark.skipif(not MAPS.exists(), reason="only Linux shows its mappings")
@pytest.mark.parametrize("call", [gap, nonlinear, gradient])
def test_mappings_level_off(call, monkeypatch):
    monkeypatch.setattr(programs, "_program", functools.lru_cache(4)(programs._program.__wrapped__))
    counts = []
    for k in range(9):
        np.testing.assert_allclose(*call(k), rtol=1e-11)
        gc.collect()
        counts.append(MAPS.read_text().count("\n"))
    # One call that kept its programs would add more than this.
    assert counts[-1] - counts[4] < 30
