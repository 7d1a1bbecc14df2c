"""A write that fails costs neither the process, nor the fit, nor the file that was there."""

import contextlib

import numpy as np
import pytest

import panelbayes as pb
from panelbayes.inference import runner
from tests import toy
from tests.interrupts import interrupt_at

resource = pytest.importorskip("resource")
SHORT = {"chains": 2, "sweeps": 1, "cores": 1, "random_seed": 1, "progressbar": False}


@contextlib.contextmanager
def files_of_at_most(size):
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def draws(fit):
    return fit.idata["posterior"]["mu"].values


def test_a_save_that_fails_leaves_the_old_file_and_nothing_else(tmp_path):
    short, long = (toy.sample().fit(count, **SHORT) for count in (10, 2000))
    short.save(path := tmp_path / "fit.nc")
    with files_of_at_most(path.stat().st_size), pytest.raises(pb.InputError, match="Cannot write"):
        long.save(path)
    assert list(tmp_path.iterdir()) == [path]
    np.testing.assert_array_equal(draws(pb.load(path)), draws(short))


def test_a_checkpoint_that_outgrows_the_disk_gives_one_warning_and_the_fit(tmp_path, monkeypatch):
    expected = toy.sample().fit(2000, **SHORT)
    monkeypatch.setattr(runner, "_CHECKPOINT_SECONDS", 0)
    with pytest.warns(pb.SamplerWarning, match="checkpoint") as caught, files_of_at_most(10_000):
        fit = toy.sample().fit(2000, **SHORT, checkpoint=tmp_path / "progress")
    assert sum(w.category is pb.SamplerWarning for w in caught) == 1
    np.testing.assert_array_equal(draws(fit), draws(expected))


def test_an_interrupted_extension_resumes(tmp_path, monkeypatch):
    fit = toy.sample().fit(20, **SHORT)
    options = {"cores": 1, "progressbar": False, "checkpoint": tmp_path / "progress"}
    calls = interrupt_at(2, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        fit.extend(30, **options)
    longer = fit.extend(30, **options)
    assert len(calls) == 3
    np.testing.assert_array_equal(draws(longer), draws(toy.sample().fit(50, **SHORT)))
    with pytest.raises(pb.InputError, match="another fit"):
        toy.sample().fit(21, **SHORT).extend(30, **options)
