"""Random chains, in the forms that people hold them in."""

import numpy as np
from contract import EXAMPLES

import jaxmaxeig as jme

N = 6
NEIGHBOURS = abs(np.arange(N) - np.arange(N)[:, None]) == 1


def tridiagonal(a):
    return jme.Tridiagonal(*(a.diagonal(k, -2, -1) for k in (-1, 0, 1)))


FORMS = {"dense": (lambda a: a, ~np.eye(N, dtype=bool)), "tridiagonal": (tridiagonal, NEIGHBOURS)}


def drawn(case, *arguments):
    cases = [case(np.random.default_rng(seed), *arguments) for seed in range(EXAMPLES)]
    return [np.array(field) for field in zip(*cases, strict=True)]


def random_rates(rng, pattern, decades, zeros=0.4):
    rates = 10 ** rng.uniform(-decades, 0, pattern.shape) * pattern
    return rates * (rng.random(pattern.shape) >= rng.choice([0, zeros]))
