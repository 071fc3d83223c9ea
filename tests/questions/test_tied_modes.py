"""Where eigenvalues tie or nearly do, each vector is right or NaN. An exact tie keeps them."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import assert_eigenpairs
from scipy.linalg import block_diag

from jaxmaxeig import Generator, SolveWarning, leading_eig, spectral_gap, timescales

pytestmark = pytest.mark.medium

BLOCK = np.random.default_rng(0).random((4, 4))


def star(e):
    return Generator([[0, 1, 1, 1], [1, 0, e, 0], [1, e, 0, 3 * e], [1, 0, 3 * e, 0]])


def one_way_ring(n):
    return np.roll(np.eye(n), 1, 1)


def test_a_near_tie_with_the_root():
    with pytest.warns(SolveWarning, match="column"):
        found = leading_eig([[1, 1e-16, 0], [4e-16, 1, 0], [0, 0, 0.5]], 3)
    assert np.isnan(found.vectors[:, :2]).all()
    assert_allclose(found.vectors[:, 2], [0, 0, 1], atol=1e-15)


@pytest.mark.parametrize("e", [1e-40, 1e-15, 1e-12])
def test_faint_links_between_the_leaves_of_a_star(e):
    with pytest.warns(SolveWarning, match="column"):
        vectors = leading_eig(star(e), 2).vectors
    assert_allclose(vectors[:, 0], 0.5)
    assert np.isnan(vectors[:, 1]).all() and np.isnan(spectral_gap(star(e)).vector).all()


def test_links_that_rounding_can_tell():
    """The leaves' own Laplacian has the vector, whatever its scale."""
    true = np.linalg.eigh([[1, -1, 0], [-1, 4, -3], [0, -3, 3]])[1][:, 1]
    vector = leading_eig(star(1e-7), 2).vectors[:, 1]
    assert_allclose(vector, np.append(0, true * np.sign(true[0])), atol=1e-7)


@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
def test_twin_wells_have_even_or_odd_vectors_or_none():
    x = np.linspace(-1.5, 1.5, 61)
    energy = 30 * (x**2 - 1) ** 2
    up = np.exp(-np.diff(energy + energy[::-1]) / 2)
    found = leading_eig(Generator(np.diag(up, 1) + np.diag(up[::-1], -1)), 6, left=True)
    sizes = abs(np.asarray(found.left_vectors))
    assert found.ok and np.isfinite(sizes).any()
    assert_allclose(sizes, sizes[::-1], atol=1e-6)
    right = np.asarray(found.vectors)
    assert_allclose(right[:, 0], 61**-0.5)
    assert_allclose(right[:, 1], -right[::-1, 1], atol=1e-9)


@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
@pytest.mark.parametrize(("a", "b"), [(1, 1), (1, 4), (4, 9), (0.25, 64)])
def test_a_defective_pair_has_its_time_twice(a, b):
    """On a one-way ring of three, the rate (√a + √b)² makes the discriminant vanish."""
    c = (a**0.5 + b**0.5) ** 2
    times = timescales(Generator([[0, a, 0], [0, 0, b], [c, 0, 0]]), 2)
    assert_allclose(times, 2 / (a + b + c), rtol=1e-12)


EXACT = {
    "star": (star(0), 4),
    "ring": (Generator(one_way_ring(12) + one_way_ring(12).T), 2),
    "torus": (Generator(np.kron(r := one_way_ring(5), np.eye(5)) + np.kron(np.eye(5), r)), 5),
    "grid": (Generator(nx.to_numpy_array(nx.grid_2d_graph(6, 6))), 8),
    "karate club": (nx.to_numpy_array(nx.karate_club_graph(), weight=None), 24),
    "twins": (np.kron(BLOCK, np.eye(2)), 8),
    "closed classes": (Generator(block_diag(BLOCK, BLOCK[1:, 1:])), 4),
    "unlike parts": (block_diag([[0, 2.0], [2, 0]], [[2]]), 3),
}


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[] if k == "star" else pytest.mark.slow) for k in EXACT]
)
def test_an_exact_tie_keeps_its_vectors(name):
    A, k = EXACT[name]
    array = np.asarray(A.to_dense()) if isinstance(A, Generator) else A
    assert_eigenpairs(array, leading_eig(A, k, left=True))
