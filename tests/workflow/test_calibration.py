"""The quick, seeded form of benchmarks/calibration.py."""

from importlib import import_module

import pytest

import panelbayes as pb
from tests import messages, toy, trials
from tests.models.wage.paper_rule import flawed_example

pytestmark = messages.gaps

QUICK = {"random_seed": 0, "progressbar": False, "cores": 1}


@pytest.mark.long
@trials.statistical
@pytest.mark.parametrize("name", ["wage", "sur", "grouped", "volatility", "factor"])
def test_each_model_is_calibrated(name):
    result = pb.calibrate(
        import_module(f"tests.models.{name}.calibration").example(),
        16,
        draws=100,
        tune=100,
        sweeps=1,
        **QUICK,
    )
    assert result.passed, result


@pytest.mark.exhaustive
@trials.statistical
def test_the_wage_papers_imputation_rule_is_caught():
    assert pb.calibrate(flawed_example(), 48, draws=60, tune=40, **QUICK).p_value < 1e-4


@trials.statistical_as_long
def test_a_right_and_an_overconfident_sampler(monkeypatch):
    result = pb.calibrate(toy.sample(), 60, draws=50, tune=5, **QUICK)
    assert result.passed
    assert result.ranks.shape == (60, 2)
    assert len(result.plot().axes) == 2

    def narrow(self, state, memory, rng, tuning):
        state["mu"] = rng.normal(self.target.y.mean(), 0.02, ())

    monkeypatch.setattr(toy.ConjugateMean, "update", narrow)
    assert "FAILED" in repr(pb.calibrate(toy.sample(), 30, draws=50, tune=5, **QUICK))


def test_an_improper_prior_is_refused():
    with pytest.raises(pb.InputError, match="improper"):
        pb.calibrate(toy.sample(priors={"mu": pb.Prior("Flat")}), **QUICK)
