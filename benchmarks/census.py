"""The pure GB2 on the US Census Bureau's household incomes, against its published medians and Ginis.

    python -m benchmarks.census FOLDER

The tables are not bundled: docs/grouped-income.md names them and their columns.
"""

import argparse

import pandas as pd

import panelbayes as pb
from benchmarks.harness import read_table, scaled

KEYS = ["unit", "year"]
TABLES = {"us_income_brackets": {}, "us_income_quantile_groups": {"design": "quantiles", "mean": "mean"}}
UNITS = (["all"], ["white_not_hispanic", "black", "hispanic", "asian"])


def run(data, options, published):
    columns = {"unit": "unit", "time": "year", "upper": "upper", "share": "share"}
    model = pb.GroupedIncome(data, **columns, **options, sample_size=50_000, misfit=False)
    fit = model.fit(scaled(1000), random_seed=1, progressbar=False)
    found = fit.inequality(scaled(1000))[["median", "gini"]].mean(["chain", "draw"]).to_dataframe()
    found = found.loc[pd.MultiIndex.from_frame(data[KEYS].drop_duplicates())].rename_axis(KEYS)
    medians = (100 * (found["median"] / published["median"] - 1)).dropna()
    far = medians[medians.abs() > 3]
    print(
        f"  R-hat {fit.summary()['r_hat'].max():.3f}; largest gap in a median {medians.abs().max():.1f}%, "
        f"in a Gini {(found['gini'] - published['gini']).abs().max():.3f}; "
        f"{len(far)} of {len(medians)} medians off by over 3%: {far.round(1).to_dict()}",
        flush=True,
    )


def main(folder):
    read = {name: read_table(folder, name, "grouped-income") for name in [*TABLES, "us_gini"]}
    published = read["us_income_brackets"].groupby(KEYS)[["median"]].first()
    published = published.join(read["us_gini"].set_index(KEYS))
    for name, options in TABLES.items():
        for units in UNITS:
            print(f"{name}: {', '.join(units)}")
            run(read[name][read[name]["unit"].isin(units)], options, published)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder")
    main(parser.parse_args().folder)
