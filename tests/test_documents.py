"""Every Python example in the README, the docs and the notebooks runs, and every link leads somewhere."""

import re
from pathlib import Path

import nbclient
import nbformat
import pytest

import panelbayes as pb
from panelbayes.core import sampling
from tests import messages, quick
from tests.public import TOP

pytestmark = messages.expects(*messages.GAPS, r"In \d+ periods of a group there are fewer records")

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page, tmp_path, monkeypatch):
    text, namespace = page.read_text(), {}
    for link in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / link).exists(), link
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sampling, "Settings", quick.settings)
    monkeypatch.setattr(pb.datasets, "nlswork", quick.nlswork)
    for block in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(compile(block, page.name, "exec"), namespace)


def test_every_public_name_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    assert [name for name in pb.__all__ if not re.search(rf"\b{name}\b", text)] == []


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^\.\. auto\w+:: [\w.]*?(\w+)$", (ROOT / "docs/api.rst").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(item.__name__ for item in TOP)


def test_the_citation_has_this_version():
    assert f"\nversion: {pb.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.long
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook(path, tmp_path):
    notebook = nbformat.read(path, 4)
    assert any(
        "image/png" in out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])
    )
    shorten = f"import runpy; runpy.run_path({quick.__file__!r})['install']()"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(shorten))
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()


def test_progress_in_a_notebook_is_one_output_and_no_warning():
    fit = "from tests import toy; fit = toy.sample().fit(400, cores=1, random_seed=1)"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(fit)])
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": ROOT}}).execute()
    (output,) = notebook.cells[0].outputs
    assert "1800/1800" in output["data"]["text/plain"]
