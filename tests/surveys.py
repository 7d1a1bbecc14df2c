"""Small clean tables for each model, on any periods."""

import numpy as np
import pandas as pd
from scipy import signal

import panelbayes as pb

QUICK = {"draws": 20, "tune": 20, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def people(periods=range(2001, 2007), count=40, gamma=0.6):
    """Log wages whose yearly autocorrelation is `gamma`, in the years `periods`."""
    rng, years = np.random.default_rng(0), np.arange(min(periods), max(periods) + 1)
    errors = signal.lfilter([0.25], [1, -gamma], rng.normal(size=(count, len(years) + 30)))[:, 30:]
    table = pd.MultiIndex.from_product([range(count), years], names=["id", "t"]).to_frame(index=False)
    table["school"] = rng.integers(9, 18, count)[table["id"]]
    table["y"] = 1.5 + 0.08 * table["school"] + errors.ravel()
    return table[table["t"].isin(periods)].reset_index(drop=True)


def wage(table, formula="y ~ school", **options):
    return pb.WagePanel(formula, table, unit="id", time="t", **options)


def system(table, formula="y ~ school", **options):
    return pb.SUR([formula], table, unit="id", time="t", **options)


def factor(table, **options):
    return pb.DynamicFactor(
        table.assign(half=table["id"] % 2), group="half", series="id", time="t", value="y", **options
    )


def volatility(table, **options):
    return pb.StochasticVolatility("y", table[table["id"] == 0].eval("y = y - y.mean()"), time="t", **options)


def grouped(table, **options):
    """Each of the first two people becomes a unit with three brackets."""
    brackets = pd.DataFrame({"upper": [1.0, 2, np.inf], "count": [30, 50, 20]})
    rows = table[table["id"] < 2].merge(brackets, how="cross")
    rows.attrs = table.attrs
    return pb.GroupedIncome(rows, unit="id", time="t", upper="upper", count="count", family="fisk", **options)


def deciles(table, **options):
    return pb.decile_growth(table.eval("pay = exp(y)"), time="t", value="pay", bins=2, **options)
