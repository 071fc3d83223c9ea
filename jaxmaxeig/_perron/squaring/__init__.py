"""The float pass for a small dense matrix. Start with `small.py`."""
