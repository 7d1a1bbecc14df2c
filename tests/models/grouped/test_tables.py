"""Tables as people have them: each form gives the same groups, or an error that names its cause."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import panelbayes as pb
from tests.models.grouped.calibration import table

INCOME = np.array([0.06, 0.11, 0.16, 0.23, 0.44])
FIFTHS = pd.DataFrame(
    {"year": np.repeat([2000, 2001], 5), "fifth": [1, 2, 3, 4, 5] * 2, "s": np.tile(INCOME, 2)}
)
FIFTHS = FIFTHS.assign(lorenz=np.tile(INCOME.cumsum(), 2), p=FIFTHS["fifth"] / 5, mean=30.0)
ORIGIN = pd.DataFrame({"year": [2000, 2001], "fifth": 0, "p": 0.0, "lorenz": 0.0, "mean": 30.0})
LIMITS = FIFTHS.assign(u=[14, 20, 28, 42, np.nan] * 2)
QUANTILES = {"upper": "u", "design": "quantiles", "income_share": None}
LABELS = ["Lowest 20%", "Second 20%", "Third 20%", "Fourth 20%", "Highest 20%"] * 2


def read(data=FIFTHS, **options):
    given = {"time": "year", "group": "fifth", "income_share": "s", "overall_mean": "mean"}
    return pb.GroupedIncome(data, **given | options).definition.layout.table


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (FIFTHS.assign(s=100 * FIFTHS["s"]), {}),
        (FIFTHS.assign(w=20), {"share": "w"}),
        (FIFTHS.assign(fifth=LABELS), {}),
        (FIFTHS, {"group": None}),
        (FIFTHS, {"income_share": "lorenz"}),
        (FIFTHS, {"share": "p"}),
        (FIFTHS, {"income_share": "lorenz", "share": "p", "group": None}),
        (FIFTHS.query("fifth < 5"), {"income_share": "lorenz", "share": "p"}),
        (
            FIFTHS.query("fifth < 5").eval("p = 100 * p").eval("lorenz = 100 * lorenz"),
            {"income_share": "lorenz", "share": "p"},
        ),
        (pd.concat([FIFTHS, ORIGIN]), {"income_share": "lorenz", "share": "p"}),
        (pd.concat([FIFTHS, ORIGIN]), {"income_share": "lorenz"}),
        (FIFTHS.assign(m=150 * FIFTHS["s"]), {"income_share": None, "overall_mean": None, "mean": "m"}),
        (FIFTHS.assign(mean=np.where(FIFTHS["fifth"] == 3, 30, np.nan)), {}),
    ],
)
def test_every_form_of_shares_gives_the_same_groups(data, options):
    found = read(data.sample(frac=1, random_state=0), **options)
    np.testing.assert_allclose(found.share, 0.2)
    np.testing.assert_allclose(found.mean, np.tile(5 * INCOME, 2))
    np.testing.assert_allclose(found.overall, 30)
    assert not found.sized.any()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (FIFTHS.drop(index=0), {}, "missing group"),
        (FIFTHS.drop(index=2), {}, "missing group"),
        (FIFTHS.drop(index=4), {}, "add to 0.56"),
        (pd.concat([FIFTHS, FIFTHS[:5]]), {}, "Duplicate year and fifth"),
        (FIFTHS.assign(fifth=6 - FIFTHS["fifth"]), {}, "poorest group first"),
        (FIFTHS.assign(s=FIFTHS["s"].mask(FIFTHS.index == 3)), {}, "blank.*row 3"),
        (FIFTHS.assign(mean=np.arange(10) + 1), {}, "one value a period"),
        (FIFTHS.assign(mean=0), {}, "must be positive"),
        (FIFTHS.assign(s=0.2), {}, "two groups that differ"),
        (FIFTHS.assign(fifth=["Bottom 50%", "a", "b", "c", "Top 1%"] * 2), {}, "unequal size"),
        (FIFTHS, {"mean": "s"}, "either income_share or mean"),
        (LIMITS.drop(index=2), QUANTILES, "missing group"),
        (LIMITS, QUANTILES | {"mean": "mean", "overall_mean": None}, "whole survey as overall_mean"),
        (FIFTHS, {"income_share": None}, "limits as upper"),
        (FIFTHS, {"overall_mean": None, "regressors": {"b": "year"}}, "need overall_mean"),
        (
            LIMITS,
            {"upper": "u", "overall_mean": None},
            "needs overall_mean",
        ),
    ],
)
def test_bad_shares_name_their_cause(data, options, message):
    with pytest.raises(pb.InputError, match=message):
        read(data, **options)


def test_groups_without_a_density_join_a_neighbour_and_keep_their_income():
    with pytest.warns(pb.DataWarning, match="2 groups were joined"):
        found = read(FIFTHS.assign(s=[-0.01, 0.15, 0.18, 0.24, 0.44, 0.06, 0.135, 0.135, 0.23, 0.44]))
    np.testing.assert_allclose(found.share, [0.4, 0.2, 0.2, 0.2, 0.2, 0.4, 0.2, 0.2])
    np.testing.assert_allclose(found.total(found.share * found.mean), 1)
    assert found.slot.tolist() == [1, 2, 3, 4, 0, 2, 3, 4]
    data = table(1).assign(share=[0.5, 0, 0.5, 0])
    found = pb.GroupedIncome(data, time="year", upper="upper", share="share").definition.layout.table
    assert (found.upper.tolist(), found.members.tolist()) == ([0.6, np.inf], [0.5, 0.5])


@pytest.mark.filterwarnings("error")
def test_a_table_of_top_incomes_keeps_its_groups():
    below = np.array([0.9, 0.95, 0.99, 0.995, 0.999, 0.9999])
    data = pd.DataFrame({"year": 2000, "p": below, "s": 1 - (1 - below) ** 0.45})
    found = read(data, group=None, share="p", overall_mean=None)
    np.testing.assert_allclose(found.share, np.diff(below, prepend=0, append=1))


def test_percentiles_are_joined_in_the_middle_and_kept_at_the_ends():
    income = np.exp(stats.norm.ppf(np.arange(0.5, 100) / 100))
    found = read(pd.DataFrame({"year": 2000, "fifth": range(1, 101), "s": income / income.sum(), "mean": 3}))
    assert len(found.share) <= 32 and found.share[[0, -1]] == pytest.approx(0.01)
    assert found.share @ found.mean == pytest.approx(1)


def test_shares_of_income_beside_limits_become_means():
    found = read(LIMITS, upper="u")
    assert found.design == "quantiles"
    np.testing.assert_allclose(found.mean, np.tile(150 * INCOME, 2))
    with pytest.raises(pb.InputError, match="blank in row 3"):
        read(LIMITS.assign(s=FIFTHS["s"].mask(FIFTHS.index == 3)), upper="u")


@pytest.mark.parametrize(("overall", "message"), [(0.1, "too low"), (1200, "too high")])
def test_a_mean_in_other_units_than_the_limits_is_refused(overall, message):
    with pytest.raises(pb.InputError, match=message):
        pb.GroupedIncome(
            table().assign(m=overall), time="year", upper="upper", count="count", overall_mean="m"
        )


@pytest.mark.filterwarnings("error")
def test_a_years_mean_beside_a_months_limits_is_refused_and_a_quarters_doubted():
    read(LIMITS, **QUANTILES)
    with pytest.raises(pb.InputError, match="units of the limits"):
        read(LIMITS.assign(mean=12 * 30), **QUANTILES)
    with pytest.warns(pb.DataWarning, match="units of the limits"):
        read(LIMITS.assign(mean=3 * 30), **QUANTILES)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, True),
        ({"misfit": False}, False),
        ({"priors": "paper"}, False),
        ({"priors": "paper", "misfit": True}, True),
    ],
)
def test_the_misfit_is_the_default_but_not_the_papers(options, expected):
    model = pb.GroupedIncome(table(), time="year", upper="upper", count="count", **options)
    assert ("misfit" in model.graph.named_vars) == expected


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["B40", "M40", "T20"], "unequal size"),
        (["1-5", "6-9", "10"], "unequal size"),
        (["Q1", "Q2", "Q3", "Q4", "Q5", "Median"], "'Median'"),
    ],
)
def test_short_names_of_unequal_groups_and_a_row_of_medians(groups, message):
    table = pd.DataFrame({"year": 2020, "g": groups, "pay": [12, 23, 35, 52, 110, 34][: len(groups)]})
    with pytest.raises(pb.InputError, match=message):
        pb.GroupedIncome(table, time="year", group="g", mean="pay")
    if len(groups) == 3:
        shares = [0.4, 0.4, 0.2] if groups[0] == "B40" else [0.5, 0.4, 0.1]
        model = pb.GroupedIncome(table.assign(s=shares), time="year", group="g", mean="pay", share="s")
        np.testing.assert_allclose(model.definition.layout.table.share, shares)
