"""Tables as offices print them: named groups, totals, running counts, losses, and means in other units."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import panelbayes as pb
from panelbayes.models.grouped import names
from tests.messages import told

FIFTHS, TENTHS = [12, 27, 41, 60, 120], [7, 17, 24, 30, 37, 45, 52, 68, 90, 150]  # each has a mean of 52
UPPER, PEOPLE = [5, 10, 15, 25, 40, 60, np.inf], np.array([83, 214, 240, 331, 209, 77, 49])
ROMAN = ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X"]
WORDS = ["Lowest", "Second", "Third", "Fourth", "Highest"]
FINNISH = ["Alin", "Toinen", "Kolmas", "Neljäs", "Ylin"]
SEQUENCES = [
    [f"D{k}" for k in range(1, 11)],
    [f"Decile {k}" for k in range(1, 11)],
    [f"{k}. Dezil" for k in range(1, 11)],
    [f"p{k}p{k + 10}" for k in range(0, 100, 10)],
    [f"{k}-{k + 9}" for k in range(0, 100, 10)],
    ROMAN,
    [f"Quintil {x}" for x in ROMAN[:5]],
    ["1st quintile (lowest)", "2nd quintile", "3rd quintile", "4th quintile", "5th quintile (highest)"],
    [f"{x} fifth" for x in WORDS],
    [f"{x} 20 percent" for x in WORDS],
    ["First quintile", "Second quintile", "Third quintile", "Fourth quintile", "Fifth quintile"],
    ["Less than 20", "20–39.9", "40–59.9", "60–79.9", "80–100"],
    ["1-20%", "21-40%", "41-60%", "61-80%", "81-100%"],
    [f"Q{k + 1} ({20 * k}-{20 * k + 20}%)" for k in range(5)],
    ["20%", "40%", "60%", "80%", "100%"],
    ["0-0.2", "0.2-0.4", "0.4-0.6", "0.6-0.8", "0.8-1"],
    ["Poorest 20%", "Second 20%", "Middle 20%", "Second richest 20%", "Richest 20%"],
]
WITHOUT_A_COUNT = [
    [f"Q{k}" for k in range(1, 6)],
    list("ABCDE"),
    ["Q1 (under 20)", "Q2 (20 to 34)", "Q3 (35 to 49)", "Q4 (50 to 79)", "Q5 (80 or more)"],
    WORDS,
    ["Poorest", "Second", "Middle", "Fourth", "Richest"],
    ["Lowest", "2", "3", "4", "Highest"],
    ["Erstes", "Zweites", "Drittes", "Viertes", "Fünftes"],
]


def model(columns, **options):
    """Each column is named after its option."""
    return pb.GroupedIncome(
        pd.DataFrame({"year": 2020} | columns), time="year", **{x: x for x in columns} | options
    )


def means(labels):
    return {"group": labels, "mean": FIFTHS if len(labels) == 5 else TENTHS}


def without(columns, k):
    return {name: np.delete(x, k) for name, x in columns.items()}


def inserted(columns, k, **row):
    return {name: [*x[:k], row[name], *x[k:]] for name, x in columns.items()}


@pytest.mark.parametrize("labels", [*SEQUENCES, *WITHOUT_A_COUNT, FINNISH], ids=lambda x: x[1])
def test_named_groups_of_equal_size_are_read_in_any_order(labels):
    order = np.random.default_rng(0).permutation(len(labels))
    columns = {name: np.array(x)[order] for name, x in means(labels).items()}
    assert told(model, columns) == ""
    table = model(columns).definition.layout.table
    np.testing.assert_allclose(table.mean * table.overall, means(labels)["mean"])


@pytest.mark.parametrize("labels", SEQUENCES + WITHOUT_A_COUNT, ids=lambda x: x[1])
def test_a_missing_group_is_refused(labels):
    for k in range(len(labels)) if labels in SEQUENCES else (0, 1, 2):
        with pytest.raises(pb.InputError, match="missing group"):
            model(without(means(labels), k))


@pytest.mark.parametrize("k", [0, 4, 9])
def test_equal_counts_do_not_hide_a_missing_group(k):
    with pytest.raises(pb.InputError, match="missing group"):
        model(without(means(SEQUENCES[0]) | {"count": [100] * 10}, k))


def test_a_lowest_decile_without_income_is_no_origin():
    curve = np.cumsum([0, *TENTHS[1:]]) / sum(TENTHS[1:])
    with pytest.warns(pb.DataWarning, match="1 groups were joined"):
        table = model({"group": SEQUENCES[0], "income_share": curve}).definition.layout.table
    np.testing.assert_allclose(table.share, [0.2] + [0.1] * 8)


def test_a_missing_last_group_is_told_from_quartiles_where_it_can_be():
    four = {"mean": FIFTHS[:4]}
    assert told(model, four | {"group": ["Q1", "Q2", "Q3", "Q4"]}) == ""
    assert told(model, four | {"group": ["Lowest", "Second", "Third", "Highest"]}) == ""
    assert "highest is missing" in told(model, four | {"group": WORDS[:4]})
    table = pd.DataFrame(four | {"year": 2020, "quintile": [1, 2, 3, 4]})
    with pytest.raises(pb.InputError, match="missing group"):
        pb.GroupedIncome(table, time="year", group="quintile", mean="mean")


@pytest.mark.parametrize(
    "labels",
    [
        ["p0p50", "p50p90", "p90p100"],
        ["P0-P50", "P50-P90", "P90-P100"],
        ["0-50", "50-90", "90+"],
        ["Below 50th percentile", "50th to 90th percentile", "Above 90th percentile"],
        ["Bottom 50%", "Middle 40%", "Top 10%"],
        ["bottom50", "middle40", "top10"],
        ["Bottom half", "Middle", "Top decile"],
        ["Untere 50 %", "Mittlere 40 %", "Obere 10 %"],
        ["50 % les plus pauvres", "40 % du milieu", "10 % les plus riches"],
        ["50%", "90%", "100%"],
        ["Deciles 1-5", "Deciles 6-9", "Decile 10"],
    ],
    ids=lambda x: x[0],
)
def test_percentile_groups_need_their_shares(labels):
    columns = {"group": labels, "income_share": [0.21, 0.44, 0.35]}
    with pytest.raises(pb.InputError, match="share"):
        model(columns)
    assert told(model, columns | {"share": [50, 40, 10]}) == ""


@pytest.mark.parametrize(
    "columns",
    [
        {"group": ["p0p50", "p50p90", "p90p100", "p99p100"], "share": [50, 40, 10, 1]},
        {"group": ["Bottom 50%", "Middle 40%", "Top 10%", "Top 1%"], "count": [500, 400, 100, 10]},
        {"group": ["Poor", "Middling", "Rich", "Top 1%"], "share": [0.5, 0.4, 0.1, 0.01]},
        {"group": ["Bottom 25%", "Bottom 50%", "Top 50%", "Top 25%"]},
    ],
)
def test_groups_inside_others_are_refused(columns):
    with pytest.raises(pb.InputError, match="overlaps another"):
        model(columns | {"mean": [20, 55, 170, 600]})


def test_what_only_looks_like_an_overlap_or_like_percentiles_is_read():
    labels = ["Bottom 50%", "Middle 40%", "Top 10%", "Top 1%"]
    assert told(model, {"group": labels, "share": [50, 40, 9, 1], "mean": [20, 55, 120, 600]}) == ""
    curve = {"group": ["p0p25", "p0p50", "p0p75", "p0p100"], "income_share": [0.1, 0.3, 0.6, 1]}
    assert told(model, curve) == ""
    assert told(model, means(["Under $20", "$20-35", "$35-50", "$50-80", "$80 and over"])) == ""


@pytest.mark.parametrize("position", [0, 2, 5])
@pytest.mark.parametrize("label", ["Total", "All households", "Insgesamt", "Yhteensä", "I alt", "", None])
@pytest.mark.parametrize(
    ("columns", "row"),
    [
        (means(WORDS), {"mean": 52}),
        (means(FINNISH), {"mean": 52.3}),
        (means(FINNISH) | {"count": [310, 250, 200, 150, 90]}, {"mean": 38.5, "count": 1000}),
        ({"group": FINNISH, "income_share": [5, 10, 16, 23, 46]}, {"income_share": 100}),
        (
            {"group": FINNISH, "income_share": [5, 10, 16, 23, 46], "share": [20] * 5},
            {"income_share": 100, "share": 100},
        ),
        ({"group": FINNISH, "upper": UPPER[2:], "count": PEOPLE[2:]}, {"upper": np.nan, "count": 906}),
    ],
)
def test_a_row_of_totals_is_refused(columns, row, label, position):
    with pytest.raises(pb.InputError, match=f"sums up the others.* row {position}"):
        model(inserted(columns, position, group=label, **row))


@pytest.mark.parametrize(
    "columns",
    [
        {"group": [0, 1, 2, 3, 4, 5], "mean": [52, *FIFTHS]},
        {"mean": [*TENTHS, 52]},
        {"group": ["Kaikki", "Alin", "Toinen", "Kolmas", "Ylin"], "mean": [50, 15, 33, 52, 100]},
        {"upper": [5, 10, 15, 25, np.nan], "count": [83, 214, 240, 331, 868]},
    ],
)
def test_a_total_is_known_by_its_figures_alone(columns):
    with pytest.raises(pb.InputError, match="sums up the others"):
        model(columns)


def test_a_curve_whose_points_add_to_one_has_no_total():
    assert told(model, {"income_share": [0.04, 0.14, 0.29, 0.53, 1]}) == ""


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"upper": UPPER, "count": PEOPLE.cumsum()}, {}),
        ({"upper": UPPER, "share": PEOPLE.cumsum() / PEOPLE.sum()}, {}),
        ({"upper": UPPER[3:], "count": [312, 655, 871, 1000]}, {}),
        ({"upper": UPPER[2:], "count": 217 * np.arange(1, 6)}, {"design": "quantiles"}),
        ({"mean": TENTHS, "count": 217 * np.arange(1, 11)}, {}),
    ],
)
def test_running_totals_are_refused(columns, options):
    with pytest.raises(pb.InputError, match="cumulative"):
        model(columns, **options)


@pytest.mark.parametrize("count", [[212, 540, 790, 921, 987], [1000, 788, 460, 210, 79]])
def test_a_short_run_of_counts_is_doubted(count):
    assert "may be cumulative" in told(model, {"upper": UPPER[2:], "count": count})


def test_counts_that_rise_by_chance_or_to_a_wide_top_raise_no_doubt():
    rng = np.random.default_rng(0)
    for groups, size in zip(rng.integers(3, 7, 40), rng.integers(20, 60, 40), strict=True):
        count = np.sort(rng.multinomial(groups * size, np.full(groups, 1 / groups)))
        assert "cumulative" not in told(model, {"upper": UPPER[-groups:], "count": count})
    low = np.diff(stats.lognorm.cdf(UPPER, 0.8, scale=70), prepend=0)
    assert told(model, {"upper": UPPER, "count": (5000 * low).round()}) == ""


@pytest.mark.parametrize(
    "lowest",
    [
        ["Under -$200", "-$200 to $4,999"],
        ["Under $-200", "$-200 to $4,999"],
        ["<−200", "−200–4,999"],
        ["unter -200 €", "-200 bis unter 5,000 €"],
        ["–200 or less", "–199 to 4,999"],
        ["Less than ($200)", "($200) to $4,999"],
        ["Below minus 200", "minus 200 to 4,999"],
        ["-900 to -200", "-199 to 4,999"],
        ["Loss of $200 or more", "Loss of $199 to gain of $4,999"],
    ],
    ids=lambda x: x[0],
)
def test_a_negative_limit_is_refused(lowest):
    with pytest.raises(pb.InputError, match=r"negative limit.*must be positive"):
        model({"upper": [*lowest, "5,000 and over"], "count": [30, 500, 300]})


@pytest.mark.parametrize(
    "lowest", ["-$200 to $4,999", "-9,000 to 4,999", "$0 -$4,999", "Loss or under $5,000"]
)
def test_the_lowest_bracket_may_hold_losses(lowest):
    found = model({"upper": [lowest, "5,000 -9,999", "10,000+"], "count": [400, 500, 300]})
    assert found.definition.layout.table.upper.tolist() == [5000, 10_000, np.inf]


@pytest.mark.parametrize("factor", [1 / 1000, 1 / 12, 12, 52, 1000])
@pytest.mark.parametrize(
    ("columns", "scaled"),
    [
        ({"mean": FIFTHS, "overall_mean": 52}, "overall_mean"),
        ({"mean": FIFTHS, "upper": [20, 34, 49, 75, np.inf], "share": 20}, "mean"),
        ({"mean": [np.nan] * 4 + [160], "upper": [20, 34, 49, 75, np.inf], "share": 20}, "mean"),
        (
            {"income_share": [5, 10, 16, 23, 46], "upper": [20, 34, 49, 75, np.inf], "overall_mean": 52},
            "overall_mean",
        ),
        (
            {"upper": [20, 50, 100, 200, np.inf], "count": [2300, 3900, 2700, 1090, 10], "overall_mean": 55},
            "overall_mean",
        ),
    ],
)
def test_a_mean_in_other_units_does_not_pass(columns, scaled, factor):
    assert told(model, columns) == ""
    try:
        message = told(model, columns | {scaled: np.multiply(columns[scaled], factor)})
    except pb.InputError as error:
        message = str(error)
    assert "in the units of" in message


@settings(derandomize=True, max_examples=100, deadline=None)
@given(
    st.sets(st.integers(1, 999), min_size=1, max_size=6), st.sampled_from(["p{}p{}", "{}-{}%", "{} to {}"])
)
def test_ranges_of_percentiles_are_read_back(cuts, form):
    edges = np.array([0, *sorted(cuts), 1000]) / 10
    found = names.read([form.format(f"{a:g}", f"{b:g}") for a, b in pairwise(edges)])
    np.testing.assert_allclose([(x.lower, x.width) for x in found], np.c_[edges[:-1], np.diff(edges)] / 100)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(
    st.lists(st.lists(st.sampled_from([*"019pdqix%-.,<+ $é", "top", "fifth", " to ", "decile"])).map("".join))
)
def test_any_label_has_a_reading(labels):
    found = names.read(labels)
    assert len(found) == len(labels) and not any(name.width < 0 for name in found)
