import csv
import itertools
import shutil
import subprocess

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


def test_notes_stand_under_the_table_as_text(tmp_path):
    table, note = pd.DataFrame({"x": [1.5]}), "Intervals hold 90% of *all* draws. " * 3
    tex, md, text = (
        pb.export_table(table, tmp_path / f"t.{x}", note=note).read_text() for x in ("tex", "md", "csv")
    )
    assert tex.index(r"\bottomrule") < tex.index(r"hold 90\% of") < tex.index(r"\end{tabular}")
    assert note.strip() in Page(MarkdownIt().enable("table").render(md)).text
    assert text.split() == ["x", "1.5"]


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        ("Việt Nam", r"Vi\letters{T5}{1EC7}{ệ}{\d{ê}}t Nam"),
        ("Россия", r"\letters{T2A}{420}{Россия}{Rossiya}"),
        ("Śląsk", r"Śl\letters{T1}{105}{ą}{a}sk"),
        ("中国", r"\letters{none}{4E2D}{中国}{ZhongGuo}"),
    ],
)
def test_other_scripts_have_a_spelling_for_fonts_that_lack_them(label, expected, tmp_path):
    text = pb.export_table(pd.DataFrame({"x": [1]}, [label]), tmp_path / "t.tex").read_text(encoding="utf-8")
    assert text.index(r"\providecommand{\letters}") < text.index(f"{expected} & 1")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_any_label_compiles(tmp_path):
    codes = [*range(0x600), *range(0x1E00, 0x2300), *range(0x4E00, 0x4E20), 0x1F600]
    labels = ["".join(map(chr, part)) for part in itertools.batched(codes, 20)]
    pb.export_table(pd.DataFrame({"x": 1}, labels), tmp_path / "t.tex", note="Россия & Việt Nam")
    document = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{t}\end{document}"
    (tmp_path / "paper.tex").write_text(document)
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert done.returncode == 0, done.stdout[-1000:]
