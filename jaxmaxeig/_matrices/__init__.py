"""The public matrix types: they check their input, and hand the solvers a form."""
