"""xlsx, xls and ods: one result from all three, formulas, and the limits on size."""

import gzip
import re
import struct
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import panelbayes as pb
from panelbayes import machine
from panelbayes.data import outlines
from panelbayes.workflow.study_file import load_data

FILES = Path(__file__).parent / "files"
KINDS = "xlsx", "xls", "ods"
WAGES = pd.DataFrame(
    {
        "id": ["01", "1", "A"],
        "year": [2001, 2002, 2003],
        "name": ["Zoë", "север", "Ann"],
        "day": pd.to_datetime(["2001-03-15", "2002-04-01", None]),
        "wage": [1234.5, np.nan, -0.125],
        "bonus": [1, np.nan, 3],
    }
)


def edited(kind, folder, pattern, new):
    """A copy of a zipped workbook with some of its XML replaced."""
    path = folder / f"edited.{kind}"
    with zipfile.ZipFile(FILES / f"book.{kind}") as old, zipfile.ZipFile(path, "w") as copy:
        parts = {name: re.subn(pattern, new, old.read(name), count=1) for name in old.namelist()}
        for name, (content, _) in parts.items():
            copy.writestr(name, content)
    assert any(count for _, count in parts.values())
    return path


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_gives_one_table_whatever_its_name(kind, tmp_path):
    (packed := tmp_path / "data.csv.gz").write_bytes(gzip.compress((FILES / f"book.{kind}").read_bytes()))
    assert_frame_equal(pb.read_table(packed, sheet="wages"), WAGES)
    table, notes = load_data({"file": f"book.{kind}", "sheet": "wages"}, FILES)
    assert_frame_equal(table, WAGES.set_axis([4, 5, 6]))
    assert notes == []
    with pytest.raises(pb.InputError, match=r"wages, errors.*option sheet"):
        pb.read_table(packed)


@pytest.mark.parametrize("kind", KINDS)
def test_errors_are_blank_with_a_warning(kind):
    with pytest.warns(pb.DataWarning, match="errors in column 'ratio' are blank: lines 3, 5"):
        table = pb.read_table(FILES / f"book.{kind}", sheet="errors")
    np.testing.assert_array_equal(table["ratio"], [0.5, np.nan, np.nan, np.nan])


@pytest.mark.parametrize(
    ("kind", "pattern", "new"),
    [
        ("xlsx", rb'<c r="G6".*?</c>', b'<c r="G6"><f>1+2</f></c>'),
        (
            "ods",
            rb"<table:table-cell [^>]*IF\(\[\.C6.*?-cell>",
            b'<table:table-cell table:formula="of:=1+2"/>',
        ),
    ],
)
def test_a_formula_that_was_never_calculated_is_no_blank(kind, pattern, new, tmp_path):
    assert pb.read_table(edited(kind, tmp_path, pattern, new), sheet="wages")["bonus"][2] == "=1+2"


@pytest.mark.parametrize("kind", KINDS)
def test_a_workbook_that_is_cut_short_is_refused(kind, tmp_path):
    content = (FILES / f"book.{kind}").read_bytes()
    (path := tmp_path / "a").write_bytes(content[: len(content) // 2])
    with pytest.raises(pb.InputError, match="not a readable"):
        pb.read_table(path)


@pytest.mark.parametrize(
    ("kind", "pattern", "new"),
    [
        ("xlsx", rb'<c r="G6"', b'<c r="XFD1048576"'),
        ("xlsx", rb"</sheetData>", b" " * 2_000_000 + b"</sheetData>"),
        ("ods", rb"</office:body>", b" " * 2_000_000 + b"</office:body>"),
        ("ods", rb"<table:table-row ", b'<table:table-row table:number-rows-repeated="1000000" '),
    ],
    ids=["far cell", "xlsx unpacked", "ods unpacked", "repeated rows"],
)
def test_a_workbook_past_the_limit_is_refused(kind, pattern, new, tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "memory", lambda: 8e6)
    with pytest.raises(pb.InputError, match="the limit is"):
        pb.read_table(edited(kind, tmp_path, pattern, new), sheet="wages")


def test_a_far_cell_in_xls_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "memory", lambda: 1e9)
    label, content = struct.Struct("<4H"), (FILES / "book.xls").read_bytes()
    moved = content.replace(label.pack(0xFD, 10, 0, 0), label.pack(0xFD, 10, 65535, 255), 1)
    (path := tmp_path / "a.xls").write_bytes(moved)
    with pytest.raises(pb.InputError, match=r"row 65,536 and column 256.*the limit is"):
        pb.read_table(path, sheet="wages")


def test_an_xls_sheet_that_states_an_impossible_size_is_refused(tmp_path):
    size, content = struct.Struct("<HHII"), (FILES / "book.xls").read_bytes()
    damaged = content.replace(size.pack(0x200, 14, 0, 6), size.pack(0x200, 14, 0, 2**32 - 1))
    (path := tmp_path / "a.xls").write_bytes(damaged)
    with pytest.raises(pb.InputError, match="impossible size"):
        pb.read_table(path, sheet="wages")


def test_empty_rows_that_only_have_a_style_take_no_room(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "memory", lambda: 8e6)
    padding = (
        b'<table:table-row table:number-rows-repeated="1048000">'
        b'<table:table-cell table:number-columns-repeated="1024"/></table:table-row></table:table>'
    )
    assert_frame_equal(
        pb.read_table(edited("ods", tmp_path, rb"</table:table>", padding), sheet="wages"), WAGES
    )


@pytest.mark.parametrize("seed", range(10))
def test_an_outline_finds_the_extent_and_the_errors(seed, tmp_path):
    rng, book = np.random.default_rng(seed), openpyxl.Workbook()
    places = [tuple(place) for place in rng.integers(1, [5000, 16385], (8, 2)).tolist()]
    for k, place in enumerate(places):
        book.active.cell(*place, "#REF!" if k % 2 else k)
    book.save(tmp_path / "a.xlsx")
    (found,) = outlines.read((tmp_path / "a.xlsx").read_bytes(), "xlsx")
    assert [found.rows, found.columns] == np.max(places, axis=0).tolist()
    assert found.failures == dict.fromkeys(places[1::2], "#REF!")
