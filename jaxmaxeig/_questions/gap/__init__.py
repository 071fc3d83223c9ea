"""The spectral gap. The H-transform by the Perron vector leaves a chain without killing.

Its gap is a decay rate if it is tridiagonal, and otherwise an eigenvalue of its inverse. These
functions take one member.
"""
