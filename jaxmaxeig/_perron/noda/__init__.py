"""Noda's iteration for any form that factorises. loop.py is the algorithm."""
