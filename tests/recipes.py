"""Each recipe's numbers, found again by other means from the variables that it leaves."""

import itertools

import mpmath as mp
import numpy as np
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import lyapunov_exponent
from scipy.linalg import expm
from scipy.optimize import brentq

import jaxmaxeig as jme


def top(a):
    """The two largest eigenvalues, and the first's vector with sum 1."""
    values, vectors = np.linalg.eig(np.asarray(a))
    first, second = np.argsort(-values.real)[:2]
    return (
        values[first].real,
        values[second].real,
        (vectors[:, first] / vectors[:, first].sum()).real,
    )


def population(A, result, damping, years, adult, offspring, U, F, kernel, coarse, **_):
    (root, _, w), v = top(A), top(A.T)[2]
    assert_allclose(result.value, root, rtol=1e-12)
    assert_allclose(jme.elasticity(A), A * np.outer(v, w) / (v @ w * root), atol=1e-12)
    assert_allclose(damping, root / np.sort(abs(np.linalg.eigvals(A)))[-2], rtol=1e-12)
    visits = np.linalg.inv(np.eye(4) - U.to_numpy())
    assert_allclose([years, adult], [visits.sum(0), visits[3] / visits[3, 3]], rtol=1e-12)
    assert_allclose(offspring, top(F.to_numpy() @ visits)[0], rtol=1e-12)
    assert_allclose(coarse, top(kernel(100))[0], rtol=1e-12)


def r0(contacts, result, slopes, **_):
    (radius, _, w), v = top(contacts.T), top(contacts)[2]
    r0 = radius * 0.05 * (0.25 / 0.3) / 0.2
    assert_allclose([result.value, slopes["tracing"]], [r0, -r0 / 0.3], rtol=1e-12)
    assert_allclose(slopes["immune"], -r0 * v * w / (v @ w), rtol=1e-11)


def markov_chain(chain, rate, gap, distribution, slowest, cost, chances, **_):
    q = np.array([[-0.21, 0.2, 0], [0.5, -0.82, 0.3], [0, 0.4, -0.75]])
    first, second, left = top(q.T)
    assert_allclose([rate, gap, *distribution], [-first, first - second, *left], rtol=1e-11)
    assert_allclose(jme.absorption_time(chain), np.linalg.solve(-q, np.ones(3)), rtol=1e-12)
    assert_allclose(1 / slowest, first - np.sort(np.linalg.eigvals(q))[1::-1], rtol=1e-12)
    assert_allclose(cost, np.linalg.solve(-q, [0, 2, 30]), rtol=1e-12)
    ever = np.linalg.solve(-q[:2, :2], q[:2, 2])
    assert_allclose(chances[:2].T, [ever, [0, 0.3 / 0.82]], rtol=1e-12)


def metastable(escape, energy, source, target, x, boltzmann, **_):
    """The rate is the capacity between the wells over the left one's weight. That solve has no
    small eigenvalue, so SciPy's is accurate."""
    links = sp.csr_array((np.exp(-(energy[source] + energy[target]) / 2), (source, target)))
    out, between = x.ravel() > 0.8, abs(x.ravel()) <= 0.8
    jumps = sp.diags_array(1 / links.sum(1)) @ links
    system = sp.eye_array(between.sum()) - jumps[between][:, between]
    committor = 1.0 * out
    committor[between] = sp.linalg.spsolve(system.tocsc(), jumps[between] @ committor)
    flux = (links @ committor)[x.ravel() < -0.8].sum()
    assert_allclose(escape.value, flux / np.exp(-energy[x.ravel() < 0]).sum(), rtol=1e-8)


def control(treatments, result, policy, slope, seeds, found, **_):
    def by_brute_force(seeds):
        A = np.asarray(treatments(seeds))
        policies = itertools.product(range(3), repeat=4)
        return max((top(A[choices, :, range(4)])[0], choices) for choices in policies)

    rate, choices = by_brute_force(4.0)
    assert_allclose([result.value, *policy], [rate, *choices], rtol=1e-12)
    assert_allclose(slope, (by_brute_force(4.001)[0] - by_brute_force(3.999)[0]) / 0.002, rtol=1e-6)
    assert_allclose(found.value, [by_brute_force(s)[0] for s in seeds], rtol=1e-12)


def ode(p, result, elasticities, **_):
    """The product of the two steps of a cycle of infection is the square of R0."""
    survives = 0.1 / (0.1 + p["death"])
    to_people = p["bites"] * 0.3 * p["hatching"] / p["death"] * survives / p["death"]
    assert_allclose(result.value**2, to_people * p["bites"] * 0.5 / p["recovery"], rtol=1e-12)
    expected = dict(bites=1, hatching=0.5, death=-1 - (1 - survives) / 2, recovery=-0.5)
    assert_allclose([elasticities[name] for name in p], [expected[name] for name in p], rtol=1e-11)


