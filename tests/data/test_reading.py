import bz2
import gzip
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

import panelbayes as pb

FILES = Path(__file__).parent / "files"
CLEAN = "id,year,name,wage\n01,2001,Zoë,1234.5\n1,2002,José,\nA,2003,Ann,-0.125\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = pd.DataFrame(
    {
        "id": ["01", "1", "A"],
        "year": [2001, 2002, 2003],
        "name": ["Zoë", "José", "Ann"],
        "wage": [1234.5, np.nan, -0.125],
    }
)


@pytest.fixture
def read(tmp_path):
    """Read some content, and fail on any warning that the test does not expect."""

    def reader(content, note=None, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with pytest.warns(pb.DataWarning, match=note) if note else warnings.catch_warnings(action="error"):
            return pb.read_table(path, **options)

    return reader


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "padded cells": CLEAN.replace(",", " , "),
    "excel hint": "sep=;\n" + SEMICOLONS,
    "title": "Wages, by year\n\n" + CLEAN,
    "padded title": "Wages;;;\nUpdated;2024;;\n;;;\n" + SEMICOLONS,
    "comments": "# made by a, b, c, d\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "empty columns": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "thousands": SEMICOLONS.replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "spaced thousands": SEMICOLONS.replace("1234", "1\u00a0234"),
    "typeset minus": CLEAN.replace("-", "−"),
    "full width": CLEAN.replace("1234.5", "１２３４．５"),
    "stata blank": CLEAN.replace(",\n", ",.\n"),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("name", SAME)
def test_reads_as_the_clean_file(read, name):
    assert_frame_equal(read(SAME[name]), EXPECTED)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252: line 2 has 'Zoë'"),
        (CLEAN + "\nSource: a survey, 2003\n", "left out: 6"),
        (CLEAN.replace("1,2002", "id,year,name,wage\n1,2002"), "left out: 3"),
        (CLEAN.replace("wage\n", "wage\n,,,EUR\n"), r"left out: 2 \('EUR'\)"),
        (CLEAN.replace("José,", "José"), "end early.*3"),
        (CLEAN.replace("José,", "José,#DIV/0!"), "errors in column 'wage'"),
        (CLEAN.replace("1234", "$1234").replace("-0", "-$0"), "read as 1234.5"),
    ],
)
def test_what_is_assumed_or_left_out_is_said(read, content, note):
    assert_frame_equal(read(content, note), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message", "option", "value"),
    [
        ("a;x\nA;1.234\nB;5.678\n", "'1.234' on line 2.*decimal", {"decimal": ","}, 1234),
        ("a;x\nA;1,234\nB;5,678\n", "'1,234' on line 2.*decimal", {"decimal": ","}, 1.234),
        ('a,x\nA,"1,234"\nB,"5,678"\n', "'1,234' on line 2.*decimal", {"decimal": "."}, 1234),
        (
            "a,x\n1,01/02/2024\n2,01/03/2024\n",
            "line 2.*dayfirst",
            {"dayfirst": True},
            pd.Timestamp("2024-02-01"),
        ),
        ("a,x\n1,Москва\n".encode("cp1251"), "Line 2.*encoding", {"encoding": "cp1251"}, "Москва"),
        ("p,q\na,x\n1,2\n3,4\n", "Lines 1 and 2.*header", {"header": 2}, 2),
        ("a;x\n1;1.5\n2;2,5\n", "mixes decimal marks.*text", {"text": "x"}, "1.5"),
    ],
)
def test_ambiguity_is_named_with_the_option_that_settles_it(read, content, message, option, value):
    with pytest.raises(pb.InputError, match=message):
        read(content)
    assert read(content, **option)["x"][0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("A,1,2.5\nB,2,3.5\n", "Line 1 holds data"),
        ("a,b,a\n1,2,3\n", "twice: a"),
        ("a,b\n1,2\n3,4,5\n6,7\n8,9\n", "Line 3 has more cells"),
        ('a,b\n1,"x\n2,y\n', "quotation mark on line 2"),
        (CLEAN.encode() + b"B,2004,Ren\xe9e,1\n", "Line 5 is not UTF-8"),
        ("a,b\n1,x\n2,y\0\n3,z\n", "line 3 has a NUL"),
        pytest.param("a,b\n1,x\n2," + "y" * 200_000, "line 3.*longer than", id="long cell"),
        (b"\xd0\xcf\x11\xe0", "xlsx or CSV"),
        (b"PAR1 cut short", "not a readable Parquet"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        ("<!DOCTYPE html><html>", "web page"),
    ],
)
def test_unreadable_files_name_the_cause(read, content, message):
    with pytest.raises(pb.InputError, match=f"data.csv: .*{message}"):
        read(content)


