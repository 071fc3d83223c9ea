"""Any pattern, by multifrontal elimination. All but the last two of these run on the host:

    layout.py         the entries for products
    dissection.py     the order of the states, as a tree of fronts; or minimum_degree.py
    fronts.py         the fill
    panels.py         the fronts, cut into tiles
    schedule.py       those in steps of one shape
    plan.py           the tables of indices for each step
    multifrontal.py   the arithmetic of a step
    tiles.py          the loops over the steps

A small pattern gets a shape with room to spare, which later ones share. That decides the order of
some sums, so the last bits of a result can depend on the patterns that came before it.

The separators are levels of breadth-first searches. METIS would find smaller ones on irregular
graphs, but its Python package lacks wheels for some platforms that JAX runs on.
"""
