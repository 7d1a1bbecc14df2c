"""Run a study: fit what is new or changed, keep every finished fit, compare and report."""

import functools
import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.core.fit import Fit
from panelbayes.core.identity import digest
from panelbayes.core.model import Model
from panelbayes.diagnostics import verdict
from panelbayes.diagnostics.comparison import compare, split_by_group, stacked
from panelbayes.errors import ConvergenceWarning, DataWarning, InputError, listing, warn
from panelbayes.sizes import size
from panelbayes.version import __version__
from panelbayes.workflow import batch
from panelbayes.workflow.loading import load, model_class
from panelbayes.workflow.reporting import group_label, report
from panelbayes.workflow.study_file import FIT_OPTIONS, Study, read_study
from panelbayes.workflow.study_folder import Folder

type Say = Callable[[str], None]

_DEFAULTS: dict[str, Any] = {"draws": 1000, "chains": 4, "random_seed": 1, "sampler": "gibbs"}
_NAMED_ERRORS = 10


class _Unsaved(InputError):
    """Of a fit that was made, and is in the report."""


def run(study: Study, say: Say, **workers: Any) -> None:
    """Fit, print the comparison and write the report. Failures are raised after the rest is done."""
    fits, errors = fit_study(study, say, **workers)
    if fits:
        say("\n" + comparison_text(fits, **study.report) + "\n")
        if not all(fit.run.converged for fit in fits.values()):
            say("In a study file, draws and tune go under [fit]. More draws continue the kept chains.")
        if not all(isinstance(error, _Unsaved) for error in errors):
            say("The report leaves out the fits that failed.")
        say(f"Report: {write_report(study, fits)}")
    if errors:
        reasons = "".join(f"\n  {error}" for error in errors[:_NAMED_ERRORS])
        total = len(fits) + sum(not isinstance(error, _Unsaved) for error in errors)
        raise InputError(f"{len(errors)} of {total} fits failed:{reasons}") from errors[0]


def fit_study(study: Study, say: Say, **workers: Any) -> tuple[dict[Any, Fit], list[Exception]]:
    """Every fit that is kept or can be made, and the errors of those that cannot be made or saved."""
    options = _DEFAULTS | study.fit | {k: v for k, v in workers.items() if v is not None}
    entries, folder, draws = _entries(study), Folder(study.output), size("draws", options["draws"])
    stamps = {key: _stamp(e.model, study) for key, e in entries.items() if isinstance(e.model, Model)}
    todo, fits, errors = dict(entries), {}, list[Exception]()

    def keep(key: Any, fit: Fit, checkpoint: Path, continued: bool) -> None:
        fit.run.record["stamp"] = stamps[key]
        fits[key] = _labelled(fit, entries[key], study)
        try:
            folder.keep(key, fit, continued)
            checkpoint.unlink(missing_ok=True)
        except InputError as error:  # it is still reported, and its checkpoint stays
            errors.append(_Unsaved(f"{entries[key].label} is fitted, but not saved. {error}"))

    def reuse(key: Any) -> bool:
        kept, label = folder.find(key, stamps[key]), entries[key].label
        if kept is None:
            return False
        has = kept.run.settings.draws
        if has >= draws:
            say(f"Kept: {label}" + (f", which has {has:,} draws already" if has > draws else ""))
            fits[key] = _labelled(kept, entries[key], study)
        elif kept.run.chains:
            say(f"Extending: {label}")
            path = folder.checkpoint(key, stamps[key], has, draws)
            passed = {k: options[k] for k in ("cores", "progressbar", "client") if k in options}
            keep(key, kept.extend(draws - has, checkpoint=path, **passed), path, True)
        return key in fits

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the comparison marks them
        for key in stamps:
            try:
                if reuse(key):
                    del todo[key]
            except InputError as error:
                todo[key] = entries[key]._replace(model=error)
        paths = {
            k: folder.checkpoint(k, stamps[k], 0, draws)
            for k, e in todo.items()
            if isinstance(e.model, Model)
        }
        if paths:
            for entry in [entry for key, entry in todo.items() if key not in paths][:_NAMED_ERRORS]:
                say(f"Cannot fit {entry.label}: {entry.model}")
            say(f"Fitting: {'; '.join(todo[key].label for key in paths)}")
        for key, result in batch.run(todo, paths if options["sampler"] == "gibbs" else None, options):
            if isinstance(result, Fit):
                keep(key, result, paths[key], False)
            else:
                errors.append(result)
    folder.tidy()
    return {key: fits[key] for key in entries if key in fits}, errors


