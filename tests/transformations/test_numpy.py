"""Small concrete input compiles nothing, and gets the arrays that a compiled program would give."""

import jax
import numpy as np
import pytest
from reference import M_ROOT, M, assert_solved, compilations, member

import jaxmaxeig as jme
from jaxmaxeig import Generator
from jaxmaxeig._programs import on_host

pytestmark = [
    pytest.mark.once,
    pytest.mark.skipif(jax.default_backend() != "cpu", reason="an accelerator compiles"),
    pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning"),
    pytest.mark.filterwarnings("ignore::jaxmaxeig.ConventionWarning"),
]


@pytest.fixture(autouse=True)
def with_the_algorithms_of_a_cpu(monkeypatch):
    monkeypatch.delenv("JAXMAXEIG_PLATFORM", raising=False)


def bootstrap(dtype, count=60):
    """Survival and fertility from four animals a stage, so with zeros, ties and nilpotent ones."""
    rng = np.random.default_rng(0)
    stay, move = rng.binomial(2, 0.5, (2, count, 1, 5)) / 4.5
    U = np.eye(5) * stay + np.eye(5, k=-1) * move
    F = np.eye(5)[:, :1] * rng.poisson([0, 0, 0.5, 1, 1], (count, 1, 5)) / 4
    U[0], F[0] = np.eye(5, k=-1) / 2, 0
    return U.astype(dtype), F.astype(dtype)


FIRST = np.arange(5) == 0
QUESTIONS = {
    "pair": lambda U, F: jme.max_eig(U + F, left=True, history=True, max_steps=80),
    "options": lambda U, F: jme.max_eig(U + F + 1, rtol=1e-3, v0=U[..., 1] + 1, mask=~FIRST),
    "decay": lambda U, F: jme.decay_rate(Generator(U + F, F[..., 0, :])),
    "law": lambda U, F: jme.quasi_stationary(Generator(U + F + 1)),
    "sensitivity": lambda U, F: jme.sensitivity(Generator(U + 1, F[..., 0, :] + 1), mask=~FIRST),
    "elasticity": lambda U, F: jme.elasticity(U + F + np.eye(5, k=1, dtype=U.dtype)),
    "r0": lambda U, F: jme.reproduction_number(F, np.eye(5, dtype=U.dtype) - U, left=True),
    "times": lambda U, F: jme.absorption_time(Generator(U, F[..., 0, :])),
    "hitting": lambda U, F: jme.hitting_probability(Generator(U + F), FIRST),
    "spectrum": lambda U, F: jme.leading_eig(U + F + 1, 1, left=True),
    "timescales": lambda U, F: jme.timescales(Generator(U + U.mT + 1), 1),
}
ESTIMATES = "steps", "history", "errors", "lower", "upper"


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("question", QUESTIONS)
def test_nothing_is_compiled(question, dtype):
    U, F = bootstrap(dtype)
    for given in (U, F), (U[:, None][:7], F[:3]), (U[1:2], F[1]):
        with compilations() as seen:
            found = QUESTIONS[question](*given)
        assert not seen
        assert all(isinstance(x, jax.Array) for x in jax.tree.leaves(found))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("question", QUESTIONS)
def test_both_ways_give_the_same_arrays(question, dtype, monkeypatch):
    found = QUESTIONS[question](*bootstrap(dtype))
    monkeypatch.setattr(on_host, "WORK", 0)
    compiled = QUESTIONS[question](*bootstrap(dtype))
    assert jax.tree.structure(found) == jax.tree.structure(compiled)
    tolerance = 1e-2 if question == "options" else np.finfo(dtype).eps ** 0.5
    for (path, x), y in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(compiled), strict=True
    ):
        assert (x.shape, x.dtype) == (y.shape, y.dtype), path
        if not any(name in str(path) for name in ESTIMATES):
            np.testing.assert_allclose(x, y, tolerance, tolerance, err_msg=str(path))


def test_the_spectrum_of_tied_and_nilpotent_members():
    U, F = bootstrap(float, 30)
    with compilations() as seen:
        found = jax.device_get(jme.leading_eig(U + F, 1, which="modulus"))
    assert not seen and found.ok.mean() > 0.5
    true = abs(np.linalg.eigvals(U + F)).max(1)
    np.testing.assert_allclose(found.values[found.ok, 0], true[found.ok], 1e-6)


def test_a_member_that_needs_wide_numbers_is_compiled_and_the_input_is_left_alone():
    steep = np.ldexp(M, 200 * (np.arange(4) - np.arange(4)[:, None]))
    batch = np.stack([M, steep, M * np.nan])
    batch.flags.writeable = False
    results = jme.max_eig(batch)
    assert_solved(member(results, 0), M_ROOT)
    assert_solved(member(results, 1), M_ROOT)
    assert results.status[2] == jme.Status.NOT_FINITE


def test_an_eager_gradient_compiles_no_solver():
    with compilations() as seen:
        slopes = jax.grad(lambda a: jme.max_eig(a, max_steps=497).value)(
            np.array([[1.0, 2], [3, 2]])
        )
    assert not any("_stage" in x["fun_name"] or "_point" in x["fun_name"] for x in seen)
    np.testing.assert_allclose(slopes, [[0.4, 0.6], [0.4, 0.6]])
