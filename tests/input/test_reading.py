"""Every question reads its input alike: containers, orientation, signs and round-off."""

import io
import pickle
import threading
import warnings

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from graphs import bowl, well
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import jaxmaxeig as jme
from jaxmaxeig import ConventionWarning, Generator, SolveWarning, absorption_time

# The first two states are killed.
P = np.array([[3, 2, 1, 2], [1, 4, 3, 1], [2, 1, 4, 3], [4, 1, 2, 3]]) / 10
EYE, NAMES, ORDER = np.eye(4), list("abcd"), [2, 0, 3, 1]


def from_csv(a, rows, columns):
    frame = pd.DataFrame(a[:, ORDER], rows, [columns[k] for k in ORDER])
    return pd.read_csv(io.StringIO(frame.to_csv()), index_col=0)


def with_round_off(a):
    return np.where(a == 0, -1e-18, a)


KINDS = {
    "array": lambda a: a,
    "lists": lambda a: a.tolist(),
    "numbered CSV": lambda a: from_csv(a, range(4), range(4)),
    "untidy CSV": lambda a: from_csv(a, NAMES, [" a", "B ", "\xa0c", "D"]),
    "nullable frame": lambda a: pd.DataFrame(a).astype("Float64"),
    "DataArray": lambda a: xr.DataArray(a[:, ORDER], [("i", NAMES), ("j", np.take(NAMES, ORDER))]),
    "SciPy": sp.coo_array,
    "BCOO": BCOO.fromdense,
    "graph": lambda a: nx.from_numpy_array(a, create_using=nx.DiGraph),
    "Sparse": lambda a: jme.Sparse(a[a != 0], *np.nonzero(a), 4),
}


def lapack(a):
    values, vectors = np.linalg.eig(a)
    order = np.lexsort((-values.imag, -values.real))
    return values[order], abs(vectors[:, order[0]])


VALUES, RIGHT = lapack(P)
ROOT, SECOND = VALUES.real[:2]
LEFT = lapack(P.T)[1]
SLOPES = np.outer(LEFT, RIGHT) / (LEFT @ RIGHT)
TIMES = np.linalg.solve(EYE - P, np.ones(4))


def dense(x):
    return x.to_dense() if hasattr(x, "to_dense") else x


QUESTIONS = {
    "max_eig": (lambda held: jme.max_eig(held(P)).vector, RIGHT),
    "decay_rate": (lambda held: jme.decay_rate(held(P - EYE)).value, 1 - ROOT),
    "quasi_stationary": (lambda held: jme.quasi_stationary(held(P)), LEFT / LEFT.sum()),
    "spectral_gap": (lambda held: jme.spectral_gap(held(P)).value, ROOT - SECOND),
    "leading_eig": (lambda held: jme.leading_eig(held(P), 2).values, VALUES[:2]),
    "timescales": (lambda held: jme.timescales(held(P), 1), [1 / (ROOT - SECOND)]),
    "absorption_time": (lambda held: absorption_time(held(P - EYE)), TIMES),
    "hitting_probability": (
        lambda held: jme.hitting_probability(held(P - EYE), np.arange(4) == 3),
        [*np.linalg.solve((EYE - P)[:3, :3], P[:3, 3]), 1],
    ),
    "reproduction_number": (
        lambda held: jme.reproduction_number(held(P), held(EYE - P)).value,
        ROOT / (1 - ROOT),
    ),
    "periodic_eig": (lambda held: jme.periodic_eig([held(P), held(P)]).vector[1], RIGHT),
    "stochastic_growth": (
        lambda held: jme.stochastic_growth([held(P)], key=jax.random.key(0), steps=1).value,
        np.log(ROOT),
    ),
    "periodic_reproduction_number": (
        lambda held: jme.periodic_reproduction_number(held(P), [held(EYE - P)], 1).value,
        ROOT / (1 - ROOT),
    ),
    "target_reproduction_number": (
        lambda held: jme.target_reproduction_number(held(P), P > 0).value,
        ROOT,
    ),
    "sensitivity": (lambda held: dense(jme.sensitivity(jme.as_matrix(held(P)))), SLOPES),
    "elasticity": (lambda held: dense(jme.elasticity(jme.as_matrix(held(P)))), P * SLOPES / ROOT),
    "h_transform": (lambda held: dense(jme.h_transform(held(P), RIGHT)).sum(1), ROOT),
    "is_eventually_positive": (lambda held: jme.is_eventually_positive(held(P)), True),
    "as_matrix": (lambda held: dense(jme.as_matrix(held(P))), P),
    "Generator": (lambda held: Generator(held(P), [0.2, 0.1, 0, 0]).to_dense(), P - EYE),
    "from_matrix": (lambda held: Generator.from_matrix(held(P - EYE)).killing, [0.2, 0.1, 0, 0]),
    "from_probabilities": (
        lambda held: Generator.from_probabilities(held(P)).killing,
        [0.2, 0.1, 0, 0],
    ),
}


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.medium
def test_every_kind_of_input_gives_every_answer(question):
    ask, true = QUESTIONS[question]
    for kind, held in KINDS.items():
        assert_allclose(ask(held), true, rtol=1e-12, err_msg=kind)


