"""XLA takes about as long for each kernel, so their number is the first call. It may only fall."""

import jax
import numpy as np
import pytest

import jaxmaxeig as jme


def root(a, **keywords):
    return jme.max_eig(a, **keywords).value


def rate(b4, **keywords):
    return jme.decay_rate(jme.models.five_state(b4), **keywords).value


def r0(F):
    return jme.reproduction_number(F, 2 * np.eye(8) - np.eye(8, k=-1)).value


def chain(up, **keywords):
    return jme.decay_rate(jme.models.birth_death(up, up, np.arange(201) == 0), **keywords).value


def size(n, **keywords):
    return root(jme.models.single_birth(1000), mask=np.arange(1000.0) < n, **keywords)


FLOATS = jme.Auto(rescue=False)
# The function, the shape of its batch, and the most kernels.
BUDGETS = {
    "b4, in floats": (lambda b4: rate(b4, method=FLOATS), (1000,), 97),
    "b4": (rate, (1000,), 231),
    "populations, in floats": (lambda a: root(a, method=FLOATS), (258, 12, 12), 167),
    "populations": (root, (258, 12, 12), 352),
    "gradient": (jax.grad(root), (100, 7, 7), 476),
    "r0": (r0, (100, 8, 8), 435),
    "times": (lambda q: jme.absorption_time(jme.Generator(q, 1.0)), (1000, 5, 5), 127),
    "gaps": (lambda a: jme.spectral_gap(a).value, (100, 8, 8), 460),
    "chains": (chain, (64, 200), 447),
    "sizes": (size, (100,), 450),
    "sizes, by Algorithm 2": (lambda n: size(n, method=jme.ShiftedInverse()), (100,), 340),
}


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the counts are those of a CPU")
@pytest.mark.parametrize("name", BUDGETS)
def test_a_program_keeps_to_its_budget(name, monkeypatch):
    monkeypatch.delenv("JAXMAXEIG_PLATFORM", raising=False)
    f, shape, most = BUDGETS[name]
    program = jax.jit(jax.vmap(f)).lower(np.ones(shape)).compile().as_text()
    assert 0 < program.count(" fusion(") <= most
