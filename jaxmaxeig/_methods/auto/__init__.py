"""The default method: a file for each stage, and the route through them."""
