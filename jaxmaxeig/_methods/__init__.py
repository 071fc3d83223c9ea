"""The public methods, a file for each."""
