"""Programs written against a release keep working, and what it stored opens as the same model."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import panelbayes as pb
from panelbayes.cli import main
from panelbayes.core import sampling
from tests import messages
from tests.released import record

pytestmark = messages.gaps

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/program.py"))
FITS = [path for folder in RELEASES for path in sorted(folder.glob("*.nc"))]
MISREAD = sorted(Path(__file__).parent.glob("*/misread/*.nc"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def stored(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


@pytest.fixture(scope="module", params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def today(release, tmp_path_factory):
    return record.run_program(release, tmp_path_factory.mktemp("program"))


def test_every_name_and_argument_is_still_there(release, today):
    for name, old in stored(release, "surface").items():
        assert name in today[0]
        if old is not None:
            new, leading = today[0][name], [argument for argument in old if argument[1] in POSITIONAL]
            assert new[: len(leading)] == leading, name
            known = [argument[:2] for argument in new]  # one that had no default may gain one
            assert all(argument in new if argument[2] else argument[:2] in known for argument in old), name
            added = [argument for argument in new if argument[0] not in [x[0] for x in old]]
            assert all(kind == "KEYWORD_ONLY" and default for _, kind, default in added), name


def test_results_keep_their_form(release, today):
    for name, old in stored(release, "forms").items():
        assert {key: today[1][name].get(key) for key in old} == old, name


@pytest.mark.filterwarnings("ignore::panelbayes.errors.SamplerWarning")
@pytest.mark.filterwarnings("ignore:.*(misread.*|lags|again).nc. This fit opens as the model that it was")
@pytest.mark.parametrize("path", FITS + MISREAD, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_saved_fit_is_the_same_model_and_goes_on(path, tmp_path):
    expected, fit = stored(path.parent, "fits")[path.stem], pb.load(path)
    fit.save(tmp_path / "again.nc")
    for opened in fit, pb.load(tmp_path / "again.nc"):
        assert opened.summary()["mean"].to_dict() == pytest.approx(expected["means"])
        assert record.exact_likelihood(opened) == pytest.approx(expected["likelihood"])
    longer = fit.extend(2, cores=1, progressbar=False).idata.posterior.to_dataset()
    xr.testing.assert_allclose(longer.isel(draw=slice(10)), fit.idata.posterior.to_dataset(), 1e-12, 0)
    assert longer.sizes["draw"] == 12


def test_a_saved_centre_that_was_used_twice_holds_for_new_data():
    fit = pb.load(Path(__file__).parent / "0.2.0" / "misread" / "centre.nc")
    whole, part = (fit.predict(rows, kind="population")["mean"] for rows in (None, fit.model.data[:5]))
    np.testing.assert_allclose(part, whole[:5])


def test_a_checkpoint_of_misread_input_is_refused(tmp_path):
    folder = Path(__file__).parent / "0.2.0"
    wages = pb.read_table(folder / "wages.csv")
    model = record.wage_model(wages, "ln_wage ~ I((x1 > 0) + (x1 > 1))")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling, "__version__", "0.2.0")
        model.fit(**record.QUICK, checkpoint=tmp_path / "old.npz")
    with pytest.raises(pb.InputError, match="readings of its input"):
        model.fit(**record.QUICK, checkpoint=tmp_path / "old.npz")


@pytest.mark.parametrize("path", [x for x in MISREAD if x.stem != "centre"], ids=lambda path: path.stem)
def test_a_fit_of_misread_input_says_so(path, tmp_path):
    with pytest.warns(pb.DataWarning, match="misread its input"):
        pb.load(path).save(tmp_path / "again.nc")
    with pytest.warns(pb.DataWarning, match="misread its input"):
        assert "misread its input" in pb.load(tmp_path / "again.nc").notes[0]


@messages.expects(r"\d+ rows lie after the last period dummy", "A mean keeps its value")
def test_a_pickled_population_steps_as_it_did(release):
    population = pickle.loads((release / "population.pickle").read_bytes())
    future = record.future_of(pb.read_table(release / "wages.csv"))
    expected = stored(release, "population")["stepped"]
    np.testing.assert_allclose(population.forecast(future).values.T, expected)
    np.testing.assert_allclose(population.step(future), expected)


def test_pickled_priors_and_checks_open(release):
    found = pickle.loads((release / "results.pickle").read_bytes())
    assert found["priors"]["gamma"] == pb.Prior("Normal", mu=0, sigma=1)
    assert not found["diagnosis"].ok and found["diagnosis"].findings[0].topic == "Length"
    assert found["check"].table.shape == (7, 6)


@pytest.mark.filterwarnings("ignore::panelbayes.errors.SamplerWarning")
def test_a_checkpoint_resumes(release, tmp_path):
    path, wages = shutil.copy(release / "checkpoint.npz", tmp_path), pb.read_table(release / "wages.csv")
    with np.load(path) as arrays:
        before = arrays["draws0:gamma"]
    with pytest.raises(pb.InputError, match="another fit"):
        record.wage_model(wages[1:]).fit(**record.QUICK, checkpoint=path)
    fit = record.wage_model(wages).fit(**record.QUICK | {"draws": 12}, checkpoint=path)
    np.testing.assert_array_equal(fit.idata.posterior["gamma"][0, :10], before)


@pytest.mark.filterwarnings("ignore::panelbayes.errors.SamplerWarning")
def test_a_checkpoint_with_regional_scales_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parent / "0.2.0" / "regions-checkpoint.npz", tmp_path)
    with np.load(path) as arrays:
        before = arrays["draws0:loading_scale"]
    fit = record.factor_model(region="area").fit(**record.QUICK | {"draws": 12}, checkpoint=path)
    np.testing.assert_array_equal(fit.idata.posterior["loading_scale"][0, :10], before)


def test_a_finished_study_is_compared_without_sampling(release, capsys):
    assert main(["compare", str(release / "study" / "study.toml")]) == 0
    assert "elpd_loo" in capsys.readouterr().out
