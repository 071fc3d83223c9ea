"""The maximal (Perron) eigenpair of a matrix, with a bracket that holds it, in JAX.

It implements Mu-Fa Chen, "Global algorithms for maximal eigenpair" (2017). Importing it turns
on JAX's float64, unless the environment sets JAX_ENABLE_X64.
"""

import os as _os

import jax as _jax

# A local switch does not compose with an outer jit or grad.
if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

from . import models, plot
from ._api.grid import Grid
from ._api.h_transform import h_transform
from ._api.positivity import is_eventually_positive
from ._api.sensitivity import elasticity, sensitivity
from ._api.solve import decay_rate, max_eig
from ._api.sweep import SweepInterrupted, sweep
from ._core.result import Eigenpair, History
from ._core.status import ConventionWarning, SolveError, SolveWarning, Status
from ._forms.band.banded import Banded
from ._forms.band.bordered import Bordered
from ._forms.band.tridiagonal import Tridiagonal
from ._forms.convert import as_matrix
from ._forms.generator import Generator
from ._forms.hessenberg import Hessenberg
from ._forms.operator import Operator
from ._forms.sparse.sparse import Sparse
from ._paper.general_initials import GeneralInitials
from ._paper.power import Power
from ._paper.rayleigh import Rayleigh
from ._paper.shifted_inverse import ShiftedInverse
from ._paper.tridiagonal_initials import TridiagonalInitials
from ._perron.auto import Auto
from ._questions.absorption.api import absorption_time, hitting_probability
from ._questions.environments.periodic import periodic_eig
from ._questions.environments.results import Estimate, Threshold
from ._questions.environments.seasonal import periodic_reproduction_number
from ._questions.environments.stochastic import stochastic_growth
from ._questions.environments.target import target_reproduction_number
from ._questions.nonlinear.api import nonlinear_eig
from ._questions.reproduction.api import reproduction_number
from ._questions.stationary.api import quasi_stationary
from ._spectrum.api import leading_eig, spectral_gap, timescales
from ._spectrum.result import Spectrum

__version__ = "0.4.0"

__all__ = [  # noqa: RUF022
    "max_eig", "decay_rate", "Eigenpair", "History", "Status", "SolveError", "SolveWarning",
    "ConventionWarning",
    "as_matrix", "Tridiagonal", "Banded", "Bordered", "Hessenberg", "Sparse", "Operator",
    "Generator",
    "Auto", "ShiftedInverse", "Rayleigh", "TridiagonalInitials", "GeneralInitials", "Power",
    "leading_eig", "Spectrum", "timescales", "spectral_gap",
    "reproduction_number", "absorption_time", "hitting_probability", "nonlinear_eig",
    "periodic_eig", "stochastic_growth", "Estimate",
    "periodic_reproduction_number", "Threshold", "target_reproduction_number",
    "sensitivity", "elasticity", "quasi_stationary", "h_transform", "is_eventually_positive",
    "sweep", "Grid", "SweepInterrupted",
    "models", "plot",
]  # fmt: skip
