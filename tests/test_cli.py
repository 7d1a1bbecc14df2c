import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import panelbayes as pb
from panelbayes.cli import main
from panelbayes.core import storage
from panelbayes.inference import workers
from panelbayes.workflow import study as studies
from panelbayes.workflow.loading import MODELS
from panelbayes.workflow.study_file import read_study
from tests import messages, toy
from tests.interrupts import interrupt_at
from tests.workflow.pages import Page

pytestmark = messages.expects(r"Dropped .*with no y", "Read as blank", r"Dropped the \d+ rows whose")
STUDY = """
by = "g"
[data]
file = "data.csv"
require = ["y"]
[model]
type = "NormalSample"
value = "y"
[variants.free]
[variants.fixed]
priors = { mu = 3.0 }
[fit]
draws = 50
chains = 2
cores = 1
"""
ONE_GROUP = STUDY.replace('by = "g"', "")


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """Write a study and run a command on it, from another folder."""
    y = np.r_[np.nan, np.random.default_rng(0).normal(size=39)]
    pd.DataFrame({"g": ["a", "b"] * 20, "y": y}).to_csv(tmp_path / "data.csv", index=False)
    monkeypatch.setattr(toy.SampleDefinition, "statistics", lambda *_: {})  # fewer figures to draw

    def runner(command, study=STUDY, *arguments):
        (tmp_path / "s.toml").write_bytes(study.encode() if isinstance(study, str) else study)
        status = main([command, str(tmp_path / "s.toml"), *arguments])
        return status, *capsys.readouterr()

    return runner


def draws(path):
    return pb.load(path).idata["posterior"]["sd"].values


def test_a_rerun_does_only_what_changed(run, tmp_path):
    output = tmp_path / "s-output"
    status, first, _ = run("fit")
    assert status == 0 and first.count("elpd_loo") == 2 and "== g = b ==" in first
    assert "Dropped 1 row with no y." in Page((output / "report.html").read_text("utf-8")).text
    assert sorted(path.name for path in output.iterdir()) == ["fits", "report.html", "tables"]
    stamps = {path: path.stat().st_mtime_ns for path in (output / "fits").iterdir()}
    assert len(stamps) == 4

    changed = STUDY.replace("3.0", "2.0")
    assert "changed since: 'g = a, fixed', 'g = b, fixed'" in run("compare", changed)[2]
    data = (tmp_path / "data.csv").read_text()
    (tmp_path / "data.csv").write_text(data + "b,0.5\n")
    assert "Fitting: g = a, fixed; g = b, free; g = b, fixed\n" in run("fit", changed)[1]
    assert [path.name for path, stamp in stamps.items() if path.stat().st_mtime_ns == stamp] == ["a-free.nc"]


def test_more_draws_continue_the_kept_chains_and_a_damaged_fit_is_made_again(run, tmp_path):
    folder = tmp_path / "s-output" / "fits"
    assert "More draws continue the kept chains" in run("fit", ONE_GROUP)[1]
    before = draws(folder / "free.nc")
    (folder / "fixed.nc").write_bytes(b"damaged")
    assert "Extending: free\nFitting: fixed\n" in run("fit", ONE_GROUP.replace("50", "70"))[1]
    np.testing.assert_array_equal(draws(folder / "free.nc")[:, :50], before)
    assert draws(folder / "free.nc").shape == draws(folder / "fixed.nc").shape == (2, 70)


def test_an_interrupted_study_resumes(run, monkeypatch):
    study = ONE_GROUP + "sweeps = 1\n"  # so a chain is one segment
    calls = interrupt_at(4, monkeypatch)
    assert run("fit", study)[0] == 130
    status, out, _ = run("fit", study)
    assert status == 0 and "Kept: free" in out
    assert len(calls) == 5  # only the last chain was left


