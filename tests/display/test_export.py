import csv

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import panelbayes as pb
from tests.workflow.pages import LABELS, Page


def test_exports_keep_labels_as_text_and_numbers_as_numbers(tmp_path):
    table = pd.DataFrame({"@x": [-1 / 3, 0.000123456, np.nan], "n": [1, 2, 3]}, pd.Index(LABELS, name="name"))
    tex, md, text = (pb.export_table(table, tmp_path / f"t.{x}").read_text() for x in ("tex", "md", "csv"))
    assert list(csv.reader(text.splitlines())) == [
        ["name", "'@x", "n"],
        [LABELS[0], repr(-1 / 3), "1"],
        ["'=1+1", "0.000123456", "2"],
        [LABELS[2], "", "3"],
    ]
    page = Page(MarkdownIt().enable("table").render(md))
    assert set(page.tags) == {"table", "thead", "tbody", "tr", "th", "td"}
    assert all(part in page.text for part in [*LABELS, "-0.333", "0.000123"])
    assert r"\$\textbackslash{}x\{\$ 5\% a\_b \textbar{} {*}c{*} &  & 3 \\" in tex
    assert r"\begin{tabular}{lrr}" in tex and "$-$0.333" in tex and "<" not in tex
    with pytest.raises(pb.InputError, match=r"\.tex, \.md, \.csv"):
        pb.export_table(table, tmp_path / "t.docx")


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        ("γ ≥ 0", r"$\gamma$ $\geq$ 0"),
        ("Σ λ Α", r"$\Sigma$ $\lambda$ A"),
        ("σ² β₁", r"$\sigma$\textsuperscript{2} $\beta$\textsubscript{1}"),
        ("Bækgaard é", "Bækgaard é"),
    ],
)
def test_latex_gets_greek_letters_and_signs_as_mathematics(label, expected, tmp_path):
    text = pb.export_table(pd.DataFrame({"x": [1]}, [label]), tmp_path / "t.tex").read_text(encoding="utf-8")
    assert f"{expected} & 1" in text
