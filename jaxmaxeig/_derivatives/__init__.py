"""Derivatives by the implicit function theorem at the solution."""
