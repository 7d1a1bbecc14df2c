"""What the classes, display formats and code pages of R, Stata, SPSS and SAS mean."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

import panelbayes as pb
from panelbayes.data import epochs
from panelbayes.data.timegrid import time_grid
from panelbayes.workflow.study_file import load_data

FILES = Path(__file__).parent / "files"
CLOCK = pd.to_datetime(["2019-01-01 00:00:00", None, "2019-07-01 23:30:15"])
WRITERS = {
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
}
DAYS, SPSS_SECONDS = 21_731, 13_781_318_400  # 1 July 2019


def formatted(folder, kind, form, values):
    table = pd.DataFrame({"T": np.array(values, float), "PAY": 1.5})
    WRITERS[kind](table, path := folder / f"a.{kind}", variable_format={"T": form})
    return path


def test_the_classes_of_r():
    expected = {
        "long": [5_200_000_000, np.nan, -7],
        "id": ["9007199254740993", None, "9007199254740992"],
        "whole": [9007199254740993, -1, 0],
        "monthly": [1.5, np.nan, 3.5],
        "counts": [1, np.nan, 3],
        "scaled": [-1.0, 0, 1],
        "pair.a": [1.0, 2, 3],
        "pair.b": [4.0, 5, 6],
        "codes": [40, np.nan, np.nan],
        "range": [np.nan, np.nan, 35],
        "word": ["a", None, None],
        "berlin": CLOCK,
        "fields": CLOCK,
        "day": pd.to_datetime(["1969-12-31", None, "2019-07-01"]),
        "month": pd.to_datetime(["2019-01-01", None, "2019-12-01"]),
        "grade": pd.Categorical(["low", None, "high"], ["low", "high"], ordered=True),
        "union": [1, np.nan, 0],
    }
    assert_frame_equal(pb.read_table(FILES / "classes.rds"), pd.DataFrame(expected), check_exact=True)


def test_rs_times_without_a_zone_in_a_repeated_hour_and_without_end():
    with pytest.warns(pb.DataWarning, match="'seen' names no known time zone.*option timezone"):
        assert pb.read_table(FILES / "times.rda", sheet="zoneless")["seen"][0].year == 2018
    table, notes = load_data({"file": "times.rda", "sheet": "zoneless", "timezone": "Asia/Tokyo"}, FILES)
    assert pd.DatetimeIndex(table["seen"]).equals(CLOCK) and notes == []
    assert pb.read_table(FILES / "times.rda", sheet="autumn")["hour"].is_unique
    with pytest.warns(pb.DataWarning, match="'until' holds dates, but inf.*row 2"):
        assert pb.read_table(FILES / "times.rda", sheet="endless")["until"].count() == 1
    with pytest.raises(pb.InputError, match="Did you mean 'Asia/Tokyo'"):
        pb.read_table(FILES / "times.rda", timezone="Asia/Tokio")


@pytest.mark.parametrize(
    ("kind", "form", "count"),
    [
        *(("dta", form, DAYS) for form in ("%td", "%-td", "%d", "%tdDD/NN/CCYY")),
        *[("dta", "%tm", 714), ("dta", "%tqCCYY!qq", 238), ("dta", "%-th", 119)],
        *[("dta", "%tc", DAYS * 86_400_000), ("dta", "%tC", DAYS * 86_400_000 + 27_000)],
        *(("sav", form, SPSS_SECONDS) for form in ("MOYR8", "QYR8", "WKYR10", "EDATE10", "DATETIME23.2")),
        *(("por", form, SPSS_SECONDS) for form in ("MOYR8", "QYR8", "DATE11")),
        *(("xpt", form, DAYS) for form in ("MONYY7.", "YYQ6.", "YYMMN6.", "YEAR4.", "WEEKV9.", "DATE9.")),
        *(("xpt", form, DAYS * 86_400) for form in ("DATETIME20.", "DTDATE9.", "DTMONYY7.", "E8601DT19.")),
    ],
)
def test_display_formats_that_show_a_date(kind, form, count, tmp_path):
    found = pb.read_table(formatted(tmp_path, kind, form, [count, np.nan]))["T"]
    assert found[0] == pd.Timestamp("2019-07-01") and pd.isna(found[1])
    with pytest.warns(pb.DataWarning, match=r"'T' holds dates, but 9e\+17.*blank in row 2"):
        table = pb.read_table(formatted(tmp_path, kind, form, [count, 9e17]))
    assert table["T"].equals(found) and table["PAY"].tolist() == [1.5, 1.5]


@pytest.mark.parametrize(
    ("kind", "form"),
    [
        ("dta", "%ty"),
        ("dta", "%tyCCYY"),
        ("dta", "%tg"),
        ("sav", "TIME8"),
        ("xpt", "DOLLAR8."),
        ("xpt", "TIME8."),
    ],
)
def test_display_formats_that_leave_numbers(kind, form, tmp_path):
    assert pb.read_table(formatted(tmp_path, kind, form, [1950, 2019]))["T"].tolist() == [1950, 2019]


def test_statas_weeks_leave_no_gaps_at_new_year(tmp_path):
    table = pb.read_table(formatted(tmp_path, "dta", "%tw", range(2600, 3200)))
    assert time_grid(table, "T")[0].tolist() == list(range(600))


@pytest.mark.parametrize("seed", range(5))
def test_counts_agree_with_pythons_calendar(seed):
    seconds = np.random.default_rng(seed).integers(-2 * 10**11, 10**12, 200) / 4
    origin, notes = datetime.datetime(1960, 1, 1), []
    found = epochs.dates(pd.Series(seconds), epochs.Clock("1960", "s"), notes)
    assert found.tolist() == [origin + datetime.timedelta(seconds=x) for x in seconds] and notes == []


@pytest.mark.parametrize("version", [114, 117, 118])
def test_encoding_reaches_statas_cells_names_and_labels(version, tmp_path):
    path, north = tmp_path / "a.dta", "север"
    table = pd.DataFrame({"QQQQQ": ["QQQQQ", ""], "essay": ["QQQQQ", "b"], "code": [1, 2]})
    options = {"convert_strl": ["essay"]} if version > 114 else {}
    labels = {"code": {1: "QQQQQ", 2: "b"}}
    table.to_stata(path, version=version, write_index=False, value_labels=labels, **options)
    path.write_bytes(path.read_bytes().replace(b"QQQQQ", north.encode("cp1251")))
    found, notes = load_data({"file": "a.dta", "encoding": "cp1251"}, tmp_path)
    assert found.iloc[0].to_dict() == {north: north, "essay": north, "code": north} and notes == []
    told = pytest.warns(pb.DataWarning) if version < 118 else pytest.raises(pb.InputError)
    with told as caught:
        pb.read_table(path)
    assert "option encoding" in str(caught[0].message if version < 118 else caught.value)


def test_a_stata_file_in_unicode_needs_no_code_page(tmp_path):
    pd.DataFrame({"area": ["север"]}).to_stata(tmp_path / "a.dta", version=118)
    assert pb.read_table(tmp_path / "a.dta", encoding="cp1251")["area"][0] == "север"


@pytest.mark.parametrize("kind", ["sav", "xpt"])
@pytest.mark.parametrize(
    ("word", "encoding"), [("север", "cp1251"), ("Zoë L", "latin-1"), ("a東京", "euc_jp")]
)
def test_encoding_reaches_spss_and_sas(kind, word, encoding, tmp_path):
    WRITERS[kind](pd.DataFrame({"area": ["QQQQQQ", "b"]}), path := tmp_path / f"a.{kind}")
    path.write_bytes(path.read_bytes().replace(b"QQQQQ", word.encode(encoding)))
    assert pb.read_table(path, encoding=encoding)["area"].tolist() == [f"{word}Q", "b"]
    with pytest.raises(pb.InputError, match="option encoding"):
        pb.read_table(path)
    with pytest.raises(pb.InputError, match="Unknown encoding"):
        pb.read_table(path, encoding="cyrilic")


def test_encoding_reaches_r():
    assert pb.read_table(FILES / "cp1251.rds", encoding="cp1251")["area"][0] == "север"
    with pytest.raises(pb.InputError, match="option encoding"):
        pb.read_table(FILES / "cp1251.rds")
