"""The leading eigenvalues, and from them the timescales and the gap. Read it in this order:

    api.py          the three public functions
    chain.py        the matrix less its greatest row sum, which is a killed Markov chain
    route.py        the stages, from the quickest to the most careful
    modes.py        what they hand on, and how eigenvalues are ranked
    operators.py    the matrix and its shifted inverse
    balancing.py    the H-transform that makes them nearly symmetric
    ritz.py         the leading eigenvalues of either, with their errors
    krylov.py       the same from a Krylov space, which block_krylov.py builds
    search.py       rounds of inverses, so that none is missed and each keeps its digits
    shifts.py       which shift to try next, and what has been ruled out
    products.py     the same from products alone
    periods.py      the eigenvalues that have exactly the root's modulus
    polish.py       the vectors' digits in unlikely states
    verification.py which vectors rounding has not decided
    derivatives.py  how eigenvalues and vectors move
    questions.py    the three answers, of which result.py has the `Spectrum`

The gap of a tridiagonal matrix has a true bracket, from birth_death.py and determinant.py.

All but `api.py`, `chain.py` and `route.py` work on one member at a time.
"""
