"""The maximal (Perron) eigenpair of a matrix, with a bracket that proves it, in JAX.

It implements Mu-Fa Chen, "Global algorithms for maximal eigenpair" (2017). Importing it turns
on JAX's float64, unless the environment sets JAX_ENABLE_X64.
"""

import os as _os

import jax as _jax

# A local switch does not compose with an outer jit or grad.
if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

from . import models, plot
from ._analysis import (
    elasticity,
    h_transform,
    is_eventually_positive,
    quasi_stationary,
    sensitivity,
)
from ._grid import Grid
from ._matrices.convert import as_matrix
from ._matrices.generator import Generator
from ._matrices.operator import Operator
from ._matrices.sparse import Sparse
from ._matrices.structured import Banded, Bordered, Hessenberg, Tridiagonal
from ._methods.auto import Auto
from ._methods.initials import GeneralInitials, TridiagonalInitials
from ._methods.power import Power
from ._methods.rayleigh import Rayleigh
from ._methods.shifted_inverse import ShiftedInverse
from ._result import Eigenpair, History
from ._solve import decay_rate, max_eig
from ._status import SolveError, SolveWarning, Status
from ._sweep import SweepInterrupted, sweep

__version__ = "0.1.0"

__all__ = [
    "Auto",
    "Banded",
    "Bordered",
    "Eigenpair",
    "GeneralInitials",
    "Generator",
    "Grid",
    "Hessenberg",
    "History",
    "Operator",
    "Power",
    "Rayleigh",
    "ShiftedInverse",
    "SolveError",
    "SolveWarning",
    "Sparse",
    "Status",
    "SweepInterrupted",
    "Tridiagonal",
    "TridiagonalInitials",
    "as_matrix",
    "decay_rate",
    "elasticity",
    "h_transform",
    "is_eventually_positive",
    "max_eig",
    "models",
    "plot",
    "quasi_stationary",
    "sensitivity",
    "sweep",
]
