"""`max_eig` and its relatives: they read the input, have each member solved, and warn."""
