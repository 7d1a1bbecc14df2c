"""Sheets with several tables, wide tables, and headers of several lines, as statistical offices publish."""

import itertools

import numpy as np
import openpyxl
import pandas as pd
import pytest

import panelbayes as pb
from panelbayes.workflow.study_file import load_data
from tests.messages import told

MONTHLY = "date,market,rate\n" + "".join(f"2019{m:02},{m}.5,0.2\n" for m in range(1, 7))
LABELS = ["Under $15,000", "$15,000 to $49,999", "$50,000 and over"]


@pytest.mark.parametrize(
    ("between", "second"),
    [
        ("\nAnnual figures\n", "date,market,rate\n2018,1.5,2\n2019,2.5,3\n"),
        ("\n", "date,market,rate\n2018,1.5,2\n2019,2.5,3\n"),
        ("Women\n", MONTHLY),
        ("\n\n", "region,a,b,c,d\n" + "north,1,2,3,4\n" * 20),
        ("\n", "region,2018,2019\nnorth,1.5,2.5\nsouth,3.5,4.5\n"),
    ],
)
def test_a_second_table_is_left_out_and_can_be_chosen(between, second, tmp_path):
    (path := tmp_path / "a.csv").write_text(MONTHLY + between + second)
    line = (MONTHLY + between).count("\n") + 1
    with pytest.warns(pb.DataWarning, match=f"second table begins on line {line}"):
        assert pb.read_table(path)["market"].tolist() == [m + 0.5 for m in range(1, 7)]
    assert told(pb.read_table, path, header=line) == ""
    assert pb.read_table(path, header=line).shape == (
        second.count("\n") - 1,
        second.split("\n")[0].count(",") + 1,
    )


def test_one_table_is_not_cut(tmp_path):
    path = tmp_path / "a.csv"
    for text in "Updated,2024-01-01\nRows,6\n\n" + MONTHLY, MONTHLY.replace("\n", "\n\n"):
        path.write_text(text)
        assert told(pb.read_table, path) == "" and len(pb.read_table(path)) == 6
    path.write_text(MONTHLY + "\n" + MONTHLY)
    with pytest.warns(pb.DataWarning, match="were joined"):
        assert len(pb.read_table(path)) == 12


NOTES = {
    "quoted": '"Remark {}: see the handbook, part two."',
    "split by commas": "Remark {}: see the handbook, part two, and the annex.",
    "with years": "Source: Survey {}, 2019",
    "numbered": "{} The questionnaire was changed.",
    "terse": "({})Revised",
    "cyrillic": "{} Данные за год пересмотрены.",
}


@pytest.mark.parametrize(
    ("separator", "corner"), [*itertools.product(",;\t", ["Measure", ""]), ("   ", "Measure")]
)
@pytest.mark.parametrize("note", NOTES)
def test_a_short_table_above_long_notes(separator, corner, note, tmp_path):
    table = f"Income\n\n{corner},2018,2019,2020\nMean,51.5,52.5,50.5\nMedian,41.5,42.5,40.5\n\n"
    notes = "\n".join(NOTES[note].format(k) for k in range(40))
    (path := tmp_path / "a.csv").write_text(table.replace(",", separator) + notes, encoding="utf-8")
    with pytest.warns(pb.DataWarning, match="left out: 7"):
        found = pb.read_table(path)
    assert found.shape == (2, 4) and found["2018"].tolist() == [51.5, 41.5]


@pytest.mark.parametrize("names", [[None, "Low", "High"], [None, "Low"], ["Year", "Low"]])
@pytest.mark.parametrize("labels", [["2018 1", 2017, 2016], ["New York", "Ohio", "Utah"]])
@pytest.mark.parametrize("margin", [[], [None]])
def test_footnotes_under_any_first_column(names, labels, margin, tmp_path):
    rows = [margin + row for row in [names, *([label, 1.5, 2.5][: len(names)] for label in labels)]]
    rows += [["1 The questionnaire was changed."], ["Source: a survey"]]
    table, notes = load_data(workbook(tmp_path, rows), tmp_path)
    assert table.shape == (3, len(names)) and table["Low"].tolist() == [1.5] * 3
    assert "left out: 5" in notes[0]


