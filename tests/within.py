"""A shuffled panel with gaps, and its lags worked out by pandas."""

import numpy as np
import pandas as pd


def panel(people=40, years=9, gaps=0.15, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.MultiIndex.from_product([range(people), range(1970, 1970 + years)], names=["id", "year"])
    data = data.to_frame(index=False)
    size = len(data)
    data = data.assign(x=rng.uniform(1, 3, size), z=rng.normal(size=size), female=data.id % 2)
    data = data.assign(status=rng.choice(["idle", "ill", "work"], size), code=rng.integers(1, 4, size))
    effect = rng.normal(size=people)[data.id]
    data = data.assign(y=data.x + effect + rng.normal(size=size), w=effect + rng.normal(size=size))
    inside = data.year.between(1972, 1967 + years)
    absent = (inside & (rng.random(size) < gaps)) | ((data.id % 5 == 0) & (data.year == 1970))
    return data[~absent].sample(frac=1, random_state=seed)


def on_grid(data, fill=False):
    """Every year from each person's first to last, on the index (id, year)."""
    parts = {}
    for person, rows in data.groupby("id"):
        rows = rows.drop(columns="id").set_index("year")
        rows = rows.reindex(pd.RangeIndex(rows.index.min(), rows.index.max() + 1, name="year"))
        if fill:
            rows[["x", "z"]] = rows[["x", "z"]].interpolate()
            rows[["status", "code", "female"]] = rows[["status", "code", "female"]].ffill()
        parts[person] = rows
    return pd.concat(parts, names=["id"])


def shift(values, k=1):
    return values.groupby("id").shift(k)


def mean(values):
    return values.groupby("id").transform("mean")
