"""R0: the maximal pair of V^-1 F."""
