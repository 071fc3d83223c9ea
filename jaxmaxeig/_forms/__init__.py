"""The off-diagonal part of a matrix, in each layout, with the elimination that suits it."""