@pytest.mark.parametrize("question", QUESTIONS)
def test_every_question_names_the_same_fault(question):
    ask, _ = QUESTIONS[question]
    with pytest.raises(TypeError, match="LinearOperator"):
        ask(aslinearoperator)
    with pytest.raises(ValueError, match="labels"):
        ask(lambda a: pd.DataFrame(a, NAMES, list("bcde")))


def test_no_public_function_is_left_out():
    functions = {name for name in jme.__all__ if name.islower()} - {"sweep", "models", "plot"}
    # This one takes no matrix.
    functions.remove("nonlinear_eig")
    assert functions <= QUESTIONS.keys()


def metropolis(potential):
    steps = np.diff(potential)
    return np.diag(np.minimum(1, np.exp(-steps)), 1) + np.diag(np.minimum(1, np.exp(steps)), -1)


@pytest.mark.parametrize("side", [4, pytest.param(30, marks=pytest.mark.slow)])
@pytest.mark.medium
def test_the_law_of_a_stored_metastable_chain(side):
    well_, bowl_ = well(10, 50), bowl(side, 1)
    rates = sp.kronsum(sp.coo_array(metropolis(bowl_)), metropolis(well_)).toarray()
    law = np.exp(-well_[:, None] - bowl_).ravel()
    Q, steps = rates - np.diag(rates.sum(1)), rates / 7 + np.diag(1 - (rates / 7).sum(1))
    for a in Q, steps, steps - np.eye(len(Q)), 0.9 * steps, sp.csr_array(Q):
        assert_allclose(jme.quasi_stationary(a), law / law.sum(), rtol=1e-12)


@pytest.mark.slow
def test_the_left_vector_of_a_matrix_that_is_no_chain():
    scale = 2.0 ** np.array([0, 200, -200, 100])
    found = jme.quasi_stationary([P * scale / scale[:, None], 1e-30 * P])
    assert_allclose(found, [x / x.sum() for x in (LEFT * scale, LEFT)], rtol=1e-12)


def test_survival_from_columns_to_rows_is_noticed():
    U = np.array([[0, 0, 0], [0.5, 0.4, 0], [0, 0.3, 0.9]])
    master = np.array([[-5, 1], [5, -3]])
    for ask in (
        lambda: absorption_time(U - np.eye(3)),
        lambda: absorption_time(master),
        lambda: Generator.from_probabilities(U),
        lambda: jme.quasi_stationary(U),
    ):
        with pytest.raises(ValueError, match="transpose"):
            ask()
    assert_allclose(absorption_time(Generator.from_matrix(U - np.eye(3), tol=0)), [1, 2.5, 17.5])
    assert_allclose(absorption_time(U.T - np.eye(3)), [13 / 3, 20 / 3, 10])