@pytest.mark.parametrize("seed", range(40))
def test_blanks_among_aligned_columns_stay_in_their_columns(seed, tmp_path):
    rng = np.random.default_rng(seed)
    values = (rng.random((12, 5)) * 10.0 ** rng.integers(0, 4, (12, 5))).round(1)
    blank = rng.random(values.shape) < rng.choice([0.05, 0.3])
    blank[rng.integers(12)] = blank[:, rng.integers(5)] = False
    values[blank] = np.nan
    sides, names = rng.choice(["<", ">"], 5), ["id", "year", "union", "h", "wage"]
    rows = [names, *np.where(blank, "", values.astype(str))]
    lines = ["  ".join(f"{cell:{side}7}" for cell, side in zip(row, sides, strict=True)) for row in rows]
    (path := tmp_path / "a.txt").write_text("\n".join(line.rstrip() for line in lines))
    assert told(pb.read_table, path) == ""
    np.testing.assert_array_equal(pb.read_table(path)[names], values)


@pytest.mark.parametrize("union", [[1, np.nan, 0], [np.nan] * 3])
def test_blanks_in_printed_tables_and_between_single_spaces(union, tmp_path):
    table = pd.DataFrame({"year": [2001, 2002, 2003], "union": union, "wage": [12.5, 9.25, 15.5]})
    for text in table.to_string(na_rep=""), table.to_csv(sep=" ", index=False):
        (path := tmp_path / "a.txt").write_text(text)
        np.testing.assert_array_equal(pb.read_table(path)[list(table)], table)


@pytest.mark.parametrize("row", ["1 38 12.75", "1  38  12.75"])
def test_a_blank_that_spaces_do_not_place_is_refused(row, tmp_path):
    (path := tmp_path / "a.txt").write_text(f"id union hours wage\n1 1 40 12.5\n{row}\n2 0 35 15.5\n")
    with pytest.raises(pb.InputError, match=r"line 3 do not show which of the 4 columns.*Write NA"):
        pb.read_table(path)


def test_two_words_do_not_fill_a_blank_and_indented_names_leave_none(tmp_path):
    (path := tmp_path / "a.txt").write_text(
        "name      a  b\nAnn       1  2\nNew York     3\nBo        4  5\n"
    )
    with pytest.raises(pb.InputError, match=r"line 3.*quotes round text"):
        pb.read_table(path)
    path.write_text(path.read_text().replace("New York  ", '"New York"'))
    assert pb.read_table(path)["b"].tolist() == [2, 3, 5]
    path.write_text("  id  a  b\n1  2  3\n4  5  6\n")
    assert pb.read_table(path).to_dict("list") == {"id": [1, 4], "a": [2, 5], "b": [3, 6]}


