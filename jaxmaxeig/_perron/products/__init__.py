"""The maximal pair by products alone. Start with `route.py`.

Unlike Arnoldi's, each of Noda's iterates is positive, and so has a bracket.
"""
