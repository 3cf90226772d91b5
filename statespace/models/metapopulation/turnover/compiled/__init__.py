"""The turnover models as compiled loops, which sample them without a PyMC graph.

Parameters and effects lie in one vector of ``values``, which ends in a 0 for "no effect". A name
``by_x`` is a derivative of the log density, and ``by_values`` is always added to. Records are
passed as plain tuples, which Numba takes in faster.
"""