def finished(paths: Sequence[Path]) -> tuple[Study | None, dict[Any, Fit]]:
    """The kept fits of one study file, or saved fits given as files and folders."""
    if len(paths) == 1 and paths[0].suffix.lower() == ".toml":
        study = read_study(paths[0])
        return study, _current(study, paths[0])
    files = []
    for path in paths:
        found = sorted([*path.glob("*.nc"), *path.glob("fits/*.nc")]) if path.is_dir() else [path]
        if not found:
            raise InputError(f"The folder {path} holds no saved fits.")
        files += found
    loaded = {file: load(file) for file in files}
    for naming in lambda f: loaded[f].run.record.get("name") or f.stem, lambda f: f.stem, str:
        keys = [(*dict(fit.run.record.get("group", ())).values(), naming(f)) for f, fit in loaded.items()]
        if len(set(keys)) == len(keys):
            break
    names = [key if len(key) > 1 else key[0] for key in keys]
    return None, dict(zip(names, loaded.values(), strict=True))


def comparison_table(fits: Mapping[Any, Fit], **options: Any) -> pd.DataFrame:
    return stacked({group: compare(members, **options) for group, members in split_by_group(fits).items()})


def comparison_text(fits: Mapping[Any, Fit], **options: Any) -> str:
    """For each group: the verdict, the main criteria, and why any fit is not to be trusted."""
    blocks = []
    for group, members in split_by_group(fits).items():
        lines = [f"== {group_label(group)} =="] if group else []
        lines.append(verdict.as_text(compare(members, **options)))
        for name, fit in members.items():
            problems = [finding for finding in fit.run.findings if finding.level == "problem"]
            lines += [f"  {name}: {finding.message} {finding.advice}" for finding in problems[:1]]
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


def write_report(study: Study, fits: Mapping[Any, Fit], **options: Any) -> Path:
    """Into the study's own folder."""
    with Folder(study.output).new_tables() as tables:
        given = {"title": study.title} | study.report | options
        return report(fits, study.output / "report.html", tables=tables, **given)


def _entries(study: Study) -> dict[Any, batch.Entry]:
    if study.notes:
        warn(" ".join(study.notes), DataWarning)
    recipes = {name: functools.partial(_model, options) for name, options in study.variants.items()}
    entries = batch.expand(recipes, study.grid, study.by, study.data)
    reasons = {str(e.model) if isinstance(e.model, InputError) else None for e in entries.values()}
    if len(reasons) == 1 and None not in reasons:  # the fault of no variant or group in particular
        raise InputError(reasons.pop())
    return entries


def _model(options: dict[str, Any], rows: pd.DataFrame) -> Model:
    given = dict(options)
    kind = model_class(given.pop("type"))
    parameters = inspect.signature(kind).parameters
    for name in {"title", "output", "by", "data"} & set(given):
        raise InputError(f"{name} belongs at the top of the study file, not in a model's section.")
    for name in set(FIT_OPTIONS) & set(given):
        raise InputError(f"{name} belongs under [fit], not in a model's section.")
    needed = [n for n, p in parameters.items() if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    if set(given) <= set(parameters) and (absent := [n for n in needed if n != "data" and n not in given]):
        raise InputError(f"A {kind.__name__} needs {listing(absent)} in [model].")
    return kind(data=rows, **given)


def _stamp(model: Model, study: Study) -> str:
    """A digest of all that decides the draws, other than their number."""
    settings = {key: value for key, value in (_DEFAULTS | study.fit).items() if key not in ("draws", "cores")}
    return digest(model.definition.digest(), sorted(settings.items()), __version__)


def _is_current(fit: Fit, model: Model, entry: batch.Entry, study: Study) -> bool:
    """Whether the fit is what the study asks for, whichever release made it."""
    asked = {key: value for key, value in (_DEFAULTS | study.fit).items() if key != "cores"}
    if fit.run.record["versions"]["panelbayes"] == __version__:
        long_enough = fit.run.settings.draws >= asked["draws"]
        return long_enough and fit.run.record.get("stamp") == _stamp(model, study)
    used = vars(fit.run.settings) | {"draws": min(fit.run.settings.draws, asked["draws"])}
    if used["random_seed"] == entry.seed(asked["random_seed"]):
        used["random_seed"] = asked["random_seed"]
    same = all(np.ravel(used[key]).tolist() == np.ravel(x).tolist() for key, x in asked.items())
    if fit.run.record["versions"]["panelbayes"] == "0.1.0" and model.definition.first_defaults:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            model = model.variant(**model.definition.first_defaults)
    return same and fit.model.definition.digest() == model.definition.digest()


def _labelled(fit: Fit, entry: batch.Entry, study: Study) -> Fit:
    fit.run.record |= {"name": entry.name, "group": entry.group, "notes": [*study.notes, *fit.model.notes]}
    return fit


def _current(study: Study, path: Path) -> dict[Any, Fit]:
    fits, stale = {}, []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they were given when fitting
        entries = _entries(study)
    for key, entry in entries.items():
        if not isinstance(entry.model, Model):
            warn(f"Left out {entry.label}: {entry.model}", DataWarning)
        elif (fit := Folder(study.output).kept(key)) and _is_current(fit, entry.model, entry, study):
            fits[key] = _labelled(fit, entry, study)
        else:
            stale.append(f"'{entry.label}'")
    if stale or not fits:
        raise InputError(
            f"Not fitted, or changed since: {listing(stale) or 'all'}. Run: panelbayes fit {path}"
        )
    return fits
