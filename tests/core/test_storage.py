from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import panelbayes as pb
from panelbayes.core import storage
from tests import messages
from tests.models.wage.helpers import fit, model, table

pytestmark = messages.gaps

RELEASED = sorted((Path(__file__).parent / "saved").glob("format-*/*.nc"))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    data = table()
    data = data.assign(
        id=data["id"].map(lambda i: ["01", "1", "å<b>"][i] if i < 3 else f"u{i}"),
        year=pd.PeriodIndex(data["year"].astype(str), freq="Y"),
        group=pd.Categorical(data["group"], ["b", "a"]),
        flag=(data["x"] > 0.5),
        count=pd.array(np.where(data.index == 1, None, data.index % 4), "Int64"),
        secret="not in the model",
    )
    wage = model(data[::-1], "y ~ x + flag + count", entry="group", components=2, priors={"phi": 0.2})
    result, path = fit(wage, 30, tune=20), tmp_path_factory.mktemp("fits") / "fit.nc"
    result.save(path)
    return result, path


def test_a_fit_comes_back_whole(saved):
    result, path = saved
    loaded = pb.load(path)
    assert loaded.idata.identical(result.idata)
    assert loaded.notes == result.notes != []
    assert "secret" not in loaded.model.data
    pd.testing.assert_frame_equal(loaded.impute(20), result.impute(20))
    pd.testing.assert_frame_equal(pb.compare({"a": loaded}), pb.compare({"a": result}))
    loaded.save(path)
    assert pb.load(path).idata.identical(result.idata)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    result, path = saved
    before = path.read_bytes()

    def full_disk(target, content):
        target.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full_disk)
    with pytest.raises(pb.InputError, match="No space left"):
        result.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_files_that_are_not_fits(saved, tmp_path, monkeypatch):
    result, path = saved
    (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:5000])
    result.idata.to_netcdf(tmp_path / "plain.nc", engine="h5netcdf")
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT", 99)
        result.save(tmp_path / "future.nc")
    messages = {"cut": "damaged", "plain": "not one that", "future": "format 99", "absent": "no file"}
    for name, message in messages.items():
        with pytest.raises(pb.InputError, match=message):
            pb.load(tmp_path / f"{name}.nc")


def damaged(path, part, folder):
    """A copy of the file, with one bit changed where `part` begins."""
    content = bytearray(path.read_bytes())
    content[content.index(part)] ^= 1
    (folder / "damaged.nc").write_bytes(content)
    return folder / "damaged.nc"


def test_a_changed_bit_in_the_draws_or_the_data_is_refused(saved, tmp_path):
    result, path = saved
    for values in result.idata["posterior"]["gamma"].values[0], result.model.data["x"].to_numpy():
        with pytest.raises(pb.InputError, match="damaged"):
            pb.load(damaged(path, values[3:5].tobytes(), tmp_path))


@pytest.mark.parametrize("part", [b'{"model"', b'"types"', b"\x93NUMPY"], ids=["json", "key", "chain"])
def test_damage_to_a_file_without_checksums_is_named(part, tmp_path):
    with pytest.raises(pb.InputError, match="damaged"):
        pb.load(damaged(RELEASED[0], part, tmp_path))


def test_a_saved_formula_runs_no_code(saved, tmp_path, monkeypatch):
    result, marker = saved[0], tmp_path / "marker"
    monkeypatch.setitem(result.model.definition.options, "formula", f"y ~ x + open({str(marker)!r}, 'w')")
    result.save(tmp_path / "fit.nc")
    with pytest.raises(pb.InputError, match="not allowed in a formula"):
        pb.load(tmp_path / "fit.nc")
    assert not marker.exists()


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_files_of_released_formats_still_open(path):
    """These files are never regenerated. Each has the means that it gave when it was written beside it."""
    loaded, expected = pb.load(path), pd.read_csv(path.with_suffix(".csv"), index_col=0)["mean"]
    assert loaded.summary()["mean"][expected.index].to_numpy() == pytest.approx(expected.to_numpy())
    assert np.isfinite(loaded.log_likelihood(4)["log_likelihood"]["y"]).all()
    assert loaded.extend(2, cores=1, progressbar=False).idata.posterior.sizes["draw"] == 12
