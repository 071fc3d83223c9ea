"""The other questions, a folder each. Where one has an `api.py`, start there."""
