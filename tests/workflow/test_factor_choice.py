import pytest

import panelbayes as pb
from tests import trials
from tests.models.factor.panels import COLUMNS, simulate

pytestmark = pytest.mark.filterwarnings("ignore::panelbayes.errors.ConvergenceWarning")
OPTIONS = {
    "draws": 150,
    "tune": 50,
    "chains": 2,
    "sweeps": 1,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
}


@pytest.mark.exhaustive
@trials.statistical
@pytest.mark.parametrize("truth", [(2, 1), (1, 0)])
def test_the_true_numbers_are_chosen(truth):
    model = pb.DynamicFactor(simulate((7, 7, 7), 80, *truth, gaps=True), **COLUMNS)
    world, local = truth
    found = pb.choose_factors(
        model, range(world - 1, world + 2), range(max(local - 1, 0), local + 2), **OPTIONS
    )
    assert found.table.index[0] == truth and found.best is found.fits[truth]
    assert found.table["dic"].idxmin() == truth
    assert found.table["dic_conditional"].notna().all() and "dic_conditional" in repr(found)


def test_a_prior_is_left_out_where_its_variable_is_absent():
    model = pb.DynamicFactor(
        simulate(), **COLUMNS, priors={"world_loading": pb.Prior("Normal", mu=0, sigma=2)}
    )
    found = pb.choose_factors(model, [0, 1], 1, criterion="dic", **OPTIONS)
    assert found.fits[1, 1].model.priors["world_loading"] == model.priors["world_loading"]
    assert found.table["dic"].is_monotonic_increasing


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"world": []}, "no numbers"),
        ({"local": [1.5]}, "whole number"),
        ({"criterion": "aic"}, "Unknown criterion"),
        ({"regional": [0, 1]}, "needs a model with region="),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(pb.InputError, match=message):
        pb.choose_factors(pb.DynamicFactor(simulate(), **COLUMNS), **options)


@trials.statistical_as_long
def test_regional_factors_are_chosen_where_there_are_some():
    data = simulate((4, 4, 4, 4), 50, regions="abab")
    found = pb.choose_factors(pb.DynamicFactor(data, **COLUMNS, region="area"), 1, 1, **OPTIONS)
    assert found.table.index.names == ["world", "regional", "local"]
    assert list(found.table.index) == [(1, 1, 1), (1, 0, 1)] and found.best is found.fits[1, 1, 1]
