"""The stationary or quasi-stationary distribution of a chain."""
