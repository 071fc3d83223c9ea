"""From a matrix to its maximal pair. `auto.py` lists the two passes, and leads to each loop."""