def cumulants(rates, steps, mean, variance, skew, tilts, speeds, costs, **_):
    def theta(s):
        tilted = rates * np.vectorize(mp.exp)(s * steps.astype(object))
        values = mp.eig(mp.matrix(tilted - np.diag(rates.astype(object) @ ([mp.mpf(1)] * 3))))[0]
        return max(map(mp.re, values))

    with mp.workdps(30):
        derivatives = [float(mp.diff(theta, 0, k)) for k in (1, 2, 3)]
        slopes = np.array([float(mp.diff(theta, s)) for s in tilts])
        values = np.array([float(theta(mp.mpf(s))) for s in tilts])
    assert_allclose([mean, variance, skew], derivatives, rtol=1e-11)
    assert_allclose([speeds, costs], [slopes, tilts * slopes - values], rtol=1e-11, atol=1e-13)


def savings(rates, source, target, assets, p, shares, slopes, **_):
    def distribution(p):
        moves = sp.csr_array((np.asarray(rates(p)), (source, target))).toarray()
        balance = (moves - np.diag(moves.sum(1))).T
        balance[0] = 1
        return np.linalg.solve(balance, np.eye(len(balance))[0]).reshape(-1, 3).sum(1)

    assert_allclose(shares, distribution(p), atol=1e-13)
    for name in p:
        above, below = (distribution(p | {name: p[name] + h}) @ assets for h in (1e-7, -1e-7))
        assert_allclose(slopes[name], (above - below) / 2e-7, rtol=1e-5)


def sweep(A, grid, rates, **_):
    j, a = (1 - harvest[::50] for harvest in grid.axes.values())
    expected = [[top(A * [1, x, y])[0] for y in a] for x in j]
    assert_allclose(rates[::50, ::50], expected, rtol=1e-12)


def likelihood(herds, k, fit, covariance, draws, **_):
    def log_likelihood(at):
        up = (np.exp(at[0]) * k / 12 + np.exp(at[1])) * (12 - k)
        return herds @ np.log(top(np.diag(up[:-1], -1) + np.diag(k[1:], 1) - np.diag(up + k))[2])

    def gradient(f, at, h=1e-4):
        return np.array([f(at + step) - f(at - step) for step in h * np.eye(2)]) / (2 * h)

    assert_allclose(gradient(log_likelihood, fit.x), 0, atol=1e-3)
    hessian = gradient(lambda at: gradient(log_likelihood, at), fit.x)
    assert_allclose(covariance, np.linalg.inv(-hessian), rtol=1e-2)
    points = np.stack(np.meshgrid(np.linspace(0, 0.8, 60), np.linspace(-7, -1, 60)), -1).reshape(
        -1, 2
    )
    logs = [log_likelihood(at) - np.sum((at - np.log([1, 0.1])) ** 2) / 2 for at in points]
    mean = np.average(points, 0, np.exp(logs - np.max(logs)))
    assert_allclose(draws.mean(0), mean, rtol=0.02)


def seasons(seasons, result, years, found, elasticities, **_):
    spring, summer, autumn = map(np.asarray, seasons)
    assert_allclose(result.value**3, (autumn @ summer @ spring).item(), rtol=1e-12)

    def exponent(As):
        return lyapunov_exponent(As, np.array([[0.8, 0.2]] * 2))

    assert abs(found.value - exponent(np.asarray(years))) < 4 * found.standard_error
    nudges = 1e-5 * np.eye(4).reshape(4, 2, 2)
    slopes = [exponent(years * (1 + d)) - exponent(years * (1 - d)) for d in nudges]
    assert_allclose(elasticities.ravel(), np.array(slopes) / 2e-5, atol=2e-3)


def seasonal_r0(F, V, r0, slopes, K, needed, **_):
    def by_scipy(immune):
        def growth(R):
            months = expm(((1 - immune)[:, None] * F / R - V) * 365 / 12)
            return np.log(top(np.linalg.multi_dot(months[::-1]))[0])

        return brentq(growth, 1, 5, xtol=1e-14)

    assert_allclose(r0(np.zeros(2)), by_scipy(np.zeros(2)), rtol=1e-11)
    assert_allclose(slopes, [(by_scipy(d) - by_scipy(-d)) / 2e-5 for d in 1e-5 * np.eye(2)], 1e-6)
    assert_allclose(top(K * np.array([[1 - needed], [1]]))[0], 1, rtol=1e-12)


CROSS_CHECKS = {
    check.__name__.replace("_", "-"): check
    for check in (
        population,
        seasons,
        seasonal_r0,
        r0,
        ode,
        markov_chain,
        metastable,
        cumulants,
        savings,
        control,
        sweep,
        likelihood,
    )
}
