"""The nonlinear Perron problem f(v) = λv. `newton.py` has the algorithm."""
