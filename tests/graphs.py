"""Sparse matrices that several tests use."""

import functools

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

import jaxmaxeig as jme
from jaxmaxeig._forms.sparse.sparse import Packed


def well(n, barrier):
    x = np.linspace(-1.5, 1.5, n)
    return barrier * ((x**2 - 1) ** 2 + 0.1 * x)


def bowl(n, height):
    return height * np.linspace(-1.5, 1.5, n) ** 2


def grid(*potentials):
    """The rates of a walk whose law is exp(-potential) along each axis, in the order of `ravel`."""
    halves = [np.diff(potential) / 2 for potential in reversed(potentials)]
    chains = [sp.diags_array([np.exp(h), np.exp(-h)], offsets=[-1, 1]) for h in halves]
    return sp.csr_array(functools.reduce(sp.kronsum, chains))


def queue(n, up, down):
    return sp.diags_array([down, up], offsets=[-1, 1], shape=(n, n), dtype=float)


def ring(n, rate):
    return sp.diags_array([rate, rate], offsets=[1, 1 - n], shape=(n, n), dtype=float)


def neighbours(n, dimensions, count):
    """Each of n random points leads to its nearest ones, at the rate 1."""
    points = np.random.default_rng(0).normal(size=(n, dimensions))
    near = KDTree(points).query(points, count + 1)[1][:, 1:].ravel()
    return sp.csr_array((np.ones(near.size), (np.arange(n).repeat(count), near)), (n, n))


def permutations(n, count, seed=0):
    """A graph that mixes quickly, with as many edges into each state as out of it."""
    rng = np.random.default_rng(seed)
    return sum(sp.eye_array(n, format="csr")[rng.permutation(n)] for _ in range(count))


def regular_pair(n, link):
    """Two such graphs, joined so that the first holds 0.9 of the law."""
    halves = (permutations(n, 3, seed) for seed in (0, 1))
    a = sp.lil_array(sp.block_diag([half + half.T for half in halves]))
    a[0, n], a[n, 0] = link, 9 * link
    return sp.csr_array(a)


def tree(n, rng):
    a = sp.csr_array((np.ones(n - 1), (np.arange(1, n), rng.integers(np.arange(1, n)))), (n, n))
    return a + a.T


def eliminated(values, rows, columns, n):
    """A `Sparse` with its plan, even if it is so small that it would be made dense."""
    pattern = jme.Sparse(values, rows, columns, n)._pattern
    return Packed.planned(values, pattern, pattern.plan)


def shuffled(a, *vectors):
    order = np.random.default_rng(1).permutation(a.shape[0])
    return sp.csr_array(a)[order][:, order], *(x[order] for x in vectors)
