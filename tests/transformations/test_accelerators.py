"""What can be shown of a GPU or TPU without one: their algorithms, and what they are given."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import systems
from hard_cases import BANDS
from reference import assert_solved, member
from scipy.sparse.csgraph import connected_components
from systems import uniform

import jaxmaxeig as jme
from jaxmaxeig import models
from jaxmaxeig._forms.band import cyclic_reduction
from jaxmaxeig._jax import programs as compiler
from jaxmaxeig._numerics import bits
from jaxmaxeig._numerics.closure import classes_of

N = 300
A = np.ones((N, N), np.float32)
FORMS = {
    "small dense": lambda a: a[:20, :20],
    "dense": lambda a: a,
    "tridiagonal": lambda a: jme.Tridiagonal(a[0, 1:], a[1], a[2, 1:]),
    "banded": lambda a: jme.Banded(a[:6], 2, 3),
    "bordered generator": lambda a: models.single_birth(N, a[0]),
    "hessenberg": jme.Hessenberg,
    "sparse": lambda a: jme.Sparse(a[0], np.arange(N), np.arange(N)[::-1], N),
    "operator": lambda a: jme.Operator(lambda v, w: w * jnp.roll(v, 1), N, a[0]),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.medium
def test_value_and_gradient_lower_with_no_host_and_no_lapack(form):
    gradient = jax.jit(jax.value_and_grad(lambda a: jme.max_eig(FORMS[form](a)).value))
    traced = gradient.trace(A)
    for platform in "cuda", "tpu":
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "custom_call" not in text and "callback" not in text
        assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)
        assert "xla_cpu" not in text


QUESTIONS = {
    "timescales": lambda a: jme.timescales(a[:9, :9], 2),
    "eigenvalues by Krylov": lambda a: jme.leading_eig(FORMS["sparse"](a), 2).values.real,
    "R0": lambda a: jme.reproduction_number(a[:20, :20], a[20:40, :20]).value,
    "hitting": lambda a: jme.hitting_probability(a[:70, :70], np.arange(70) == 0),
}


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.slow
def test_every_question_multiplies_at_full_precision(question):
    traced = jax.jit(jax.value_and_grad(lambda a: QUESTIONS[question](a).sum())).trace(A)
    lines = traced.lower(lowering_platforms=("cuda",)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.floor
def test_a_tpu_is_never_asked_for_the_bits_of_a_float64():
    gradient = jax.jit(jax.grad(lambda a: jme.max_eig(a).value))
    text = gradient.trace(np.ones((4, 4))).lower(lowering_platforms=("tpu",)).as_text()
    assert "f64" in text and not re.search(r"bitcast_convert.*[fi]64", text)


def test_the_bits_by_arithmetic_are_the_true_ones():
    rng, powers = np.random.default_rng(0), np.ldexp(1.0, np.arange(-1021, 1024))
    x = np.concatenate([powers, np.nextafter(powers, 0), powers * rng.uniform(1, 2, len(powers))])
    x = np.concatenate([x, -x, [0, np.inf, -np.inf]])
    np.testing.assert_array_equal(jax.jit(bits._to_bits)(x), x.view(np.int64))
    np.testing.assert_array_equal(jax.jit(bits._from_bits)(x.view(np.int64)), x)


@pytest.mark.usefixtures("as_an_accelerator")
@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.slow] * ("long" in x or "localised" in x)) for x in BANDS],
)
@pytest.mark.slow
def test_cyclic_reduction_on_the_hard_cases(name):
    build, root, steps = BANDS[name]
    result = jme.max_eig(build())
    assert_solved(result, root)
    assert result.steps <= steps


@pytest.mark.slow
@pytest.mark.usefixtures("as_an_accelerator")
def test_cyclic_reduction_with_a_border_in_a_batch():
    result = jme.decay_rate(models.single_birth(100), mask=np.arange(100) < [[8], [100]], left=True)
    # Table 4.
    np.testing.assert_allclose(result.value, [0.452339, 0.349197], atol=5e-7)
    u, q = np.asarray(result.left_vector[1]), models.single_birth(100).to_dense()
    np.testing.assert_allclose(u @ q, -result.value[1] * u, rtol=1e-11)


@pytest.mark.usefixtures("as_an_accelerator")
@pytest.mark.parametrize("wide", [False, True], ids=["floats", "wide"])
@pytest.mark.parametrize("form", ["dense, in blocks", "hessenberg", "sparse", "banded"])
@pytest.mark.slow
def test_its_eliminations_keep_every_digit(form, wide):
    systems.assert_solves(systems.FORMS[form], wide)


@pytest.mark.usefixtures("as_an_accelerator")
@pytest.mark.parametrize(
    "build",
    [
        lambda: jme.Generator(uniform(4, 4)),
        lambda: jme.Hessenberg(np.triu(uniform(150, 150), 1) / 100 + np.eye(150, k=-1)),
        lambda: jme.Tridiagonal(uniform(200), uniform(201), uniform(200)),
        lambda: jme.Banded(uniform(6, 203), 2, 3),
        lambda: jme.Banded(uniform(14, 300), 7, 6),
    ],
    ids=["written out", "hessenberg", "tridiagonal", "band", "wide band"],
)
@pytest.mark.slow
def test_so_do_several_blocks_and_the_halvings(build, monkeypatch):
    monkeypatch.setattr(cyclic_reduction, "SHORT", 1)
    systems.assert_solves(build(), reference=systems.by_gth)


@pytest.mark.usefixtures("as_an_accelerator")
@pytest.mark.slow
def test_classes_by_squaring():
    edges = np.random.default_rng(0).random((70, 70, 6)) < np.linspace(0, 0.05, 6)
    for k, labels in enumerate(np.transpose(jax.jit(classes_of)(edges))):
        true = connected_components(edges[..., k], connection="strong")[1]
        np.testing.assert_array_equal(labels, [np.flatnonzero(true == c).max() for c in true])


@pytest.mark.usefixtures("as_an_accelerator")
@pytest.mark.slow
def test_operators_share_a_chunk_and_its_arrays_but_not_their_fate():
    ring = np.roll(np.eye(N), 1, 1)

    def solved(weights):
        return jme.max_eig(jme.Operator(lambda v: weights * (ring @ v), N))

    weights = np.random.default_rng(0).uniform(0.9, 1.1, (5, N))
    weights[1], weights[2, 7], weights[3, 7] = 1e200, np.nan, -1
    program = jax.jit(jax.vmap(solved)).lower(weights)
    assert f"{N}x{N}x5x" not in program.as_text()
    result = program.compile()(weights)
    for k in 0, 1, 4:
        assert_solved(member(result, k), np.exp(np.log(weights[k]).mean()))
    assert result.status[2] == jme.Status.NOT_FINITE and not result.ok[3]
    assert result.steps[1] == 0


def test_an_operator_multiplies_at_full_precision():
    def root(a):
        return jme.max_eig(jme.Operator(lambda v, a: jax.jit(jnp.matmul)(a, v), len(a), a)).value

    for a in A, A[:4, :4]:
        products = re.findall(r"precision=\S+", str(jax.make_jaxpr(root)(a)))
        assert products and all("HIGHEST" in x for x in products)


@pytest.mark.slow
def test_float64_is_not_multiplied_in_the_callers_lower_precision():
    def roots(a):
        return [jme.max_eig(m).value for m in (a, jme.Operator(lambda v, a: a @ v, len(a), a))]

    with jax.default_matmul_precision("BF16_BF16_F32"):
        products = re.findall(r"precision=\S+", str(jax.make_jaxpr(roots)(A.astype(float))))
    assert products and not any("BF16" in x for x in products)


def test_only_a_cpu_skips_the_optimisation_of_small_programs(monkeypatch):
    monkeypatch.setattr(compiler, "jit", lambda f, static, **options: options)
    monkeypatch.setattr(compiler, "_known_options", lambda: compiler.QUICKLY)
    options = [compiler._jitted.__wrapped__(abs, True, 0, name) for name in ("cpu", "gpu", "tpu")]
    assert options == [compiler.QUICKLY, {}, {}]


def test_an_unknown_platform_is_named(monkeypatch):
    monkeypatch.setenv("JAXMAXEIG_PLATFORM", "H100")
    with pytest.raises(ValueError, match=r"JAXMAXEIG_PLATFORM.*'H100'"):
        jme.max_eig(np.ones((3, 2, 2)))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["small dense", "tridiagonal", "bordered generator"])
def test_the_bracket_on_a_tpu_allows_for_its_division(form, monkeypatch):
    """Its reciprocal may be off by 198 units in the last place, and a ratio has two."""
    a = np.random.default_rng(0).uniform(1, 2, A.shape).astype(np.float32)
    true = float(jme.max_eig(FORMS[form](a.astype(float))).value)
    monkeypatch.setenv("JAXMAXEIG_PLATFORM", "tpu")
    jax.clear_caches()
    result = jax.device_get(jax.jit(lambda a: jme.max_eig(FORMS[form](a)))(a))
    jax.clear_caches()
    margin = 2 * 198 * np.finfo(np.float32).eps * abs(true)
    assert result.ok and float(result.lower) + margin < true < float(result.upper) - margin