def workbook(folder, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(folder / "table.xlsx")
    return {"file": "table.xlsx"}


def test_a_workbook_of_brackets_needs_no_editing(tmp_path):
    rows = [
        ["Table 17. Households by total money income"],
        ["(Income in 2019 dollars)"],
        ["Race and year", "Number (thousands)", "Percent distribution", None, None, None, "Median income"],
        [None, None, "Total", *LABELS, "Estimate", "Margin of error"],
        ["ALL RACES"],
        [2019, 1280, 100, 9.1, 28.0, 62.9, 68703, 904],
        ["2018 (40)", 1270, 100, 10.0, 29.2, 60.8, 64324, 704],
        [2018, 1270, 100, 10.1, 29.4, 60.5, 64100, "(NA)"],
        ["ASIAN (27)"],
        [2019, 68, 100, 6.5, 19.0, 74.5, 98174, 3068],
        ["2018 (40)", 69, 100, 8.3, 21.0, 70.7, 88774, 2855],
        [],
        ["(40) A new processing system."],
        ["Source: a census bureau"],
    ]
    section = workbook(tmp_path, rows, ["A3:A4", "B3:B4", "C3:F3", "G3:H3"]) | {
        "header": [3, 4],
        "sections": "race",
        "rename": {"Race and year": "year"},
        "long": {"names": "bracket", "values": {"share": "Percent distribution"}},
        "drop": {"bracket": "Total"},
    }
    options = {"unit": "race", "time": "year", "upper": "bracket", "share": "share", "sample_size": 1000}
    with pytest.raises(pb.InputError, match=r"several labels: '2018 \(40\)', '2018'"):
        pb.GroupedIncome(load_data(section, tmp_path)[0], **options)
    table, notes = load_data(section | {"drop": {"bracket": "Total", "year": 2018}}, tmp_path)
    assert table["Median income: Margin of error"].iloc[0] == 904 and "left out: 13" in notes[0]
    found = pb.GroupedIncome(table, **options).definition.observations()
    assert found["unit"].unique().tolist() == ["ALL RACES", "ASIAN (27)"]
    assert found.query("unit == 'ALL RACES'")[["time", "upper", "count"]].to_numpy().tolist() == [
        *([2018, 15000, 100], [2018, 50000, 292], [2018, np.inf, 608]),
        *([2019, 15000, 91], [2019, 50000, 280], [2019, np.inf, 629]),
    ]
    assert "option sections" in told(pb.read_table, tmp_path / "table.xlsx", header=[3, 4])


def test_a_workbook_of_quantile_limits_with_repeated_names(tmp_path):
    names = [["Year", "Upper limit", None, "Top 5 percent"], [None, "Lowest", "Second"]]
    rows = [["Table 1"], ["All"], *names, ["Current"], [2019, 28, 53, 270], ["Real"], [2019, 30, 55, 280]]
    rows += [[], ["White"], *names, ["Current"], [2019, 31, 57, 290], ["Real"], [2019, 33, 59, 300]]
    limits = ["Upper limit: Lowest", "Upper limit: Second", "Top 5 percent", np.inf]
    long = {"names": "group", "values": {"upper": limits, "share": [20, 20, 55, 5]}}
    table, _ = load_data(
        workbook(tmp_path, rows) | {"header": [3, 4], "sections": "part", "long": long}, tmp_path
    )
    assert table["part"].unique().tolist() == ["All: Current", "All: Real", "White: Current", "White: Real"]
    assert table[["upper", "share"]].tail(4).to_numpy().tolist() == [
        [33, 20],
        [59, 20],
        [300, 55],
        [np.inf, 5],
    ]


@pytest.fixture
def lengthened(tmp_path):
    (tmp_path / "a.csv").write_text(
        "id,inc01,inc02,income_01,income_03,1990,1991\nA,1,2,3,4,5,6\nB,7,,8,9,10,11\n"
    )
    return lambda **long: load_data({"file": "a.csv", "long": {"names": "t"} | long}, tmp_path)[0]


def test_wide_panels(lengthened):
    table = lengthened(values={"inc": "inc", "income": "income"})
    assert table.fillna(0)[["t", "inc", "income"]][:3].to_numpy().tolist() == [
        [1, 1, 3],
        [2, 2, 0],
        [3, 0, 4],
    ]
    assert table.index[-1] == "3 (03)"
    table = lengthened(values={"pay": {"from": 1990, "to": 1991}})
    assert table[["id", "t", "pay"]].to_numpy().tolist()[1:3] == [["A", 1991, 6], ["B", 1990, 10]]


@pytest.mark.parametrize(
    ("long", "message"),
    [
        ({}, "values of long"),
        ({"values": {"pay": "wage"}}, "beginning of the names"),
        ({"values": {"id": "inc"}}, "second column 'id'"),
        ({"values": {"pay": ["inc01", "inc03"]}}, "Unknown column 'inc03'"),
        ({"values": {"pay": ["inc01", "inc02"], "share": [1]}}, "as many"),
        ({"value": {"pay": "inc"}}, "Did you mean 'values'"),
    ],
)
def test_a_bad_reshaping_is_named(lengthened, long, message):
    with pytest.raises(pb.InputError, match=message):
        lengthened(**long)


def test_ranges_with_different_names_go_side_by_side(tmp_path):
    (tmp_path / "a.csv").write_text("id,y1,y2,x1,x2\n7,1,2,3,4\n")
    values = {"y": {"from": "y1", "to": "y2"}, "x": {"from": "x1", "to": "x2"}}
    table = load_data({"file": "a.csv", "long": {"names": "t", "values": values}}, tmp_path)[0]
    assert table[["y", "x"]].to_numpy().tolist() == [[1, 3], [2, 4]]


def test_keep_takes_a_number_with_or_without_quotes(tmp_path):
    def years(wanted):
        return set(load_data({"dataset": "empl_uk", "keep": {"year": wanted}}, tmp_path)[0]["year"])

    assert years(["1980", 1981]) == {1980, 1981}
    with pytest.raises(pb.InputError, match="Unknown value of year 1880"):
        years("1880")