def test_compare_and_report_take_a_study_or_saved_fits(run, tmp_path, capsys):
    fitted = run("fit")[1]
    status, out, _ = run("compare", STUDY, "-o", str(tmp_path / "t.csv"))
    assert status == 0 and out.split("Table:")[0] in fitted
    assert main(["compare", str(tmp_path / "s-output"), "-o", str(tmp_path / "u.csv")]) == 0
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "t.csv"), pd.read_csv(tmp_path / "u.csv"), atol=1e-6)
    saved = str(tmp_path / "s-output" / "fits" / "a-free.nc")
    assert main(["report", saved, "-o", str(tmp_path / "r.html"), "--title", "Mine"]) == 0
    assert "<h1>Mine</h1>" in (tmp_path / "r.html").read_text("utf-8")


def test_a_mistyped_variant_is_named_before_sampling_and_codes_for_blanks_are_noted(run, tmp_path):
    study = ONE_GROUP.replace("priors", "prior").replace("require", "missing = { y = [0, -9] }\nrequire")
    status, out, _ = run("fit", study)
    assert status == 1 and out.startswith("Cannot fit fixed: Unknown") and "\nFitting: free\n" in out
    assert "Read as blank: 0, -9 in y." in (tmp_path / "s-output" / "report.html").read_text("utf-8")


def test_a_table_is_no_study_file(run, tmp_path, capsys):
    assert main(["fit", str(tmp_path / "data.csv")]) == 1
    assert "is data, not a study file" in capsys.readouterr().err


def test_a_failing_group_is_named_and_the_others_are_kept(run, tmp_path):
    (tmp_path / "data.csv").write_text((tmp_path / "data.csv").read_text() + "c,inf\n")
    status, out, err = run("fit")
    assert (
        status == 1 and "2 of 6 fits failed" in err and "g = c, free: Column 'y' is infinite in row 42" in err
    )
    assert "Report:" in out and len(list((tmp_path / "s-output" / "fits").iterdir())) == 4


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[model]", "[modle]", "Did you mean 'model'"),
        ("draws", "drawz", "Did you mean 'draws'"),
        ("draws = 50", 'draws = "50"', "draws must be a whole number"),
        ("value =", "valeu =", "Did you mean 'value'"),
        ('value = "y"', "", "needs value"),
        ('"NormalSample"', '"WagePanle"', "Did you mean 'WagePanel'"),
        ('"NormalSample"', "NormalSample", "Text needs quotes"),
        ('"data.csv"', "“data.csv”", "straight quotes"),
        ("data.csv", r"C:\temp\data.csv", "Backslashes in file"),
        ("data.csv", "absent.csv", "There is no file"),
        ("require =", 'keep = { g = "z" }\nrequire =', "Unknown value of g 'z'"),
        ('value = "y"', 'value = "y"\ntune = 5', "belongs under [fit]"),
        ("chains", 'title = "x"\nchains', "belongs at the top"),
    ],
)
def test_errors_are_one_line(run, old, new, message):
    status, _, err = run("fit", STUDY.replace(old, new))
    (line,) = (line for line in err.splitlines() if not line.startswith("warning"))
    assert status == 1 and line.startswith("error: ") and message in line


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_study_files_from_windows(run, tmp_path, encoding):
    (tmp_path / "s.toml").write_bytes(('title = "Løn"' + STUDY).replace("\n", "\r\n").encode(encoding))
    assert read_study(tmp_path / "s.toml").title == "Løn"


@pytest.mark.parametrize("name", MODELS)
@messages.expects("Kept the", "'normal', 'mixture': Filled", *messages.GAPS)
def test_init_writes_a_valid_study_and_overwrites_nothing(tmp_path, name):
    path = tmp_path / "study.toml"
    assert main(["init", str(path), "--model", name]) == 0
    entries = studies._entries(read_study(path))
    assert [type(entry.model).__name__ for entry in entries.values()] == [name] * 2
    assert main(["init", str(path)]) == 1 and name in path.read_text()


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "panelbayes", "--help"], capture_output=True
    )
    assert done.returncode == 0 and b"demo" in done.stdout and b"numpy" not in done.stderr


def test_fewer_draws_keep_the_longer_fit(run, tmp_path):
    run("fit", ONE_GROUP.replace("50", "90"))
    status, out, _ = run("fit", ONE_GROUP)
    assert status == 0 and "Kept: free, which has 90 draws already" in out and "Fitting" not in out
    assert draws(tmp_path / "s-output" / "fits" / "free.nc").shape == (2, 90)
    assert run("compare", ONE_GROUP)[0] == 0


