"""What can be asked of a matrix: for each, how it is solved, reported and differentiated."""