def test_round_off_below_zero_harms_no_time():
    q = np.array([[-1, 0.5, 0], [0, -1, 0.5], [0, 0, -1]])
    assert_allclose(absorption_time(with_round_off(q)), [1.75, 1.5, 1], rtol=1e-14)
    # Here it decides whether a time is finite.
    with pytest.warns(SolveWarning, match="NEGATIVE_RATE"):
        absorption_time(Generator([[0, -1e-18], [1, 0]], [0, 1]))


@pytest.mark.slow
def test_a_wrong_sign_is_named():
    path = nx.laplacian_matrix(nx.path_graph(4)).toarray()
    for a in path, Generator([[0, 1, 0, 0], [1, 0, -0.5, 0], [0, 1, 0, 1], [0, 0, 1, 0]]):
        with warnings.catch_warnings(record=True, action="always") as seen:
            gap = jme.spectral_gap(a)
        assert "minus sign" in str(seen[0].message)
        assert gap.status == jme.Status.NEGATIVE_RATE
    for question in jme.timescales, jme.leading_eig:
        with pytest.warns(SolveWarning, match="NEGATIVE_RATE"):
            question(a, 2)
    with pytest.warns(SolveWarning, match="minus sign"):
        assert np.isnan(jme.timescales(path, 2)).all()
    assert np.isnan(jax.jit(jme.timescales, static_argnums=1)(path * 1.0, 2)).all()
    # Its eigenvalues are 2.75, 1.25 twice and -1.25, and the first has positive vectors.
    assert_allclose(jme.spectral_gap(1 - 1.25 * np.eye(4)[::-1]).value, 1.5, rtol=1e-13)


def test_a_missing_value_is_not_finite():
    frame = pd.DataFrame(P).astype("Float64")
    frame.iloc[0, 1] = pd.NA
    for a in frame, frame.astype(object):
        with pytest.warns(SolveWarning, match="NOT_FINITE"):
            jme.max_eig(a)
    with pytest.raises(ValueError, match="missing"):
        jme.max_eig(P, mask=pd.Series([True, None, True, True], dtype="boolean"))


def test_what_a_masked_array_hides_is_never_read():
    hidden = np.ma.masked_equal([[1.0, 999], [3, 2]], 999)
    for a in hidden, [hidden, hidden], list(hidden), [[[1, 2], hidden[0]]]:
        with pytest.raises(ValueError, match="masked entries"):
            jme.max_eig(a)
    with pytest.raises(ValueError, match="masked entries"):
        jme.max_eig(P, mask=np.ma.array([True] * 4, mask=[0, 1, 0, 0]))


def test_small_types_do_not_wrap_around_or_count_twice():
    graph = nx.Graph([(i, 1, {"weight": np.uint8(1)}) for i in (0, 1)])
    assert_allclose(jme.max_eig(graph).value, (1 + 5**0.5) / 2)
    edges, places = np.array([True, True, False, True]), ([0, 0, 1, 1], [1, 1, 0, 0])
    for a in jme.Sparse(edges, *places, 2), jme.as_matrix(sp.coo_array((edges, places))):
        assert a.to_dense().tolist() == [[0, 1], [1, 0]]


def test_edges_that_carry_another_number():
    with pytest.warns(ConventionWarning, match="'rate'"):
        jme.max_eig(nx.DiGraph([(0, 1, {"rate": 2}), (1, 0, {"rate": 8})]))
    for data in {"colour": "red", "open": True}, {"weight": 1, "length": 7}:
        assert jme.max_eig(nx.Graph([(0, 1, data)])).value == pytest.approx(1)


def test_sensitivity_leaves_the_warning_filters_alone(monkeypatch):
    monkeypatch.setattr(warnings, "catch_warnings", None)
    before, found = list(warnings.filters), []
    threads = [threading.Thread(target=lambda: found.append(jme.sensitivity(P))) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    monkeypatch.undo()
    assert warnings.filters == before
    assert_allclose(found, [SLOPES] * 3, rtol=1e-12)


def test_an_interrupted_sweep_can_be_pickled():
    error = pickle.loads(pickle.dumps(jme.SweepInterrupted({"x": [1.0]}, 1)))
    assert (error.results, error.completed) == ({"x": [1.0]}, 1)
