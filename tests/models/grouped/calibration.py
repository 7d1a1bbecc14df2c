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
    return pb.GroupedIncome(table(), priors=tight([1.0, 0.0, 0.0, 0.0]), misfit=False, **options)


# Between them these have every kind of feature, and every law by which a survey measures one.
DESIGNS = {
    "shares": {"income_share": "income", "share": "share", "overall_mean": "overall"},
    "brackets": {"upper": "upper", "share": "share", "sample_size": "size", "overall_mean": "overall"},
    "quantiles": {"upper": "upper", "count": "count", "design": "quantiles", "mean": "mean"},
}


def surveyed(design, periods=4, units=1, keep="year >= 0", **changes):
    """With a misfit. Every other period's `size` is blank."""
    data = table(periods, units, 400).assign(share=lambda d: d["count"] / 400, overall=1.2)
    data = data.assign(
        income=data["share"] * data["mean"] / 1.2, size=np.where(data["year"] % 2, np.nan, 400)
    )
    options = {"time": "year", "unit": "unit", "reference": 1.0} | DESIGNS[design] | changes
    model = pb.GroupedIncome(data.query(keep), **options)
    priors = tight([{"a": 1.2, "q": 0.3}.get(name, 0.0) for name in model.definition.parameters])
    priors |= {name: pb.Prior("Gamma", alpha=8, beta=80) for name in ("misfit_sd", "tail_sd")}
    priors |= {
        "misfit_phi": pb.Prior("Beta", alpha=8, beta=4),
        "precision": pb.Prior("LogNormal", mu=6.2, sigma=0.4),
    }
    priors = {name: prior for name, prior in priors.items() if name in model.priors}
    return model.variant(priors=priors | changes.get("priors", {}))
