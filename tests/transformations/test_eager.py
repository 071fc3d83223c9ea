"""Outside a trace: what is compiled, what is shared, and that padding changes no answer."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental import sparse
from reference import (
    M_ROOT,
    M,
    assert_solved,
    compilations,
    lapack_root,
    lapack_sensitivity,
    member,
    tri,
)

import jaxmaxeig as jme
from jaxmaxeig import Status, models
from jaxmaxeig._api import positivity
from jaxmaxeig._jax import programs as compiler
from jaxmaxeig._programs import answer, stages

pytestmark = [pytest.mark.medium, pytest.mark.usefixtures("by_xla")]
RNG = np.random.default_rng(0)
REDUCIBLE, SIGNED = np.tril(M), M + 1 - 1.5 * np.eye(4, k=3)
# Its vector spans 2^-600.
STEEP = np.ldexp(M, 200 * (np.arange(4) - np.arange(4)[:, None]))


def uniform(*shape):
    return RNG.uniform(0.1, 1, shape)


@contextlib.contextmanager
def programs():
    """The programs of the solver that are compiled, without those that only move data."""
    names = []
    with compilations() as seen:
        yield names
    solver = stages._stage, stages._point, stages.at_once, answer._attached, positivity._positivity
    names += [x["fun_name"] for x in seen if any(f.__name__ in x["fun_name"] for f in solver)]


def shuffled_chain(n):
    order = RNG.permutation(n)
    return sp.csr_array(np.asarray(tri(n, 1, 1, 2).to_dense())[np.ix_(order, order)])


def ring_with_chords(n, degree=3):
    rows = np.repeat(np.arange(n), degree)
    columns = np.where(np.arange(len(rows)) % degree, RNG.integers(n, size=len(rows)), rows + 1)
    return jme.Sparse(uniform(len(rows)), rows, columns % n, n)


FORMS = {
    "dense": (lambda n: uniform(n, n), range(6, 16)),
    "large dense": (lambda n: uniform(n, n), (290, 300)),
    "chain": (lambda n: models.birth_death(2.0, 2.0, np.linspace(0, 0.01, n)), (150, 200)),
    "banded": (lambda n: jme.Banded(uniform(4, n), 1, 2), (9, 12)),
    "leslie": (lambda n: models.leslie(uniform(n), 0.9), (5, 16)),
    "branching": (lambda n: models.branching(n, 1.75), (8, 13)),
    "reordered": (shuffled_chain, (9, 11)),
    "small sparse": (ring_with_chords, (7, 10)),
    "large sparse": (ring_with_chords, (280, 300)),
    "operator": (lambda n: jme.Operator(lambda v: jnp.roll(v, 1) + v.sum(), n), (7, 10)),
}


@pytest.mark.parametrize("form", FORMS)
def test_nearby_sizes_share_their_programs(form):
    build, sizes = FORMS[form]
    for n in sizes:
        matrix = jme.as_matrix(build(n))
        with programs() as compiled:
            result = jme.max_eig(matrix)
        assert n == sizes[0] or not compiled
        dense = np.asarray(matrix.to_dense() if hasattr(matrix, "to_dense") else matrix)
        root, v = lapack_root(dense), np.asarray(result.vector)
        assert abs(result.value - root) < 1e-11 * abs(root)
        np.testing.assert_allclose(dense @ v, root * v, atol=1e-11)
        assert all(isinstance(x, jax.Array) for x in jax.tree.leaves(result))


def test_what_is_built_on_the_solver_shares_its_programs_too():
    for shape in (7,), (12,):
        a = uniform(*shape, shape[-1])
        true = lapack_sensitivity(a)
        with programs() as compiled:
            np.testing.assert_allclose(jax.grad(lambda a: jme.max_eig(a).value)(a), true)
            np.testing.assert_allclose(jme.sensitivity(a), true)
            np.testing.assert_allclose(jme.elasticity(a), true * a / lapack_root(a))
            np.testing.assert_allclose(jme.quasi_stationary(a), true.sum(1) / true.sum())
            assert jme.is_eventually_positive(a) and not jme.is_eventually_positive(np.triu(a))
    assert not compiled


def test_nearby_batch_lengths_share_their_programs():
    for batch in (3,), (2, 5), (16,):
        a = uniform(*batch, 4, 4)
        with programs() as compiled:
            values, slopes = jme.max_eig(a).value, jme.sensitivity(a)
        assert batch == (3,) or not compiled
        for k in np.ndindex(batch):
            np.testing.assert_allclose(values[k], lapack_root(a[k]), rtol=1e-13)
            np.testing.assert_allclose(slopes[k], lapack_sensitivity(a[k]), rtol=1e-11)
    assert jme.max_eig(np.ones((0, 4, 4))).vector.shape == (0, 4)


@pytest.mark.floor
def test_each_stage_is_compiled_when_a_member_first_needs_it():
    # The step limit makes these programs this test's own.
    cases = (M, M_ROOT, 1), (REDUCIBLE, 14, 0), (STEEP, M_ROOT, 2), (SIGNED, lapack_root(SIGNED), 1)
    for hard, true, count in cases:
        batch = np.stack([M - np.eye(4) * 2] * 600)
        batch[555] = hard
        with programs() as compiled:
            result = jme.max_eig(batch, max_steps=499)
        assert len(compiled) == count
        assert_solved(member(result, 555), true, rtol=1e-12)
        np.testing.assert_allclose(np.delete(result.value, 555), M_ROOT - 2, rtol=1e-13)


@pytest.mark.medium
def test_r0_compiles_nothing_more_for_a_reducible_model():
    # The size makes these programs this test's own.
    for F, true, count in (M, M_ROOT, 1), (REDUCIBLE, 14, 0):
        with programs() as compiled:
            result = jme.reproduction_number(np.kron(F, np.ones((9, 9))), 9 * np.eye(36))
        assert len(compiled) == count
        assert_solved(result, true, rtol=1e-12)


@pytest.mark.floor
def test_vmap_without_jit_shares_its_programs():
    for length in 5, 9:
        scales = np.arange(1.0, length + 1)
        with programs() as compiled:
            values = jax.vmap(lambda s: jme.max_eig(s * M).value)(scales)
        np.testing.assert_allclose(values, scales * M_ROOT, rtol=1e-13)
    assert not compiled


def test_weak_drift_needs_no_rescue():
    n, up, down = 200, 1.0, 1.1
    killing = down * np.eye(n)[0] + up * np.eye(n)[-1]
    result = jme.decay_rate(models.birth_death(up, down, killing), method=jme.Auto(rescue=False))
    true = (down**0.5 - 1) ** 2 + 4 * down**0.5 * np.sin(np.pi / (2 * n + 2)) ** 2
    assert_solved(result, true, rtol=1e-13)


@pytest.mark.floor
def test_a_constant_matrix_inside_a_trace():
    value = jax.jit(lambda s: s * jme.max_eig(REDUCIBLE).value)(2.0)
    np.testing.assert_allclose(value, 28, rtol=1e-13)


@pytest.mark.parametrize("n", [1, 5])
def test_constants_that_are_irreducible(n):
    rates = 2.0 ** np.arange(n)
    ring, root = rates[:, None] * np.roll(np.eye(n), 1, 1), 2 ** ((n - 1) / 2)

    @jax.jit
    def solved(killing):
        matrices = ring, jme.Generator(ring * (n > 1), killing)
        return [jme.max_eig(A, left=True, method=jme.Auto(rescue=False)) for A in matrices]

    plain, chain = solved(0.25)
    assert_solved(plain, root, rtol=1e-13)
    assert_solved(chain, -0.25, rtol=1e-13)
    np.testing.assert_allclose(np.roll(plain.vector, -1) / plain.vector, root / rates, rtol=1e-13)
    np.testing.assert_allclose(chain.left_vector / chain.left_vector[0], 1 / rates, rtol=1e-13)


@pytest.mark.parametrize("generator", [False, True], ids=["plain", "generator"])
def test_a_masked_member_has_the_bracket_of_the_matrix_alone(generator):
    def width(a, **keywords):
        matrix = jme.Generator(a, np.ones(len(a)) + np.arange(len(a))) if generator else a
        result = jme.max_eig(matrix, method=jme.Auto(rescue=False), **keywords)
        return result.upper - result.lower

    alone = jax.jit(width)(M)
    assert 0 < width(M) < 1.5 * alone
    assert 0 < width(np.pad(M, (0, 56)), mask=np.arange(60) < 4) < 1.5 * alone


@pytest.mark.medium
def test_the_quick_stage_alone_says_what_it_cannot_certify():
    def solve(a, rescue):
        return jme.max_eig(a, method=jme.Auto(rescue=rescue), left=True)

    batch = np.stack([M, STEEP, SIGNED, REDUCIBLE])
    quick, whole = (jax.jit(solve, static_argnums=1).lower(batch, x) for x in (False, True))
    assert len(quick.as_text()) < len(whole.as_text()) * 0.6
    result = quick.compile()(batch)
    assert result.status.tolist() == [Status.OK, *[Status.NEEDS_RESCUE] * 2, Status.OK]
    assert_solved(member(result, 0), M_ROOT)
    assert_solved(member(result, 3), 14)
    assert np.isnan(result.value[1:3]).all() and result.lower[1] <= M_ROOT <= result.upper[1]
    with pytest.warns(jme.SolveWarning, match="NEEDS_RESCUE.*rescue"):
        jme.max_eig(STEEP, method=jme.Auto(rescue=False))


@pytest.mark.floor
def test_an_unknown_compiler_option_is_skipped(monkeypatch):
    monkeypatch.setitem(compiler.QUICKLY, "xla_no_such_option", True)
    options = compiler._known_options.__wrapped__()
    assert "xla_no_such_option" not in options and options["xla_backend_optimization_level"] == 0


def test_no_setting_changes():
    before = dict(jax.config.values)
    jme.max_eig(M, max_steps=498)
    assert dict(jax.config.values) == before


def test_a_form_keeps_its_own_copy():
    diagonal = np.ones(4096)
    forms = [jme.Tridiagonal(1.0, diagonal[k:], 1.0) for k in range(8)]
    diagonal[:] = 5
    assert all((np.asarray(form.diagonal) == 1).all() for form in forms)


def test_traced_values_that_a_form_holds_beside_its_leaves():
    def root(scale):
        return jme.max_eig(jme.Operator(lambda v: scale * (M @ v), 4)).value

    np.testing.assert_allclose(jax.grad(root)(2.0), M_ROOT, rtol=1e-12)
    patterns = sparse.BCOO.fromdense(np.stack([M, M.T]), n_batch=1)
    np.testing.assert_allclose(jax.vmap(jme.max_eig)(patterns).value, M_ROOT, rtol=1e-12)


@pytest.mark.slow
def test_python_floats_take_the_precision_of_the_arrays():
    def root(up):
        return jme.max_eig(jme.Tridiagonal(1.0, np.ones(5, np.float32), up)).value

    assert root(4.0).dtype == jax.value_and_grad(root)(4.0)[0].dtype == np.float32
    np.testing.assert_allclose(root(4.0), 1 + 4 * np.cos(np.pi / 6), rtol=1e-6)
    assert jax.grad(lambda rtol: jme.max_eig(M, rtol=rtol).value)(1e-3) == 0