def test_unknown_options_and_paths(read, tmp_path):
    with pytest.raises(pb.InputError, match="Did you mean 'separator'"):
        read(CLEAN, seperator=";")
    with pytest.raises(pb.InputError, match="separator must be"):
        read(CLEAN, separator='"')
    (tmp_path / "empty.dta").touch()
    with pytest.raises(pb.InputError, match="is empty"):
        pb.read_table(tmp_path / "empty.dta")
    with pytest.raises(pb.InputError, match="There is no file"):
        pb.read_table(tmp_path / "absent.csv")


def test_labels_are_not_mistaken_for_numbers_or_blanks(read):
    table = read(
        "zip,long,country,x\n01,12345678901234567,NA,NA\n1,12345678901234568,NO,-99.0\n", missing=[-99]
    )
    assert table["zip"].tolist() == ["01", "1"]
    assert table["long"].nunique() == 2
    assert table["country"].tolist() == ["NA", "NO"]
    assert table["x"].isna().all()


def test_an_accent_written_in_two_ways_makes_one_label(read):
    content = "name,x\nZo\u00eb,1\nZoe\u0308,2\n,3\nJose\u0301,4\n"
    assert read(content, "two ways")["name"].dropna().tolist() == ["Zo\u00eb", "Zo\u00eb", "Jose\u0301"]
    assert read(content, text="name")["name"].nunique() == 3


def test_doubtful_columns_are_pointed_out(read):
    assert read("id,x\n1.1,2\n1.10,3\n", "1.1 and 1.10 are one number")["id"].nunique() == 1
    assert read("id,x\n1.1,2\n1.10,3\n", text=["id"])["id"].nunique() == 2
    assert read("date,x\n43831,2\n43862,3\n", "day numbers")["date"][0] == 43831


@pytest.mark.parametrize(
    ("cell", "others", "size"),
    [
        ("(18,75)", "21,40", 18.75),
        ("2,500-", "41,250.5", 2500),
        ("2500-", "41250", 2500),
        ("2.500,-", "21,40", 2500),
        ("(1 234.5)", "21.4", 1234.5),
        ("1.5\u2212", "21.4", 1.5),
    ],
)
def test_only_the_option_makes_brackets_or_a_trailing_dash_negative(read, cell, others, size):
    for content in f"a;x\nA;{others}\nB;{cell}\nC;{others}\n", f'x\n"{others}"\n"{cell}"\n"{others}"\n':
        assert read(content, "on line 3 could be negative.*option accounting")["x"][1] == cell
        assert read(content, accounting=True)["x"][1] == -size
        assert read(content, accounting=False)["x"][1] == size
        assert np.isnan(read(content, missing=[cell])["x"][1])


@pytest.mark.parametrize("cell", ["($1.5)", "$(1.5)", "$1.5-"])
def test_an_accountants_negative_with_a_currency(read, cell):
    assert read(f"x\n{cell}\n$2.5\n", "were read as", accounting=True)["x"].tolist() == [-1.5, 2.5]


@pytest.mark.parametrize("cell", ["1.5 m", "2 bn", "1.10.100", "15-24", "Paris (75)"])
def test_what_only_resembles_a_number_stays_text(read, cell):
    assert read(f"a;x\nA;900\nB;{cell}\n")["x"].tolist() == ["900", cell]


