"""Noda's iteration for any form that factorises, in floats or in wide numbers. Read it in order:

    iterates.py           what a turn is given, and what it finds
    loop.py               the algorithm: each turn has one factorisation
    resolvent.py          the shifted matrix and the bracket; generator_resolvent.py likewise
    inverse_iteration.py  the solves of a turn, and the support
    shifts.py             the next shift, and when to stop
    start.py, passes.py   what comes before and after, in each arithmetic
    verification.py       the vector's condition and the left vector, from the last factors

Floats leave to the wide pass a root that is defective or exactly 0, a vector whose tails converge
too slowly, and a left vector that does not settle.
"""
