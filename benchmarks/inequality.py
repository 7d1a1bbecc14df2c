"""Default fits to published tables, against the figures that their producers computed from the records.

    python -m benchmarks.inequality FOLDER [CASE ...]

The tables are not bundled: docs/misfit.md names them and their columns. A case that ends in "-held" leaves
out every fourth survey inside a unit's run, and scores those.
"""

import argparse
import sys
import time
import warnings

import numpy as np
import xarray as xr

import panelbayes as pb
from benchmarks.harness import read_table, scaled, warm_up

LIMITS = {"upper": "upper", "design": "quantiles"}
CASES = {
    "shares": ("pip_shares", {"group": "decile", "income_share": "income", "overall_mean": "mean"}),
    "counties": ("county_brackets", {"upper": "upper", "count": "households", "overall_mean": "mean"}),
    "means": ("pip_limits", LIMITS | {"mean": "mean"}),
    "limits": ("pip_limits", LIMITS | {"overall_mean": "overall_mean"}),
}
KEYS = ["unit", "year"]


def read(folder, name):
    data = read_table(folder, name, "misfit").rename(columns={"country": "unit", "fips": "unit"})
    if name == "pip_shares":  # of two surveys in a year, keep the country's usual kind
        usual = data.groupby("unit")["welfare_type"].transform(lambda kinds: kinds.mode()[0])
        data = data[~data.duplicated(KEYS, keep=False) | (data["welfare_type"] == usual)]
        data = data.melt([x for x in data if not x.startswith("decile")], None, "decile", "income")
    return data if "year" in data else data.assign(year=2010)


def line(name, draws, published):
    lower, median, upper = np.nanquantile(draws, [0.05, 0.5, 0.95], axis=0)
    error, held = median - published, (lower <= published) & (published <= upper)
    return (
        f"  {name}, {len(error)} surveys: median error {np.median(np.abs(error)):.4f}, root mean square "
        f"{np.sqrt(np.mean(error**2)):.4f}, bias {error.mean():.4f}; 90% intervals hold {held.mean():.0%}, "
        f"with a median half-width of {np.median(upper - lower) / 2:.4f}"
    )


def run(folder, case):
    name, options = CASES[case.removesuffix("-held")]
    data = read(folder, name)
    scored = surveys = data.drop_duplicates(KEYS).sort_values(KEYS)
    if case.endswith("-held"):
        by_unit = surveys.groupby("unit")
        held = (by_unit.cumcount() % 4 == 3) & (by_unit.cumcount(ascending=False) > 0)
        scored, surveys = surveys[held], surveys[~held]
        data = data.merge(surveys[KEYS])
    model, start = pb.GroupedIncome(data, unit="unit", time="year", **options), time.perf_counter()
    fit = model.fit(scaled(1000), random_seed=1, progressbar=False, **warm_up())
    seconds, table = time.perf_counter() - start, fit.summary()
    print(
        f"{case}: {seconds:.0f} s, {fit.run.record['cpu_seconds']:.0f} CPU s, {fit.run.settings.sweeps} "
        f"sweeps a draw, R-hat {table['r_hat'].max():.3f}, ESS {table['ess_bulk'].min():.0f}, "
        f"{'converged' if fit.run.converged else 'NOT CONVERGED'}"
    )
    found = fit.inequality(scaled(1000), poverty_line=1.9 if "headcount" in data else None)
    found = found.sel(unit=xr.DataArray(scored["unit"].values), time=xr.DataArray(scored["year"].values))

    def score(title, measure, column, chosen):
        draws, chosen = found[measure].values.reshape(-1, len(scored)), chosen.to_numpy()
        print(line(title, draws[:, chosen], scored[column].to_numpy()[chosen]))

    score("Gini", "gini", "gini", scored["gini"].notna())
    for unit in scored["unit"].unique() if scored["unit"].nunique() <= 2 else ():
        score(f"Gini of {unit}", "gini", "gini", scored["unit"] == unit)
    if "headcount" in data:
        score("Poverty rates over 2%", "absolute_poverty_rate", "headcount", scored["headcount"] > 0.02)
        score("Mean log deviation", "mld", "mld", scored["mld"].notna())
    if case.endswith("-held"):
        known = {unit: own[["year", "gini"]].values.T for unit, own in surveys.groupby("unit")}
        errors = [np.interp(row.year, *known[row.unit]) - row.gini for row in scored.itertuples()]
        middle, spread = np.median(np.abs(errors)), np.sqrt(np.mean(np.square(errors)))
        print(f"  Interpolating the published Gini: median error {middle:.4f}, root mean square {spread:.4f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("cases", nargs="*", choices=[*CASES, *(f"{case}-held" for case in CASES)])
    asked = parser.parse_args()
    warnings.simplefilter("ignore", pb.ConvergenceWarning)  # it is printed
    for case in asked.cases or [*CASES, "shares-held", "means-held", "limits-held"]:
        run(asked.folder, case)
        sys.stdout.flush()


if __name__ == "__main__":
    main()
