"""What an editor shows: types, and docstrings whose examples run."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import panelbayes as pb
from panelbayes.core import sampling
from tests import messages, quick
from tests.public import PUBLIC, TOP, members

pytestmark = messages.expects(*messages.FEW_SERIES, *messages.GAPS)

SCRIPT = """
from typing import assert_type

import panelbayes as pb
import panelbayes.datasets
from panelbayes.simulation import Population

data = panelbayes.datasets.nlswork()
wage = pb.WagePanel("y ~ x", data, unit="id", time="t").variant(components=2).fit().extend(10)
assert_type(wage.start_population(), Population)
assert_type(wage.model, pb.WagePanel)
assert_type(wage.diagnose().ok, bool)
assert_type(pb.SUR(["y ~ x"], data, unit="id").fit().model.mle().loglik, float)
assert_type(pb.GroupedIncome(data, time="t", upper="u").fit().model.reference, float)
assert_type(pb.__version__, str)
volatility = pb.StochasticVolatility("y", data).fit()
factors = pb.DynamicFactor(data, group="g", series="s", time="t", value="y").fit()
fits: dict[str, pb.Fit] = {"a": volatility, "b": factors}
pb.report(fits, "report.html"), pb.compare(fits), volatility.volatility(), factors.share_table()

wage.inequality()  # wrong
volatility.summary(probability="high")  # wrong
pb.WagePanel("y ~ x", data, unit="id")  # wrong
pb.Wagepanel  # wrong
pb.simulation.Preset("male", 1)  # wrong
"""


@pytest.mark.long
def test_mypy_on_a_users_script(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", "--no-error-summary", str(script)]
    done = subprocess.run(command, cwd=Path(pb.__file__).parents[1], capture_output=True, text=True)
    found = {int(line) for line in re.findall(r"script\.py:(\d+): error", done.stdout)}
    assert found == {k + 1 for k, line in enumerate(SCRIPT.split("\n")) if "# wrong" in line}, done.stdout


def test_help_imports_nothing_heavy():
    program = "import sys, panelbayes.cli; print({'numpy', 'pandas', 'pymc'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"


def section(text, title):
    found = re.search(rf"(?ms)^{title}\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", text)
    return found[1] if found else ""


def test_every_public_name_has_a_numpydoc_docstring():
    for name, item in PUBLIC.items():
        text = inspect.getdoc(item) or ""
        assert text, name
        if not callable(item) or (inspect.isclass(item) and issubclass(item, Exception)):
            continue
        assert ">>>" in section(text, "Examples"), name
        if inspect.isclass(item) and section(text, "Attributes") and not section(text, "Parameters"):
            continue  # a result, which users do not construct
        signature = inspect.signature(item.dist if item is pb.GB2 else item)
        wanted = {x for x, p in signature.parameters.items() if x != "self" and p.kind is not p.VAR_KEYWORD}
        described = re.findall(r"(?m)^(\S.*?) : ", section(text, "Parameters"))
        assert {x for line in described for x in line.split(", ") if x[0] != "*"} == wanted, name
        assert inspect.isclass(item) or signature.return_annotation is None or section(text, "Returns"), name


@pytest.mark.long
@pytest.mark.parametrize("item", TOP, ids=lambda item: item.__name__)
def test_the_examples_run(item, tmp_path, monkeypatch):
    """A method's example goes on from its class's, and so runs for each class that inherits it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sampling, "Settings", quick.settings)
    texts = [inspect.getdoc(x) for x in [item, *dict(members(item)).values()]]
    test = doctest.DocTestParser().get_doctest("\n\n".join(texts), {"pb": pb}, item.__name__, None, 0)
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test).failed == 0
