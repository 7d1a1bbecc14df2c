"""Estimates across groups in one figure."""

import io

import numpy as np
import pytest

import panelbayes as pb
from panelbayes.simulation import Preset, group_plot, group_table
from tests.models.wage.simulation.known import with_posterior

PRESET = Preset("male", "primary")


def titles(figure):
    return [ax.get_title("left") for ax in figure.axes]


def texts(figure):
    """On the axis, and in the legend."""
    found = figure.axes[0].get_yticklabels(), figure.legends[0].get_texts()
    return [[text.get_text() for text in part] for part in found]


def points(ax):
    """By the group's place on the axis and the colour."""
    marked = [line for line in ax.get_lines() if line.get_marker() != "None"]
    return {(round(y), m.get_color()): x for m in marked for x, y in m.get_xydata() if not np.isnan(x)}


def intervals(ax):
    return [segment[:, 0] for lines in ax.collections for segment in lines.get_segments()]


def test_a_fit_has_an_interval_and_a_preset_a_point(fit):
    figure = group_plot({"ours": fit, "paper": PRESET}, probability=0.8)
    entries = ["phi[leaver]", "phi[other]", "rho_first", "rho", "first_sd[leaver]", "first_sd[other]"]
    assert titles(figure) == ["gamma", *entries, "effect_sd", "shock_sd"]
    lower, median, upper = np.quantile(fit.idata["posterior"]["shock_sd"], [0.1, 0.5, 0.9])
    np.testing.assert_allclose(list(points(figure.axes[-1]).values()), [median, 0.02**0.5])
    np.testing.assert_allclose(intervals(figure.axes[-1]), [[lower, upper]])
    assert texts(figure) == [["ours", "paper"], []]


def test_coefficients_by_name_or_kind(known):
    figure = group_plot({1: known, 2: PRESET}, ["long_run[x1]", "beta", "beta_first[x1]"])
    assert titles(figure) == ["long_run[x1]", "beta[Intercept]", "beta[x1]", "beta_first[x1]"]
    np.testing.assert_allclose([list(points(ax).values()) for ax in figure.axes], [[0.6], [1], [0.3], [0.5]])


def test_the_part_with_fewest_values_gives_the_colours():
    schools, sexes = ["primary", "vocational", "secondary"], ["male", "female"]
    presets = {(sex, school): Preset(sex, school) for sex in sexes for school in schools}
    del presets["male", "vocational"]
    figure = group_plot(presets, "gamma")
    (names, legend), found = texts(figure), points(figure.axes[0])
    colours = dict(zip(legend, (line.get_color() for line in figure.legends[0].get_lines()), strict=True))
    assert found == {(names.index(b), colours[a]): x.parameters["gamma"] for (a, b), x in presets.items()}
    assert texts(group_plot({key[::-1]: x for key, x in presets.items()}, "gamma")) == [names, sexes]
    assert texts(group_plot(presets, "gamma", colour=1)) == [sexes, names]
    assert texts(group_plot({(*key, "model"): x for key, x in presets.items()}, "gamma"))[1] == sexes
    assert texts(group_plot({("a", 1): PRESET, "b": PRESET}, "gamma")) == [["a, 1", "b"], []]


def test_a_transitory_sd_is_shown_where_a_fit_has_one(known):
    noisy = with_posterior(known)
    noisy.idata["posterior"]["transitory_sd"] = noisy.idata["posterior"]["shock_sd"] * 1.5
    fits = {"plain": known, "noisy": noisy, "paper": PRESET}
    np.testing.assert_allclose(group_table(fits).loc["transitory_variance", "mean"], [np.nan, 0.09, np.nan])
    figure = group_plot(fits)
    assert titles(figure)[-1] == "transitory_sd"
    assert [(place, x) for (place, _), x in points(figure.axes[-1]).items()] == [(1, pytest.approx(0.3))]


def test_labels_stay_text():
    figure = group_plot(
        {(rf"$\bad{j}$", rf"_$\worse{k}$"): PRESET for j in range(2) for k in range(2)}, "rho"
    )
    figure.savefig(io.BytesIO(), dpi=30)
    assert len(texts(figure)[1]) == 2


@pytest.mark.parametrize(
    ("fits", "options", "message"),
    [
        ({}, {}, "must map the names"),
        ({"a": 3}, {}, "Group 'a' is a int"),
        ({"a": PRESET}, {"parameters": "gama"}, "Did you mean 'gamma'"),
        ({"a": PRESET}, {"parameters": "beta"}, "Unknown parameter 'beta'"),
        ({"a": PRESET}, {"parameters": []}, "one or more names"),
        ({"a": PRESET}, {"parameters": 0.9}, "one or more names"),
        ({"a": PRESET}, {"colour": 0}, "tuples of the same length"),
        ({("a", "b"): PRESET}, {"colour": 2}, "0 to 1, not 2"),
        ({"a": PRESET}, {"probability": 1}, "probability must lie"),
    ],
)
def test_bad_arguments(fits, options, message):
    with pytest.raises(pb.InputError, match=message):
        group_plot(fits, **options)
