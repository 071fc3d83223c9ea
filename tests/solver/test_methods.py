"""Every method on every form, and what the paper proves about them."""

import jax
import mpmath
import numpy as np
import pytest
from hard_cases import TRAP, TRAP_ROOT, padded
from reference import M_ROOT, M, assert_solved, exact, holds, lapack_root, tri

import jaxmaxeig as jme
from jaxmaxeig import Status

pytestmark = pytest.mark.medium

N, MEMBERS = 9, 200
RNG = np.random.default_rng(0)


def uniform(*shape):
    return RNG.uniform(0.1, 1, (MEMBERS, *shape))


FORMS = {
    "dense": uniform(N, N) - 3 * uniform(N, 1) * np.eye(N),
    "tridiagonal": jme.Tridiagonal(uniform(N - 1), uniform(N), uniform(N - 1)),
    "banded": jme.Banded(uniform(6, N), 2, 3),
    "bordered": jme.Bordered(jme.Banded(uniform(4, N), 2, 1), uniform(N), uniform(N)),
    "hessenberg": jme.Hessenberg(np.triu(uniform(N, N), -1)),
    "generator": jme.Generator(jme.Banded(uniform(4, N), 1, 2), uniform(N)),
}
METHODS = {
    "auto": jme.Auto(),
    "shifted": jme.ShiftedInverse(),
    "rayleigh": jme.Rayleigh(),
    "safe rayleigh": jme.Rayleigh(safe_steps=2),
    "power": jme.Power(),
    "general": jme.GeneralInitials(),
    "weighted": jme.GeneralInitials(weighted=True),
}
QUICK = {("dense", "shifted"), ("bordered", "rayleigh"), ("generator", "power")}
PAIRS = [
    pytest.param(f, m, id=f"{f}-{m}", marks=[] if (f, m) in QUICK else pytest.mark.slow)
    for f in FORMS
    for m in METHODS
]


def general_initials_in_numpy(a):
    """The shifts z0 to z9 of the method of Tables 3 and 5."""
    eye = np.eye(N)
    q = a - a.sum(1).max() * eye
    h, phi_h = np.linalg.solve(-q, eye[:, [-1, 0]]).T
    v, shifts = np.sqrt(h * phi_h), []
    for _ in range(10):
        v /= np.linalg.norm(v)
        shifts.append(v @ a @ v)
        v = np.linalg.solve((shifts[-1] + 1e-13) * eye - a, v)
    return shifts


@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
@pytest.mark.parametrize(("form", "method"), PAIRS)
def test_every_form_agrees_with_its_dense_matrix(form, method):
    matrix = FORMS[form]
    dense = np.asarray(matrix if form == "dense" else matrix.to_dense())
    result = jax.device_get(jme.max_eig(matrix, method=METHODS[method], history=True))
    true, ok = np.array([lapack_root(a) for a in dense]), result.ok
    np.testing.assert_allclose(result.value[ok], true[ok], rtol=1e-11)
    residual = np.einsum("kij,kj->ki", dense, result.vector) - true[:, None] * result.vector
    assert abs(residual[ok]).max() < 1e-10
    assert (result.lower <= true + 1e-14).all() and (true - 1e-14 <= result.upper).all()
    if method in ("auto", "shifted", "power"):
        assert ok.all()
    if method == "general":
        assert_as_in_numpy(result, dense, true)
        return
    # Rayleigh shifts may fail, but only by finding another eigenvalue.
    for k in np.flatnonzero(~ok):
        assert result.status[k] == Status.NOT_MAXIMAL
        found = result.history.estimate[k, result.steps[k]]
        assert abs(np.linalg.eigvals(dense[k]) - found).min() < 1e-9 < true[k] - found
    assert ok.mean() > 0.25


def assert_as_in_numpy(result, dense, true):
    """From the general initials most members are lost, also in plain NumPy. Their real shifts
    find another eigenvalue, rest between a complex pair, or wander around one."""
    plain = np.array([general_initials_in_numpy(a) for a in dense])
    np.testing.assert_allclose(result.history.estimate[:, :2], plain[:, :2], atol=1e-8)
    assert result.ok.any() and result.ok[abs(plain[:, -1] - true) < 1e-9].all()
    for k in np.flatnonzero(~result.ok):
        found = result.history.estimate[k, result.steps[k]]
        if result.status[k] == Status.NOT_MAXIMAL:
            assert abs(np.linalg.eigvals(dense[k]).real - found).min() < 1e-9 < true[k] - found
        else:
            assert result.status[k] == Status.MAX_STEPS and abs(plain[k, -1] - plain[k, -2]) > 1e-6


