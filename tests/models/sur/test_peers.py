"""Against R's plm and systemfit: reference/peers.R wrote their numbers."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelbayes as pb

PEERS = pd.read_csv(Path(__file__).parent / "reference" / "peers.csv").groupby("name")["value"].agg(list)
FORMULAS = {
    "short": "log(emp) ~ log(wage) + log(output)",
    "long": "log(emp) ~ log(wage) + log(capital) + sector + I(year > 1980)",
}
SHARED = "emp:log(wage) = capital:log(wage)"


def agree(found, name):
    assert_allclose(found, PEERS[name], rtol=1e-5)


def firms(formulas, keep="year > 0", names=("emp",), **options):
    data = pb.datasets.empl_uk().query(keep)
    return pb.SUR(formulas, data, unit="firm", names=list(names), **options)


@pytest.mark.parametrize("name", FORMULAS)
def test_one_equation_equals_plm(name):
    model = firms([FORMULAS[name]])
    within = model.within(cov_type="clustered")
    agree(within.params.dropna(), f"{name} within")
    agree(model.within().std_errors.dropna(), f"{name} within plain")
    agree(within.std_errors.dropna(), f"{name} within clustered")
    agree(within.wald("emp:log(wage) = -0.25").statistic, f"{name} wald")
    for method in "gls", "mle":
        pooled = getattr(model.variant(effects="none"), method)(cov_type="clustered")
        agree(pooled.params, f"{name} pooled")
        agree(pooled.std_errors, f"{name} pooled clustered")
    agree(model.breusch_pagan_effects().statistic, f"{name} effects")
    agree(float(model.hausman().notes[-1].split("gives ")[1].split()[0].rstrip(".")), f"{name} contrast")


@pytest.mark.parametrize(("name", "keep"), [("balanced", "1978 <= year <= 1982"), ("unbalanced", "year > 0")])
def test_hausman_equals_the_auxiliary_regression_of_plm(name, keep):
    model = firms([FORMULAS["short"]], keep)
    agree([model.hausman(robust=robust).statistic for robust in (False, True)], f"{name} hausman")


def test_between_equals_plm_on_a_balanced_panel():
    found = firms([FORMULAS["short"]], "1978 <= year <= 1982").between(cov_type="clustered")
    agree(found.params, "between")
    agree(found.std_errors, "between clustered")


def test_two_equations_equal_systemfit():
    formulas = [FORMULAS["short"], "log(capital) ~ log(wage) + sector"]
    model = firms(formulas, names=["emp", "capital"], effects="none")
    best = model.mle(tolerance=1e-9)
    agree(model.gls().params, "sur")
    agree(best.params, "iterated")
    agree(best.std_errors, "iterated plain")
    agree(model.mle(tolerance=1e-9, cov_type="clustered").std_errors, "iterated clustered")
    agree(best.loglik, "loglik")
    agree(best.wald(SHARED).statistic, "system wald")
    agree(model.likelihood_ratio(model.variant(restrictions=SHARED)).statistic, "likelihood ratio")
    agree(model.breusch_pagan_correlation().statistic, "correlation")
