"""The other questions, a folder each. Read a folder's `api.py`, and then its `route.py`."""
