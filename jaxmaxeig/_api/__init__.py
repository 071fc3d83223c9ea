"""The public functions: they read the input, solve each member, and warn."""