def test_a_replaced_fit_comes_back_when_the_change_is_undone(run, tmp_path):
    file, long = tmp_path / "s-output" / "fits" / "free.nc", ONE_GROUP.replace("50", "90")
    run("fit", long)
    before = draws(file)
    assert "Fitting: free" in run("fit", ONE_GROUP.replace("chains = 2", "chains = 1"))[1]
    assert "Fitting" not in run("fit", long)[1]
    np.testing.assert_array_equal(draws(file), before)
    assert [draws(path).shape for path in file.parents[1].glob("replaced/free.*.nc")] == [(1, 50)]


@pytest.mark.parametrize("command", ["fit", "report"])
def test_tables_of_an_earlier_report_go_and_the_users_files_stay(run, tmp_path, command):
    tables = tmp_path / "s-output" / "tables"
    run("fit")
    (tables / "mine.csv").write_text("mine")
    assert any("g-b" in path.name for path in tables.iterdir())
    assert run(command, STUDY.replace("require", 'drop = { g = "b" }\nrequire'))[0] == 0
    names = [path.name for path in tables.iterdir()]
    assert "mine.csv" in names and len(names) > 3 and not [name for name in names if "g-b" in name]


def test_an_interrupted_extension_resumes_also_to_more_draws(run, tmp_path, monkeypatch):
    study, advance, made = (
        ONE_GROUP.split("[variants.fixed]")[0] + "[fit]\nchains = 2\ncores = 1\n",
        workers.advance,
        [],
    )
    run("fit", study + "draws = 50")

    def interrupted(*arguments):
        if len(made) == 1:
            made.append(0)
            raise KeyboardInterrupt
        chain, segment = advance(*arguments)
        made.append(len(segment.draws["sd"]))
        return chain, segment

    monkeypatch.setattr(workers, "advance", interrupted)
    assert run("fit", study + "draws = 70")[0] == 130
    assert run("fit", study + "draws = 80")[0] == 0
    assert sum(made) == 2 * 30 and not (tmp_path / "s-output" / "checkpoints").exists()


def test_a_fit_that_another_program_has_locked_is_kept(run, tmp_path):
    fcntl = pytest.importorskip("fcntl")
    run("fit", ONE_GROUP)
    with open(tmp_path / "s-output" / "fits" / "free.nc") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert "Kept: free" in run("fit", ONE_GROUP)[1]


def test_a_fit_that_cannot_be_read_just_now_is_not_made_again(run, tmp_path, monkeypatch):
    def locked(*_):
        raise PermissionError(13, "Permission denied")

    run("fit", ONE_GROUP)
    monkeypatch.setattr(storage, "open", locked, raising=False)
    status, out, err = run("fit", ONE_GROUP)
    assert status == 1 and "Fitting" not in out and "free.nc: Permission denied" in err
    assert not (tmp_path / "s-output" / "replaced").exists()


def test_a_fit_that_cannot_be_saved_is_reported_and_its_checkpoint_stays(run, tmp_path):
    (tmp_path / "s-output").mkdir()
    (tmp_path / "s-output" / "fits").touch()
    status, out, err = run("fit", ONE_GROUP)
    assert status == 1 and "Report:" in out and "free is fitted, but not saved" in err
    assert len(list((tmp_path / "s-output" / "checkpoints").iterdir())) == 2


@pytest.mark.filterwarnings("ignore:.*(Dropped 2 rows with no grade|Filled the covariates)")
@pytest.mark.parametrize(
    ("flags", "women", "variants"),
    [([], 942, "normal transitory types"), (["--full"], 4709, "normal mixture full")],
)
def test_the_demo_declares_its_models_with_default_settings(flags, women, variants, monkeypatch):
    made = []
    monkeypatch.setattr(studies, "run", lambda study, *_, **__: made.append(study))
    assert main(["demo", *flags]) == 0
    entries = studies._entries(made[0])
    assert list(entries) == variants.split() and made[0].fit == {}
    assert {len(entry.model.definition.points()) for entry in entries.values()} == {women}
