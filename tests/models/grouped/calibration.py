import numpy as np
import pandas as pd

import panelbayes as pb


def table(periods=4, units=1, size=200):
    """Four groups a period. Both designs can read it."""
    index = pd.MultiIndex.from_product([range(units), range(periods)], names=["unit", "year"]).repeat(4)
    columns = {"upper": [0.6, 1.0, 1.7, np.inf], "count": np.array([0.2, 0.3, 0.3, 0.2]) * size}
    columns["mean"] = [0.45, 0.8, 1.3, 2.4]
    return pd.DataFrame(
        {name: np.tile(x, periods * units) for name, x in columns.items()}, index
    ).reset_index()


def tight(centre):
    return {
        "x0": pb.Prior("Normal", mu=centre, sigma=0.15),
        "phi": pb.Prior("Normal", mu=0.95, sigma=0.02),
        "beta": pb.Prior("Normal", mu=0.03, sigma=0.02),
        "sigma": pb.Prior("Gamma", alpha=8, beta=160),
    }


def example():
    options = {"time": "year", "upper": "upper", "count": "count", "reference": 1.0}
    return pb.GroupedIncome(table(), priors=tight([1.0, 0.0, 0.0, 0.0]), **options)
