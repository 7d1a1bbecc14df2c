"""Forecasts of nlswork's last three waves (1985, 1987, 1988) from those before, by three models.

The held-out covariates are taken as known. A log score is the log predictive density of one held-out log
wage; higher is better. The standard error treats each woman as one observation.
"""

import time
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd

import panelbayes as pb
from benchmarks.harness import scaled, warm_up
from benchmarks.survey import FULL

MODELS = {"normal": {}, "mixture": {"components": 3}, "full": FULL}
LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)


def scores(forecast):
    """For each held-out row, whether each interval covers it, and its log score."""
    columns = {}
    for level in LEVELS:
        table = forecast.summary(level)
        columns[f"{level:.0%} covers"] = table["observed"].between(table["lower"], table["upper"])
        if level == 0.9:
            width = table["upper"] - table["lower"]
    return pd.DataFrame(columns | {"90% width": width, "log score": table["log_score"]}).astype(float)


def main():
    warnings.simplefilter("ignore", pb.DataWarning)
    warnings.simplefilter("ignore", pb.ConvergenceWarning)  # R-hat is printed
    data = pb.datasets.nlswork().dropna(subset=["grade"])
    held = data["year"].isin(np.unique(data["year"])[-3:])
    past, future = data[~held], data[held]
    entrant = ~future["idcode"].isin(past["idcode"])
    parts = {
        "all": slice(None),
        **{f"19{year}": future["year"] == year for year in np.unique(future["year"])},
    }
    parts["new entrants"] = entrant
    print(
        f"\nnlswork: {len(past):,} wages fitted and {len(future):,} held out, {entrant.sum()} of new entrants"
    )

    found = {}
    for name, options in MODELS.items():
        formula = "ln_wage ~ grade + ttl_exp + black"
        model = pb.WagePanel(formula, past, unit="idcode", time="year", **options)
        fit = model.fit(scaled(400), chains=2, cores=1, random_seed=1, progressbar=False, **warm_up())
        start = time.process_time()
        forecast = fit.forecast(future, draws=scaled(2000))
        seconds, found[name] = time.process_time() - start, scores(forecast)
        print(f"{name}: largest R-hat {fit.summary()['r_hat'].max():.3f}; {forecast} in {seconds:.1f} CPU s")

    rows = {(part, name): found[name][chosen].mean() for part, chosen in parts.items() for name in MODELS}
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3f}".format))
    for before, name in pairwise(MODELS):
        gain = found[name]["log score"] - found[before]["log score"]
        error = np.linalg.norm((gain - gain.mean()).groupby(future["idcode"]).sum()) / len(gain)
        print(f"Log score of {name} less {before}: {gain.mean():.3f} a wage (standard error {error:.3f})")


if __name__ == "__main__":
    main()
