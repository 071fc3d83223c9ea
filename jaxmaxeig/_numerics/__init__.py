"""Arithmetic that knows no eigenproblem: wide numbers, products and Krylov spaces."""

from .wide import Number, Wide
