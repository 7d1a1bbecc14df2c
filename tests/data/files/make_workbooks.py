"""Writes the workbooks in this folder, as LibreOffice calculates and saves them: python make_workbooks.py"""

import datetime
import subprocess
import tempfile
from pathlib import Path

import openpyxl

SHEETS = {
    "about": [["An invented survey"]],
    "wages": [
        ["Wages by year"],
        [],
        [None, "id", "year", "name", "day", "wage", "bonus"],
        [None, "01", 2001, "Zoë", datetime.date(2001, 3, 15), 1234.5, '=IF(C4=2002,"",C4-2000)'],
        [None, "1", 2002, "север", datetime.date(2002, 4, 1), None, '=IF(C5=2002,"",C5-2000)'],
        [None, "A", 2003, "Ann", None, -0.125, '=IF(C6=2002,"",C6-2000)'],
    ],
    "errors": [["id", "ratio"], [1, "=A2/2"], [2, "=A3/0"], [3, "=NA()"], [4, '="a"+1']],
}

book = openpyxl.Workbook()
book.remove(book.active)
for name, rows in SHEETS.items():
    page = book.create_sheet(name)
    for row in rows:
        page.append(row)
with tempfile.TemporaryDirectory() as folder:
    book.save(source := Path(folder) / "book.xlsx")
    for kind in "xlsx", "xls", "ods":
        subprocess.run(
            ["soffice", "--convert-to", kind, "--outdir", Path(__file__).parent, source], check=True
        )
