import itertools

import numpy as np
import pytest

import panelbayes as pb
from panelbayes.inference import mixture
from panelbayes.models.wage.records import Parameters
from panelbayes.models.wage.simulation import refit
from tests import trials

EDUCATIONS = ["primary", "secondary", "vocational", "short_tertiary", "medium_tertiary", "long_tertiary"]
Preset = pb.simulation.Preset


@pytest.mark.exhaustive
@trials.statistical
def test_a_fit_gives_back_the_parameters_of_males_with_primary_school():
    preset = Preset("male", "primary")
    data = preset.simulate(4000, 8, coefficients=[0.05, -0.02], missing=0.2, random_seed=0)
    model = pb.WagePanel("ln_wage ~ x1 + x2", data, unit="person", time="year", entry="entry", components=3)
    fit = model.fit(200, 200, chains=1, cores=1, random_seed=0, progressbar=False)
    truth = preset.parameters.to_dict() | {"beta[x1]": 0.05, "beta[x2]": -0.02}
    truth |= {"beta_first[x1]": 0.05 / 0.891, "beta_first[Intercept]": 5, "beta[Intercept]": 5 * 0.891}
    found = fit.summary().loc[list(truth)]
    assert ((found["mean"] - list(truth.values())).abs() < 3.5 * found["sd"]).all()
    assert found["sd"][preset.parameters.index].max() < 0.04

    # Components trade off against each other, so the laws are compared as wholes, in total variation.
    x, draws = (
        np.linspace(-2, 2, 801),
        [refit.named_laws(model.definition.layout, p) for p in Parameters.each(fit.run.draws(50))],
    )
    for name, law in preset.mixtures.groupby("law"):
        true = mixture.density(x, law.to_numpy().T)
        fitted = np.mean([mixture.density(x, draw[name]) for draw in draws], axis=0)
        normal = mixture.density(x, np.array([[1], [0], [refit.variance(law.to_numpy().T) ** 0.5]]))
        assert np.abs(fitted - true).sum() < 0.5 * np.abs(normal - true).sum(), name


@pytest.mark.parametrize(("sex", "education"), list(itertools.product(["male", "female"], EDUCATIONS)))
def test_every_law_has_zero_mean_and_the_variance_of_table_a2(sex, education):
    preset = Preset(sex, education)
    for name, law in preset.mixtures.groupby("law"):
        sd = preset.parameters[name.replace("[", "_sd[") if "[" in name else f"{name}_sd"]
        moments = law.weight @ np.c_[np.ones(len(law)), law["mean"], law["mean"] ** 2 + law.scale**2]
        np.testing.assert_allclose(moments, [1, 0, sd**2], atol=1e-12)


def test_printed_values():
    preset = Preset("male", "primary")
    np.testing.assert_allclose(preset.parameters[:5], [0.109, 0.014, 0.333, 0.122, 0.4])
    np.testing.assert_allclose(preset.parameters[5:] ** 2, [0.036, 0.057, 0.014, 0.02])
    np.testing.assert_allclose(preset.mixtures.loc["shock", "scale"] ** 2, [0.006, 0.021, 0.089], rtol=0.01)
    assert len(Preset("male", "primary", mixtures=False).mixtures) == 4


def test_women_with_long_tertiary_education_have_the_shapes_of_table_a3():
    laws = Preset("female", "long_tertiary").mixtures
    for name, weights, variances in [
        ("effect", [0.213, 0.279, 0.324, 0.184], [3, 6, 12, 36]),
        ("shock", [0.392, 0.496, 0.112], [5, 18, 85]),
    ]:
        law = laws.loc[name]
        np.testing.assert_allclose(law.weight, weights)
        np.testing.assert_allclose((law.scale / law.scale.iloc[0]) ** 2, np.divide(variances, variances[0]))


def test_shares_and_seeds():
    preset, options = Preset("female", "vocational"), {"leavers": 0.3, "missing": 0.2, "random_seed": 3}
    data = preset.simulate(20_000, 4, **options)
    assert data.ln_wage.isna().mean() == pytest.approx(0.2, abs=0.01)
    assert data.ln_wage[data.year == 1].notna().all()
    assert (data.entry == "leaver").mean() == pytest.approx(0.3, abs=0.015)
    assert data.equals(preset.simulate(20_000, 4, **options))
    assert len(preset.simulate(3, 1, coefficients=[1])) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing": 0.9}, "missing must be a number from 0 to 0.75"),
        ({"coefficients": 3}, "list of finite numbers"),
        ({"coefficients": [1], "first_coefficients": [1, 2]}, "1 coefficients but 2"),
        ({"people": 10**9, "years": 1000}, "GB of memory"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(pb.InputError, match=message):
        Preset("male", "primary").simulate(**{"people": 5, "years": 4} | options)


def test_an_unknown_group_names_the_nearest():
    with pytest.raises(pb.InputError, match="Did you mean 'long_tertiary'"):
        Preset("male", "long tertiary")
