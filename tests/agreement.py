"""Whether two sets of chains sample the same law."""

import arviz as az
import numpy as np

from panelbayes.diagnostics.convergence import scalars

LIMIT = 4.5


def assert_agree(a, b, names):
    """Means and variances of the named variables agree within Monte Carlo error. Takes fits or DataTrees."""
    x, y = (scalars(getattr(c, "idata", c)["posterior"].to_dataset()[list(names)]) for c in (a, b))
    centre = x.values.mean(axis=(0, 1))
    for power in 1, 2:
        u, v = ((c.values - centre) ** power for c in (x, y))
        error = np.hypot(*(az.mcse(c, chain_axis=0, draw_axis=1) for c in (u, v)))
        z = (u.mean(axis=(0, 1)) - v.mean(axis=(0, 1))) / error
        assert np.abs(z).max() < LIMIT, (power, dict(zip(x["scalar"].values, z.round(1), strict=True)))
    for chains in x, y:  # wide error bars would agree with anything
        assert az.ess(chains.values, chain_axis=0, draw_axis=1).min() > 100