@pytest.mark.parametrize("cell", ["-", "–", "none"])
def test_a_blank_that_may_mean_zero_is_named(read, cell):
    content = f"a,x\nA,2\nB,{cell}\nC,3\n"
    assert_frame_equal(read(content, f"'{cell}' was read as blank on lines 3"), read(content, missing=[cell]))


def test_an_impossible_date_in_text_is_named(read):
    content = "t,x\n31/01/2019,1\n31/02/2019,2\n"
    with pytest.raises(pb.InputError, match="'31/02/2019' on line 3"):
        read(content, dayfirst=True)
    assert read(content, dayfirst=True, missing=["31/02/2019"])["t"].count() == 1


def test_a_last_row_with_blanks_is_no_footnote(read):
    assert len(read("name,x\nAnn Lee,1\nBo Li,\n")) == 2
    assert len(read("name,x\nAnn Lee,1\nBo Li,\n\nFrom a survey\n", "left out: 5")) == 2


def test_a_lone_series_keeps_its_gaps_and_decimal_commas(read):
    np.testing.assert_array_equal(
        read("Daily returns\nr\n0,5\n\n-1,25\n2,5\n\n", "Line 2.*name")["r"], [0.5, np.nan, -1.25, 2.5]
    )


@pytest.mark.parametrize("title", ["", "Daily returns\n\n"])
@pytest.mark.parametrize(
    ("cell", "value", "note"),
    [
        ("－０．５", -0.5, None),
        ("1 234.5", 1234.5, None),
        ("inf", np.inf, None),
        ("#DIV/0!", np.nan, "errors in column 'r'"),
    ],
)
def test_the_first_value_of_a_lone_series_is_not_its_name(read, title, cell, value, note):
    np.testing.assert_array_equal(read(f"{title}r\n{cell}\n1.25\n2.5\n", note)["r"], [value, 1.25, 2.5])


def test_text_in_a_lone_column(read):
    assert list(read("inf\n1.25\n2.5\n")) == list(read("Prices\n\ninf\n1.25\n2.5\n")) == ["inf"]
    assert read("name\nAnn\nNA\nBo\n", "read as blank")["name"].dropna().tolist() == ["Ann", "Bo"]
    assert read("r\n1.25\n2.5\n\nSource: a bank\n", "left out: 5")["r"].tolist() == [1.25, 2.5]
    read("r\nabout 0.5\n1.25\n2.5\n", "Line 2 .'about 0.5'. was read as the column's name.*header")


def test_headers_of_years_and_of_r(read):
    assert list(read("country,1990,1991\nA,1.5,2.5\nB,3.5,4.5\n")) == ["country", "1990", "1991"]
    assert read('"x" "y"\n"1" 5 6.5\n"2" 7 8.5\n')["x"].tolist() == [5, 7]
    assert read('"","x"\n"1",5\n"2",7\n')["x"].tolist() == [5, 7]


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%Y", "%d%b%Y"])
def test_dates(read, form):
    dates = pd.to_datetime(["2020-01-02", "2020-01-31"])
    assert read("t,x\n" + "".join(f"{date:{form}},1\n" for date in dates))["t"].tolist() == list(dates)


def test_numbers_are_read_to_the_last_digit(read):
    table = pd.DataFrame(np.random.default_rng(0).lognormal(0, 20, (500, 2)), columns=["a", "b"])
    assert_frame_equal(read(table.to_csv(index=False, sep=";", decimal=",")), table, check_exact=True)


def test_binary_formats(tmp_path):
    EXPECTED.to_excel(tmp_path / "a.xlsx", index=False, startrow=2, startcol=1)
    EXPECTED.set_index("id").to_parquet(tmp_path / "a.parquet")
    EXPECTED.to_stata(tmp_path / "new.dta", write_index=False, version=118)
    EXPECTED.to_stata(tmp_path / "old.dta", write_index=False, version=114)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", CLEAN)
    for path in tmp_path.iterdir():
        options = {"encoding": "latin-1"} if path.name == "old.dta" else {}
        assert_frame_equal(pb.read_table(path, **options), EXPECTED, obj=path.name)


