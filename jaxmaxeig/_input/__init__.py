"""How the caller's input is read and judged. Every question takes its reading from here.

Nothing here knows a form: a matrix shows its entries through `Entries`, or through `RowTotal`.
"""
