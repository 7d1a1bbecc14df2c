import numpy as np
import pandas as pd
import pytest

import panelbayes as pb
from panelbayes.workflow.batch import file_stem
from tests import toy

OPTIONS = {"draws": 60, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
DATA = pd.DataFrame(
    {"g": ["a", "b"] * 20, "h": [1] * 20 + [2] * 20, "y": np.random.default_rng(0).normal(size=40)}
)
MODEL = toy.NormalSample(DATA, value="y")


def mu(fit):
    return fit.idata["posterior"]["mu"].values


def test_groups_get_the_draws_of_their_own_fit_and_are_compared_within():
    fits = pb.fit_all({"free": MODEL, "fixed": MODEL.variant(priors={"sd": 9.0})}, by="g", **OPTIONS)
    assert list(fits) == [("a", "free"), ("a", "fixed"), ("b", "free"), ("b", "fixed")]
    seed = fits["b", "free"].run.settings.random_seed
    alone = MODEL.variant(data=DATA[DATA["g"] == "b"]).fit(**OPTIONS | {"random_seed": seed})
    np.testing.assert_array_equal(mu(fits["b", "free"]), mu(alone))
    table = pb.compare(fits)
    assert list(table.index) == list(fits) and table.index.names == ["g", "model"]
    assert table.groupby("g")["weight"].sum().tolist() == pytest.approx([1, 1])
    with pytest.raises(pb.InputError, match="different observations"):
        pb.compare({"a": fits["a", "free"], "b": fits["b", "free"]})


def test_a_grid_and_a_function_of_the_rows():
    fits = pb.fit_all(MODEL, grid={"value": ["y", "h"], "priors": [None, "paper"]}, **OPTIONS)
    assert list(fits)[:2] == ["value=y, priors=None", "value=y, priors=paper"]
    assert mu(fits["value=h, priors=None"]).mean() == pytest.approx(1.5, abs=0.1)
    fits = pb.fit_all(lambda rows: toy.NormalSample(rows, value="y"), data=DATA, by=["g", "h"], **OPTIONS)
    assert {key: len(fit.model.data) for key, fit in fits.items()} == {
        (g, h): 10 for g in "ab" for h in (1, 2)
    }


def test_a_failing_group_is_named():
    options = {"data": DATA.assign(y=DATA["y"].mask(DATA.index == 3, np.inf)), "by": "g", **OPTIONS}
    with pytest.raises(pb.InputError, match="g = b: Column 'y' is infinite in row 3"):
        pb.fit_all(MODEL, **options)
    with pytest.warns(pb.DataWarning, match="Left out g = b"):
        assert list(pb.fit_all(MODEL, skip_failed=True, **options)) == ["a"]


def test_a_failure_while_sampling_is_named(monkeypatch):
    update = toy.ConjugateMean.update
    monkeypatch.setattr(
        toy.ConjugateMean, "update", lambda s, *a: 1 / (len(s.target.y) - 7) and update(s, *a)
    )
    with pytest.raises(RuntimeError, match="small: ZeroDivisionError"):
        pb.fit_all({"large": MODEL, "small": toy.sample(7)}, **OPTIONS)


def test_one_warning_names_the_unconverged():
    with pytest.warns(pb.ConvergenceWarning, match="'g = a', 'g = b'") as caught:
        pb.fit_all(MODEL, by="g", **OPTIONS | {"draws": 10})
    assert len(caught) == 1


def test_checkpoints_resume_on_shared_workers(tmp_path):
    first = pb.fit_all(MODEL, by="g", checkpoint=tmp_path, **OPTIONS | {"cores": 2})
    again = pb.fit_all(MODEL, by="g", checkpoint=tmp_path, **OPTIONS | {"draws": 80, "random_seed": None})
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.npz", "b.npz"]
    np.testing.assert_array_equal(mu(again["b"])[:, :60], mu(first["b"]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "by name"),
        ({"by": "gg"}, "Did you mean 'g'"),
        ({"grid": {"value": "y"}}, "list of values"),
        ({"grid": {"valeu": ["y"]}}, "Did you mean 'value'"),
        ({"by": "g", "draw": 5}, "^Unknown fit option"),
        ({"by": "g", "draws": 0}, "^draws must"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(pb.InputError, match=message):
        pb.fit_all(MODEL, **arguments)


def test_file_names_are_safe_and_distinct():
    keys = ["a", "A", "../a", "<a>", ("a", "b"), "a-b", "con", "", "é", "x" * 300, "x" * 301]
    stems = [file_stem(key) for key in keys]
    assert len({stem.lower() for stem in stems}) == len(keys)
    assert all(stem[0].isalnum() and stem.isascii() and "/" not in stem and len(stem) < 150 for stem in stems)


def test_a_checkpoint_from_before_groups_had_their_own_seeds_resumes(tmp_path):
    before = MODEL.variant(data=DATA[DATA["g"] == "b"]).fit(**OPTIONS, checkpoint=tmp_path / "b.npz")
    np.testing.assert_array_equal(
        mu(pb.fit_all(MODEL, by="g", checkpoint=tmp_path, **OPTIONS)["b"]), mu(before)
    )
