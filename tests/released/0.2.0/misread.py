"""The models whose fits are in misread/: input that 0.2.0 read otherwise than it was meant, or let pass."""

import numpy as np
import pandas as pd

import panelbayes as pb


def panel():
    rng = np.random.default_rng(0)
    person, period = np.divmod(np.arange(72), 6)
    table = pd.DataFrame(rng.normal(size=(72, 4)).round(3), columns=["y", "price", "x", "z"])
    table = table.assign(person=person, year=2001 + period, blank=table["y"].mask(rng.random(72) < 0.3))
    table["quarter"] = pd.period_range("2008Q1", periods=6, freq="Q")[period]
    return table.assign(before=table.groupby("person")["y"].shift())


def models():
    def system(*formulas, time="year", **options):
        return pb.SUR(list(formulas), panel(), unit="person", time=time, **options)

    def grouped(columns, **options):
        return pb.GroupedIncome(pd.DataFrame({"year": 2020} | columns), time="year", family="fisk", **options)

    wages = "blank - price ~ I((x > 0) + (z > 0)) + lag((x > 0) + (z > 0)) + unit_mean(x)"
    fifths = [15, 28, 40, 57, 110]
    return {
        "difference": system("y - price ~ I((x > 0) + (z > 0)) + I(quarter >= '2008q2')", time="quarter"),
        "centre": system("y ~ I(center(x) * center(x))"),
        "unit-mean": system("blank ~ x + unit_mean(x)", "z ~ x + unit_mean(x)"),
        "wages": pb.WagePanel(wages, panel(), unit="person", time="year"),
        "simultaneous": system("y ~ price + x", "price ~ y + z", errors="diagonal", effects="none"),
        "lagged": system("y ~ before"),
        "percentiles": grouped(
            {"group": ["p0p50", "p50p90", "p90p100"], "part": [0.19, 0.45, 0.36]},
            group="group",
            income_share="part",
        ),
        "total": grouped(
            {"group": ["Total", "Lowest", "Second", "Third", "Fourth", "Highest"], "income": [50, *fifths]},
            group="group",
            mean="income",
        ),
        "lettered": grouped(
            {"group": ["D1", "D2", "D3", "D5", "D6"], "pay": fifths}, group="group", mean="pay"
        ),
        "cumulative": grouped(
            {"upper": [10, 20, 30, 50, 80, np.inf], "people": [120, 420, 680, 880, 970, 1000]},
            upper="upper",
            count="people",
        ),
        "units": grouped(
            {"group": range(1, 6), "pay": fifths, "all": 600}, group="group", mean="pay", overall_mean="all"
        ),
        "negative": grouped(
            {
                "bracket": ["Less than -$500", "-$500 to $9,999", "$10,000 to $29,999", "$30,000 or more"],
                "people": [25, 290, 460, 225],
            },
            upper="bracket",
            count="people",
        ),
    }
