import numpy as np
import pandas as pd
import pytest

import panelbayes as pb

COLUMNS = {"time": "year", "value": "wage"}


@pytest.fixture
def records():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"country": np.repeat(["A", "B"], 600), "year": np.tile([2000, 2001, 2002], 400)})
    return frame.assign(wage=rng.lognormal(size=1200), weight=rng.integers(1, 4, 1200))


def test_trimmed_decile_means_and_growth(records):
    found = pb.decile_growth(records, **COLUMNS, group="country", trim=0.025).set_index(["country", "year"])
    cells = [np.sort(records.query("country == 'B' and year == @y")["wage"]) for y in (2000, 2001)]
    first, second = (x[5:-5].reshape(10, 19).mean(axis=1) for x in cells)
    np.testing.assert_allclose(found.loc[("B", 2001), "mean"], second)
    np.testing.assert_allclose(found.loc[("B", 2001), "growth"], 100 * np.log(second / first))
    assert found.loc[("B", 2000), "growth"].isna().all()
    plain = pb.decile_growth(records.query("country == 'B'"), **COLUMNS, trim=0.025, log=False)
    np.testing.assert_allclose(plain.query("year == 2001")["growth"], 100 * (second / first - 1))


def test_weights_act_as_repeated_records_in_any_order(records):
    repeated = records.loc[records.index.repeat(records["weight"])].sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(
        pb.decile_growth(records, **COLUMNS, group="country", weight="weight"),
        pb.decile_growth(repeated, **COLUMNS, group="country"),
    )


def test_every_form_of_deflator_undoes_inflation(records):
    prices = {2000: 1.0, 2001: 1.1, 2002: 1.5}
    nominal = records.assign(cpi=records["year"].map(prices)).eval("wage = wage * cpi")
    real = pb.decile_growth(records, **COLUMNS, group="country")
    for deflator in "cpi", prices, pd.Series(prices), {(c, y): p for c in "AB" for y, p in prices.items()}:
        pd.testing.assert_frame_equal(
            pb.decile_growth(nominal, **COLUMNS, group="country", deflator=deflator), real
        )


def test_no_growth_is_made_up_across_a_missing_year_or_from_zero(records):
    with pytest.warns(pb.DataWarning, match="2 periods of 'year' apart"):
        found = pb.decile_growth(records.query("year != 2001"), **COLUMNS)
    assert len(found) == 30 and found["growth"].isna().all()
    records.loc[records["wage"] < 0.35, "wage"] = 0
    records.loc[0, "wage"] = np.nan
    with pytest.warns(pb.DataWarning, match="Dropped 1 rows.*3 means are not positive"):
        found = pb.decile_growth(records, **COLUMNS)
    assert found.query("decile == 1")["growth"].isna().all() and not np.isinf(found["growth"]).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trim": 1}, "trim must be"),
        ({"bins": 0}, "bins must be"),
        ({"bins": 10**9}, "the limit is 10,000"),
        ({"weight": "wieght"}, "Did you mean 'weight'"),
        ({"weight": "negative"}, "negative in"),
        ({"deflator": {2000: 1, 2001: 1}}, "year = 2002"),
        ({"deflator": 3}, "column name or a mapping"),
        ({"group": "year"}, "different columns"),
    ],
)
def test_bad_input_is_named(records, options, message):
    with pytest.raises(pb.InputError, match=message):
        pb.decile_growth(records.assign(negative=-1), **COLUMNS, **options)
