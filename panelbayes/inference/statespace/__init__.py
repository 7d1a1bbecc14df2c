"""State spaces with Gaussian AR(1) transitions and any observation density.

All units lie end to end in one array of rows. A unit's first row is its initial state, which forgets
the row before it, so the kernels see one long chain and need no special cases.
"""
