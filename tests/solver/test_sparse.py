"""Sparse and matrix-free input, as it is read and as it is solved by products."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from graphs import shuffled
from jax.experimental.sparse import BCOO, BCSR
from reference import M_ROOT, M, assert_solved, compilations, lapack_root, row_errors

import jaxmaxeig as jme
from jaxmaxeig._forms.sparse.pattern import Pattern

pytestmark = pytest.mark.medium

N = 600
RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def as_if_it_filled_in(monkeypatch):
    monkeypatch.setattr(Pattern, "plan", None)


def as_sparse(a):
    a = sp.coo_array(a)
    return jme.Sparse(a.data, a.row, a.col, a.shape[0])


def product(v, a):
    return a @ v


def path(n):
    return sp.diags_array([np.ones(n - 1)] * 2, offsets=[-1, 1])


def digraph(n, degree, seed=0):
    rng = np.random.default_rng(seed)
    rows = np.repeat(np.arange(n), degree)
    return sp.csr_array((rng.random(len(rows)), (rows, rng.integers(n, size=len(rows)))), (n, n))


def graphs():
    star = np.zeros((N, N))
    star[0, 1:] = star[1:, 0] = 1
    lollipop = path(N).toarray()
    lollipop[:12, :12] = 1 - np.eye(12)
    weights = np.arange(1, N + 1) ** -0.9
    power_law = RNG.random((N, N)) < 40 * np.outer(weights, weights)
    layers = np.arange(N) % 3
    periodic = digraph(N, 20).toarray() * ((layers[:, None] + 1) % 3 == layers)
    reducible = digraph(N, 3).toarray()
    reducible[N // 2 :, : N // 2] = 0
    grid = sp.kronsum(path(20), path(30)).toarray() - 4 * np.eye(N)
    return {
        "path": (path(N).toarray(), 2 * np.cos(np.pi / (N + 1))),
        "star": (star, np.sqrt(N - 1)),
        "lollipop": (lollipop, None),
        "power law": (power_law.astype(float), None),
        "periodic": (periodic, None),
        "reducible": (reducible, None),
        "reducible, transposed": (reducible.T, None),
        "acyclic": (np.triu(digraph(N, 5).toarray(), 1), 0.0),
        "grid": (grid, 2 * np.cos(np.pi / 21) + 2 * np.cos(np.pi / 31) - 4),
    }


GRAPHS = graphs()
# One pattern that holds them all, so that they share a compilation.
UNION = np.nonzero(sum(abs(a) for a, _ in GRAPHS.values()))


@pytest.mark.parametrize("form", ["sparse", "operator"])
@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.optimised
@pytest.mark.medium
def test_graphs_by_products_alone(name, form):
    a, root = GRAPHS[name]
    matrix = jme.Sparse(a[UNION], *UNION, N) if form == "sparse" else jme.Operator(product, N, a)
    result = jme.max_eig(matrix, left=True)
    true = lapack_root(a) if root is None else root
    assert result.ok
    assert abs(result.value - true) <= 1e-10 * abs(true)
    assert result.lower - 1e-14 * abs(true) <= true <= result.upper + 1e-14 * abs(true)
    assert result.upper - result.lower <= 1e-8 * abs(true)
    for v, matrix in (result.vector, a), (result.left_vector, a.T):
        assert v.min() >= 0
        assert abs(matrix @ v - true * v).max() < 1e-9
    if name == "lollipop":
        assert row_errors(a, true, result.log_vector)[:250].max() < 1e-8


def test_dead_ends_are_exactly_zero():
    a = digraph(N, 10).toarray() * (np.arange(N) % 50 > 0)[:, None]
    result = jme.max_eig(jme.Operator(product, N, a), left=True)
    assert_solved(result, lapack_root(a))
    assert not result.vector[::50].any() and np.count_nonzero(result.vector) == N - N // 50


def test_an_acyclic_generator_with_a_constant_diagonal():
    rates = as_sparse(sp.eye_array(N, k=1) / 2)
    result = jme.decay_rate(jme.Generator(rates, np.where(np.arange(N) < N - 1, 0.25, 0.75)))
    assert_solved(result, 0.75)
    assert result.vector[0] == 1


@pytest.mark.slow
def test_vmap_and_derivatives_over_values():
    a = sp.coo_array(digraph(300, 6) + sp.eye_array(300, k=1) + sp.eye_array(300, k=-299))
    matrix, direction = as_sparse(a), RNG.random(a.nnz)

    def solve(values):
        result = jme.decay_rate(jme.Generator(matrix.with_values(values), np.linspace(0, 1, 300)))
        return result.value + result.vector[7]

    values = a.data + 1e-5 * np.array([[-1], [0], [1]]) * direction
    (low, _, high), gradients = jax.jit(jax.vmap(jax.value_and_grad(solve)))(values)
    np.testing.assert_allclose(gradients[1] @ direction, (high - low) / 2e-5, rtol=1e-5)


def test_operator_gradient_and_mask():
    def walk(v, rate):
        return rate * jnp.pad(v[1:], (0, 1)) + jnp.pad(v[:-1], (1, 0)) - 3 * v

    def root(rate):
        return jme.max_eig(jme.Operator(walk, 300, rate), mask=np.arange(300) < 40).value

    value, slope = jax.value_and_grad(root)(1.21)
    np.testing.assert_allclose(
        [value + 3, slope], np.cos(np.pi / 41) * np.array([2.2, 1 / 1.1]), rtol=1e-9
    )


@pytest.mark.optimised
@pytest.mark.parametrize("form", ["sparse", "operator"])
@pytest.mark.parametrize("scale", [1e-300, 1e-200, 1e200, 1e300])
@pytest.mark.parametrize("name", ["star", "grid"])
@pytest.mark.slow
def test_any_scale(name, scale, form):
    a, root = GRAPHS[name]
    a = a * scale
    matrix = jme.Sparse(a[UNION], *UNION, N) if form == "sparse" else jme.Operator(product, N, a)
    assert_solved(jme.max_eig(matrix, left=True), root * scale, rtol=1e-10)


@pytest.mark.optimised
@pytest.mark.parametrize("form", ["sparse", "operator"])
@pytest.mark.parametrize("huge", [1e13, 1e20, 1e100])
@pytest.mark.slow
def test_one_huge_negative_diagonal_entry(huge, form):
    a = GRAPHS["grid"][0].copy()
    a[45, 45] = -huge
    matrix = jme.Sparse(a[UNION], *UNION, N) if form == "sparse" else jme.Operator(product, N, a)
    result = jme.max_eig(matrix, left=True)
    # That state is as good as removed.
    true = np.linalg.eigvalsh(np.delete(np.delete(a, 45, 0), 45, 1))[-1]
    assert_solved(result, true, rtol=1e-9)


@pytest.mark.parametrize("n", [4, 300])
@pytest.mark.slow
def test_an_operator_sees_the_present_values_of_its_free_variables(n):
    weights, factor = np.full(n, 2.0), 1.0

    def ring(v):
        return factor * jax.nn.relu(weights) * jnp.roll(v, 1)

    operator = jme.Operator(ring, n)
    assert_solved(jme.max_eig(operator), 2)
    with compilations() as seen:
        weights[:] = 3
        assert_solved(jme.max_eig(operator), 3)
        weights = np.full(n, 4.0)
        assert_solved(jme.max_eig(jme.Operator(ring, n)), 4)
    assert not seen
    factor = 2.0
    assert_solved(jme.max_eig(operator), 8)
    assert operator.to_dense()[1, 0] == 8
    slope = jax.grad(lambda c: jme.max_eig(jme.Operator(lambda v: c * ring(v), n)).value)(5.0)
    np.testing.assert_allclose(slope, 8)


def test_broken_promises_are_not_ok():
    a = digraph(N, 5).toarray()
    a[3, 4] = -50
    for matrix in jme.Operator(product, N, a), jme.Operator(product, N, a * np.nan):
        with pytest.warns(jme.SolveWarning, match="NO_PERRON|NOT_FINITE"):
            assert np.isnan(jme.max_eig(matrix, left=True).value)
    with pytest.raises(TypeError, match="Auto"):
        jme.max_eig(jme.Operator(product, N, a), method=jme.Rayleigh())
    with pytest.raises(ValueError, match="matvec must return"):
        jme.max_eig(jme.Operator(lambda v: v[1:], N))


@pytest.mark.parametrize(
    ("a", "form"),
    [
        (path(2000), "Tridiagonal"),
        (*shuffled(path(2000)), "Tridiagonal"),
        (*shuffled(GRAPHS["star"][0]), "Bordered"),
        (*shuffled(sp.kronsum(path(5), path(100))), "Banded"),
        (jme.models.single_birth(50).to_dense(), "Bordered"),
        (jme.models.branching(50, 1.0).to_dense(), "Hessenberg"),
        (digraph(N, 5), "Sparse"),
    ],
)
def test_as_matrix_finds_the_structure(a, form):
    matrix = jme.as_matrix(a)
    assert type(matrix.core if hasattr(matrix, "order") else matrix).__name__ == form
    np.testing.assert_array_equal(matrix.to_dense(), a.toarray() if sp.issparse(a) else a)


@pytest.mark.medium
def test_results_come_back_in_the_callers_order():
    (a,) = shuffled(sp.diags_array([RNG.random(29) + 1, RNG.random(29) + 1], offsets=[-1, 1]))
    killing, mask = RNG.random(30), np.arange(30) != 4
    q = jme.Generator(a, killing)
    result = jax.jit(lambda q: jme.max_eig(q, mask=mask))(q)
    dense = (a.toarray() - np.diag(a.sum(1) + killing))[np.ix_(mask, mask)]
    np.testing.assert_allclose(result.value, lapack_root(dense), rtol=1e-12)
    np.testing.assert_allclose(
        dense @ result.vector[mask], result.value * result.vector[mask], atol=1e-13
    )


def test_untidy_sparse_input():
    rows, columns = np.indices((4, 4)).reshape(2, -1)[:, ::-1]
    values = M[rows, columns].astype(np.int8)
    twice = (
        np.r_[values + 100, np.full(16, -100, np.int8)],
        (np.tile(rows, 2), np.tile(columns, 2)),
    )
    untidy = sp.coo_matrix(twice)
    padded = BCOO.fromdense(M, nse=20)
    for a in untidy, untidy.tolil(), sp.dia_array(M), padded, BCSR.fromdense(M):
        assert_solved(jme.max_eig(a), M_ROOT)
    np.testing.assert_array_equal(jme.as_matrix(sp.csr_array(M > 0)).to_dense(), M > 0)
    with pytest.raises(ValueError, match="square"):
        jme.max_eig(sp.csr_array(M[:3]))
    with pytest.raises(ValueError, match="rows must lie in"):
        jme.Sparse([1.0], [4], [0], 4)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_is_solved_in_single(dtype):
    result = jme.max_eig(BCOO.fromdense(jnp.asarray(M, dtype)))
    assert result.value.dtype == np.float32
    np.testing.assert_allclose(result.value, M_ROOT, rtol=1e-6)


@pytest.mark.slow
def test_a_sparse_batch():
    batch = np.stack([M, 2 * M.T, np.tril(M)])
    true = [M_ROOT, 2 * M_ROOT, 14]
    layouts = [BCOO.fromdense(batch, n_batch=k) for k in (0, 1)]
    for a in *layouts, BCSR.fromdense(batch, n_batch=1), sp.coo_array(batch):
        np.testing.assert_allclose(jme.max_eig(a).value, true, rtol=1e-13)
    np.testing.assert_allclose(jax.vmap(jme.max_eig)(layouts[1]).value, true, rtol=1e-13)
    with pytest.raises(TypeError, match="batched sparse matrix needs a concrete pattern"):
        jax.jit(jme.max_eig)(layouts[1])
    with pytest.raises(TypeError, match="list of graphs or sparse matrices"):
        jme.max_eig([sp.csr_array(M)] * 2)


def test_a_traced_pattern():
    a = digraph(300, 8)
    value = jax.jit(lambda a: jme.max_eig(a).value)(BCOO.from_scipy_sparse(a))
    np.testing.assert_allclose(value, lapack_root(a.toarray()), rtol=1e-10)


def test_a_long_row_costs_no_more_than_its_entries():
    n = 20_000
    a = sp.lil_array(digraph(n, 2))
    a[0] = 1.0
    rates = as_sparse(a)._problem(np.dtype(float)).rates
    assert rates.values.size <= 2 * a.nnz


@pytest.mark.slow
@pytest.mark.optimised
def test_killed_walk_on_a_large_grid():
    rates = sp.kronsum(path(300), path(300))
    result = jme.decay_rate(jme.Generator(rates, 4 - rates.sum(1)))
    assert_solved(result, 8 * np.sin(np.pi / 602) ** 2, rtol=1e-10)
