import numpy as np
import pandas as pd
import pytest

import panelbayes as pb
from tests.messages import told


def model(upper, share=None, **options):
    share = [100 / len(upper)] * len(upper) if share is None else share
    table = pd.DataFrame({"year": 2019, "upper": upper, "share": share})
    return pb.GroupedIncome(
        table[::-1], time="year", upper="upper", share="share", sample_size=5000, **options
    )


@pytest.mark.parametrize(
    "labels",
    [
        ["Under $15,000", "$15,000 to $24,999", "$25,000 and over"],
        ["$1 to $14,999 or loss", "$15,000 - $24,999.99", "$25,000 or more"],
        ["Up to 15 000", "15 001–25 000", "More than 25 000"],
        ["unter 15.000 €", "15.000 bis unter 25.000 €", "25.000 € und mehr"],
        ["<15k", "15-25k", "25k+"],
        ["Not over 0.015 million", "0.015 to 0.025 million", "≥ 0.025 million"],
        ["(0,1.5e+04]", "(1.5e+04,2.5e+04]", "(2.5e+04,Inf]"],
        pd.cut([1, 2e4, 3e4], [0, 15000, 25000, np.inf]),
    ],
)
def test_labels_give_the_limits(labels):
    assert told(model, labels) == ""
    assert model(labels).definition.observations()["upper"].tolist() == [15000, 25000, np.inf]


def test_brackets_of_hourly_pay():
    for labels in ["0-4", "5-9", "10-14", "15+"], ["< $5.00", "$5.00-$9.99", "$10.00-$14.99", "> $15.00"]:
        assert model(labels).definition.observations()["upper"].tolist() == [5, 10, 15, np.inf]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["Total", "Under 500", "500 and over"], "'Total' in row 0"),
        (["Under 500", "Under 1,000", "1,000 and over"], "overlap"),
        (["Under 500", "1,000 to 1,999", "2,000 and over"], "leave a gap"),
        (["Under 500", "500 to 999"], "open top group"),
        (["500", "1OOO", "inf"], "text such as '1OOO'"),
    ],
)
def test_labels_that_make_no_distribution(labels, message):
    with pytest.raises(pb.InputError, match=message):
        model(labels)


@pytest.mark.parametrize("design", ["quantiles", "brackets"])
@pytest.mark.parametrize("cuts", [np.arange(1, 5) / 5, np.arange(1, 10) / 10, [0.2, 0.4, 0.6, 0.8, 0.95]])
def test_shares_of_income_are_told_from_shares_of_people(cuts, design):
    incomes = np.sort(np.random.default_rng(0).lognormal(10, 0.7, 2000))
    parts = np.split(incomes, np.multiply(cuts, 2000).astype(int))
    upper = [part[-1] for part in parts[:-1]] + [np.inf]
    assert "income_share" in told(model, upper, [part.sum() / incomes.sum() for part in parts], design=design)
    assert told(model, upper, [len(part) / 2000 for part in parts], design=design) == ""


def test_a_top_heavy_table_of_brackets_raises_no_doubt():
    assert told(model, [10_000, 15_000, 25_000, 40_000, np.inf], [5.0, 9.6, 14.6, 22.5, 48.3]) == ""


def test_three_decimals_are_not_thousands():
    labels = ["Under 0.125", "0.125 to 1.500", "1.500 or more"]
    assert model(labels).definition.observations()["upper"].tolist() == [0.125, 1.5, np.inf]