def test_proposition_16_the_bounds_close_monotonically():
    past = jme.max_eig(FORMS["dense"], method=jme.ShiftedInverse(), history=True).history
    assert not (np.diff(past.upper) > 1e-14).any() and not (np.diff(past.lower) < -1e-14).any()
    lower, upper = np.nanmax(past.lower, 1), np.nanmin(past.upper, 1)
    with mpmath.workprec(200):
        assert all(map(holds, map(exact, FORMS["dense"]), lower - 1e-14, upper + 1e-14))
    assert (past.upper[:, 2] < past.upper[:, 0]).all()


def test_the_rayleigh_trap():
    with pytest.warns(jme.SolveWarning, match="NOT_MAXIMAL"):
        trapped = jme.max_eig(TRAP, method=jme.Rayleigh(), history=True)
    assert abs(trapped.history.estimate[trapped.steps] - 7.58448) < 5e-6
    assert np.isnan(trapped.value) and trapped.lower <= TRAP_ROOT <= trapped.upper
    assert_solved(jme.max_eig(TRAP, method=jme.Rayleigh(safe_steps=3)), TRAP_ROOT)


def test_algorithm_17_does_not_overflow():
    result = jme.max_eig(tri(100_000, 1, -3, 2), method=jme.TridiagonalInitials())
    assert_solved(result, -3 + np.sqrt(8) * np.cos(np.pi / 100_001))


def test_a_first_shift_and_a_start_vector():
    result = jme.decay_rate(M, method=jme.ShiftedInverse(), v0=M[3], z0=-40, history=True)
    w = np.linalg.solve(40 * np.eye(4) - M, M[3])
    np.testing.assert_allclose(result.history.estimate[:2], [-40, -(M @ w / w).max()], rtol=1e-13)
    assert_solved(result, -M_ROOT)


@pytest.mark.parametrize(
    ("matrix", "method", "remedy"),
    [
        (M, jme.TridiagonalInitials(), "GeneralInitials"),
        (M + 0j, jme.Rayleigh(), "ShiftedInverse"),
    ],
)
def test_a_method_that_does_not_fit_names_one_that_does(matrix, method, remedy):
    with pytest.raises(TypeError, match=remedy):
        jme.max_eig(matrix, method=method)


@pytest.mark.filterwarnings("ignore::jaxmaxeig.SolveWarning")
@pytest.mark.parametrize("phase", [0, 0.3j], ids=["signed", "complex"])
def test_auto_beyond_nonnegative_matrices(phase):
    noise = RNG.normal(size=(2, MEMBERS, 5, 5))
    batch = 0.5 + np.linspace(0.1, 1, MEMBERS)[:, None, None] * noise[0]
    if phase:
        # A unitary similarity keeps the eigenvalue real.
        turn = np.exp(phase * noise[1, :, 0])
        batch = batch * turn[:, None] / turn[:, :, None]
    result = jax.device_get(jme.max_eig(batch))
    true = np.array([lapack_root(a) for a in batch])
    np.testing.assert_allclose(result.value[result.ok], true[result.ok], rtol=1e-11)
    with np.errstate(all="ignore"):
        power = np.linalg.matrix_power(batch / abs(true)[:, None, None], 2000)
    clearly = power.real.min((1, 2)) > 1e-3
    assert clearly.sum() > 50 and result.ok[clearly & (abs(power).max((1, 2)) < 1e3)].all()
    assert (result.status[~result.ok] == Status.NO_PERRON).all() and not result.ok.all()


def test_is_eventually_positive():
    example_12 = np.array([[-1, 8, -1], [8, 8, 8], [-1, 8, 8]])
    cases = [
        (example_12, True),
        (example_12 * 1e300, True),
        (-example_12, False),
        ([[0, 1, 0], [0, 0, 1], [1, 1, 0]], True),
        (np.roll(np.eye(3), 1, 1), False),
        (np.triu(np.ones((3, 3))), False),
        (padded([[0, -1], [-1, 0]], 3)[0], False),
    ]
    matrices, expected = zip(*cases, strict=True)
    assert jme.is_eventually_positive(np.array(matrices)).tolist() == list(expected)


@pytest.mark.parametrize("phase", [1, np.exp(1j * np.arange(N))], ids=["real", "complex"])
@pytest.mark.parametrize("form", FORMS)
def test_h_transform(form, phase):
    matrix, h = FORMS[form], uniform(N) * phase
    before, after = (
        np.asarray(x if form == "dense" else x.to_dense())
        for x in (matrix, jme.h_transform(matrix, h))
    )
    np.testing.assert_allclose(after, before * h[:, None] / h[:, :, None], atol=1e-13)
