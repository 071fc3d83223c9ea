"""What a method may ask of a matrix, and the two ways to hold its diagonal."""

from .eigentriple import Eigentriple, Point
from .factors import Factors, PivotRule
from .generator import GeneratorProblem
from .problem import Problem
from .rates import Rates, transposed
from .rounding import Bounds
