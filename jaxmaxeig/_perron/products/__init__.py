"""The maximal pair by products alone. Start with `route.py`."""
