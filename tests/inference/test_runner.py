"""Draws do not depend on where chains run, nor on how their run is broken up."""

import os
import signal
import subprocess
import sys
import threading
import time

import distributed
import numpy as np
import pytest

import panelbayes as pb
from panelbayes.inference.runner import read_checkpoint
from tests.models.wage.helpers import model

RUN = {"draws": 60, "tune": 40, "chains": 3, "sweeps": 1, "random_seed": 5, "progressbar": False}
LONG = RUN | {"draws": 400, "chains": 2}


@pytest.fixture(scope="module")
def wage():
    return model(components={"shock": 2})


@pytest.fixture(scope="module")
def short(wage):
    return wage.fit(**RUN, cores=1)


@pytest.fixture(scope="module")
def unbroken(wage):
    return wage.fit(**LONG, cores=1)


def assert_same(a, b):
    assert a.idata.posterior.to_dataset().equals(b.idata.posterior.to_dataset())
    assert a.idata.sample_stats.to_dataset().equals(b.idata.sample_stats.to_dataset())


@pytest.mark.parametrize("options", [{"cores": 2}, {"cores": 3}, {"cores": 2, "mp_ctx": "spawn"}])
def test_any_number_of_cores(wage, short, options):
    assert_same(wage.fit(**RUN, **options), short)


def test_chains_and_seeds_differ(wage, short):
    gamma = short.idata.posterior["gamma"].values
    assert len(set(gamma[:, 0])) == 3
    assert not np.array_equal(wage.fit(**RUN | {"random_seed": 6}, cores=1).idata.posterior["gamma"], gamma)


def test_a_saved_fit_is_extended(wage, short, tmp_path):
    wage.fit(**RUN | {"draws": 25}, cores=1).save(tmp_path / "fit.nc")
    assert_same(pb.load(tmp_path / "fit.nc").extend(35, cores=1, progressbar=False), short)


def test_progress_is_shown(wage, capsys):
    wage.fit(**RUN | {"progressbar": True}, cores=1)
    assert "300/300" in capsys.readouterr().err


def test_a_checkpoint_belongs_to_one_fit(wage, short, tmp_path):
    path = tmp_path / "run.npz"
    wage.fit(**RUN | {"draws": 10}, cores=1, checkpoint=path)
    with pytest.raises(pb.InputError, match="model or data"):
        wage.variant(components=1).fit(**RUN, cores=1, checkpoint=path)
    assert_same(wage.fit(**RUN | {"random_seed": None}, cores=1, checkpoint=path), short)
    (tmp_path / "thesis.txt").write_text("years of work")
    with pytest.raises(pb.InputError, match="not a checkpoint"):
        wage.fit(**RUN, checkpoint=tmp_path / "thesis.txt")
    assert (tmp_path / "thesis.txt").read_text() == "years of work"


def progress(path):
    return sum(chain.done for chain in read_checkpoint(path)[1]) if path.exists() else 0


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_fit_resumes(wage, unbroken, tmp_path, stop):
    path = tmp_path / "run.npz"
    program = f"""
import signal
from panelbayes.inference import runner
from panelbayes.inference import workers
from tests.models.wage.helpers import model
signal.signal(signal.SIGINT, signal.default_int_handler)
runner._CHECKPOINT_SECONDS = workers._SEGMENT_SECONDS = 0.05
model(components=dict(shock=2)).fit(**{LONG | {"draws": 10**5}}, cores=2, checkpoint={str(path)!r})
"""
    with subprocess.Popen([sys.executable, "-c", program], stderr=subprocess.DEVNULL) as child:
        try:
            while progress(path) < 120 and child.poll() is None:
                time.sleep(0.02)
        finally:
            child.send_signal(stop)
    assert 120 <= progress(path) < 2 * LONG["draws"]
    assert_same(wage.fit(**LONG, cores=2, checkpoint=path), unbroken)


def test_a_cluster(wage, short):
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        assert_same(wage.fit(**RUN, client=client), short)


@pytest.mark.long
def test_a_cluster_that_loses_a_worker(wage, short, unbroken):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        assert_same(wage.fit(**RUN, client=cluster.scheduler_address), short)
        pids, killed, over = client.run(os.getpid), [], threading.Event()

        def kill_a_busy_worker():
            while not killed and not over.wait(0.05):
                busy = [
                    w for w, tasks in client.processing().items() if any("advance" in str(t) for t in tasks)
                ]
                if busy:
                    os.kill(pids[busy[0]], signal.SIGKILL)
                    killed.append(busy[0])

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        try:
            fits = pb.fit_all({"mixture": wage, "normal": wage.variant(components=1)}, **LONG, client=client)
        finally:
            over.set()
            killer.join()
    assert killed
    assert_same(fits["mixture"], unbroken)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draw": 5}, "Did you mean 'draws'"),
        ({"draws": 0}, "draws must be a whole number"),
        ({"sampler": "gibs"}, "Did you mean 'gibbs'"),
        ({"draws": 10**11}, "the limit is"),
        ({"var_names": ["efect"]}, "Did you mean 'effect'"),
        ({"client": 3}, "dask Client"),
    ],
)
def test_bad_options(wage, options, message):
    with pytest.raises(pb.InputError, match=message):
        wage.fit(**RUN | options)