def test_stata_value_labels(tmp_path):
    labels = {"sex": {1: "male", 2: "female"}, "hours": {99: "or more"}}
    pd.DataFrame({"sex": [2, 1], "hours": [40, 99]}).to_stata(tmp_path / "a.dta", value_labels=labels)
    with pytest.warns(pb.DataWarning, match="'hours' keeps its codes"):
        table = pb.read_table(tmp_path / "a.dta")
    assert table["sex"].tolist() == ["female", "male"]
    assert table["hours"].tolist() == [40, 99]


def test_sheets_and_uncalculated_formulas(tmp_path):
    book = openpyxl.Workbook()
    for page in book.active, book.create_sheet("second"):
        for row in ["name", "x"], ["=1+1", 1.234], [page.title, 2.345]:
            page.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(pb.InputError, match=r"Sheet, second.*option sheet"):
        pb.read_table(tmp_path / "a.xlsx")
    table = pb.read_table(tmp_path / "a.xlsx", sheet="second")
    assert table.to_dict("list") == {"name": ["=1+1", "second"], "x": [1.234, 2.345]}


@pytest.mark.parametrize(("name", "sheet"), [("one.RData", None), ("one.rds", None), ("two.rda", "wages")])
def test_r_data(name, sheet):
    table = pb.read_table(FILES / name, sheet=sheet)
    assert table["id"].tolist() == ["01", "1", "A"]
    assert table["sector"].dropna().tolist() == ["farm", "Büro"]
    assert table["date"].dropna().tolist() == list(pd.to_datetime(["2001-03-15", "2002-04-01"]))
    np.testing.assert_array_equal(
        table[["year", "wage", "hours"]].T, [[2001, 2002, 2003], [1234.5, np.nan, -0.75], [40, np.nan, 35]]
    )


def test_an_r_file_with_two_tables_asks_which():
    with pytest.raises(pb.InputError, match="wages, other"):
        pb.read_table(FILES / "two.rda")
    assert pb.read_table(FILES / "two.rda", sheet="other")["row"].tolist() == ["a", "b"]


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_of_any_level(read, level):
    assert_frame_equal(read(bz2.compress(CLEAN.encode(), level)), EXPECTED)


def test_spss_with_dates_text_and_its_own_missing_codes(tmp_path):
    table = EXPECTED.assign(day=pd.to_datetime(["2001-03-15", None, "2003-01-01"]), name=["Zoë", "", "Ann"])
    pyreadstat.write_sav(table, str(tmp_path / "a.sav"), missing_ranges={"year": [2002]})
    found = pb.read_table(tmp_path / "a.sav")
    assert found.count().tolist() == [3, 2, 2, 2, 2] and found["day"][0] == table["day"][0]
    assert found["name"][0] == "Zoë" and found["id"].tolist() == ["01", "1", "A"]
    pyreadstat.write_por(table[["year", "wage"]], str(tmp_path / "a.por"))
    np.testing.assert_array_equal(pb.read_table(tmp_path / "a.por"), table[["year", "wage"]])


@pytest.mark.parametrize("version", [5, 8])
def test_a_sas_transport_file_with_two_data_sets_or_cut_short(read, tmp_path, version):
    def written(table, name):
        pyreadstat.write_xport(table, str(tmp_path / "a.xpt"), table_name=name, file_format_version=version)
        return (tmp_path / "a.xpt").read_bytes()

    wages = pd.DataFrame(np.arange(1.0, 61).reshape(20, 3), columns=["a", "b", "c"])
    hours = pd.DataFrame({"name": ["Ann", "Bo"], "hours": [40.0, 35.0]})
    one = written(wages, "WAGES")
    both = one + written(hours, "HOURS")[240:]  # less the library's three opening records
    assert_frame_equal(read(one), wages)
    assert_frame_equal(read(both, sheet="WAGES"), wages)
    assert_frame_equal(read(both, sheet="HOURS"), hours)
    with pytest.raises(pb.InputError, match=r"WAGES, HOURS.*option sheet"):
        read(both)
    for cut in 7, 80:
        with pytest.raises(pb.InputError, match="rows are lost"):
            read(one[:-cut])
