"""Many fits in one call: named variants, a grid of options, and groups of rows."""

import contextlib
import hashlib
import itertools
import json
import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelbayes.core import streams
from panelbayes.core.fit import Fit
from panelbayes.core.model import Model, fit_each
from panelbayes.core.sampling import PathLike, stored_seed
from panelbayes.data import tables
from panelbayes.errors import ConvergenceWarning, DataWarning, InputError, listing, warn, whole
from panelbayes.sizes import MOST_FITS, at_most, listed, size

type Recipe = Model | Callable[[pd.DataFrame], Model]


class Entry(NamedTuple):
    """One fit to make. `group` pairs each splitting column with its value."""

    name: Any
    group: list[tuple[str, Any]]
    model: Model | InputError

    @property
    def label(self) -> str:
        name = [] if self.name is None else [str(self.name)]
        return ", ".join([*(f"{column} = {value}" for column, value in self.group), *name])

    def seed(self, given: Any, checkpoint: Path | None = None) -> Any:
        """Each group has its own, which does not depend on the other groups."""
        if given is None or not self.group:
            return given
        with contextlib.suppress(InputError):  # the fit will say that it is damaged
            if stored_seed(checkpoint and checkpoint.expanduser()) == given:  # as before release 0.3.0
                return given
        return streams.seed(whole("random_seed", given, 0), *(value for _, value in self.group)) % 2**31


def fit_all(
    models: Recipe | Mapping[Any, Recipe],
    *,
    grid: Mapping[str, Sequence[Any]] | None = None,
    by: str | Sequence[str] | None = None,
    data: Any = None,
    skip_failed: bool = False,
    checkpoint: PathLike | None = None,
    **options: Any,
) -> dict[Any, Any]:
    """Fit several models on shared workers.

    Parameters
    ----------
    models : Model, or mapping of names to Model
        A function from a table to a model may stand in for one.
    grid : mapping of options to lists, optional
        Every combination is fitted, under a name like "components=3".
    by : str or list of str, optional
        Columns whose groups are fitted apart.
    data : table, optional
        The table for functions, and in place of each model's own.
    skip_failed : bool, default False
        Leave out what cannot be fitted, with a warning, instead of stopping.
    checkpoint : path, optional
        A folder that holds the progress, from which the same call resumes.
    **options
        Those of `fit`.

    Returns
    -------
    dict
        The fits by name. With `by`, keys are `(*group, name)`, or the group for one unnamed model.

    Examples
    --------
    >>> model = pb.SUR(["log(emp) ~ log(wage)"], pb.datasets.empl_uk(), unit="firm")
    >>> list(pb.fit_all(model, grid={"effects": ["correlated", "none"]}))
    ['effects=correlated', 'effects=none']
    """
    entries, fits = expand(models, grid, by, data), {}
    paths = None if checkpoint is None else {k: Path(checkpoint) / f"{file_stem(k)}.npz" for k in entries}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # one warning below names them all
        for key, result in run(entries, paths, options):
            if isinstance(result, Fit):
                fits[key] = result
            elif skip_failed:
                warn(f"Left out {result}", DataWarning)
            else:
                raise result
    if unconverged := [f"'{entries[key].label}'" for key, fit in fits.items() if not fit.run.converged]:
        warn(f"Not converged: {listing(unconverged)}. Each fit's diagnose() says why.", ConvergenceWarning)
    return {key: fits[key] for key in entries if key in fits}


def expand(models: Any, grid: Any, by: Any, data: Any) -> dict[Any, Entry]:
    """Build every model, by key. Data notes come as one warning, and errors stand in for their models."""
    named = dict(models) if isinstance(models, Mapping) else {None: models}
    columns = [by] if isinstance(by, str) else list(by or [])
    if not named or (None in named and not grid and not columns):
        raise InputError("Give models by name, as in {'normal': a, 'mixture': b}, or a grid, or by.")
    entries: dict[Any, Entry] = {}
    cells = _cells(grid)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        for name, recipe in named.items():
            if not isinstance(recipe, Model) and (not callable(recipe) or data is None):
                raise InputError(
                    f"Expected a model, or a function together with data=, not a {type(recipe).__name__}."
                )
            frame = recipe.data if data is None else tables.as_frame(data)
            groups = _split(frame, columns)
            at_most("The number of fits", len(named) * len(groups) * len(cells), MOST_FITS)
            for (group, rows), (text, changes) in itertools.product(groups, cells):
                full = name if not text else text if name is None else f"{name}, {text}"
                parts = (*(value for _, value in group), *([] if full is None else [full]))
                same = data is None and not columns
                model = _build(recipe, None if same else rows, changes)
                entries[parts if len(parts) > 1 else parts[0]] = Entry(full, group, model)
    notes: dict[str, list[str]] = {}
    for entry in entries.values():
        if isinstance(entry.model, Model) and entry.model.notes and entry.model not in named.values():
            notes.setdefault(" ".join(entry.model.notes), []).append(f"'{entry.label}'")
    if notes:
        lines = [f"{listing(labels, 3)}: {note}" for note, labels in notes.items()]
        rest = "\nThe other fits keep their notes too." if len(lines) > 5 else ""
        warn("\n".join(lines[:5]) + rest, DataWarning)
    first = {group: k for k, group in enumerate(dict.fromkeys(tuple(e.group) for e in entries.values()))}
    return dict(sorted(entries.items(), key=lambda item: first[tuple(item[1].group)]))


def run(
    entries: Mapping[Any, Entry], checkpoints: Mapping[Any, Path] | None, options: Mapping[str, Any]
) -> Iterator[tuple[Any, Fit | Exception]]:
    """Each fit as it ends, or an error that names it. Those that could not be built come first."""
    list(fit_each({}, options))  # a bad option is the fault of no group
    for name, least in ("draws", 1), ("chains", 1), ("sweeps", 1), ("tune", 0):
        if options.get(name) is not None:
            size(name, options[name], least)
    pending = {}
    for key, entry in entries.items():
        if isinstance(entry.model, Model):
            pending[key] = entry.model
        else:
            yield key, _named(entry, entry.model)
    together, given = True, options.get("random_seed")
    given = int(given.integers(2**31)) if isinstance(given, np.random.Generator) else given
    seeds = {
        key: entries[key].seed(
            given[key] if isinstance(given, Mapping) else given, (checkpoints or {}).get(key)
        )
        for key in pending
    }
    while pending:
        batch = dict(pending) if together else dict([next(iter(pending.items()))])
        try:
            for key, fit in fit_each(batch, {**options, "checkpoint": checkpoints, "random_seed": seeds}):
                del pending[key]
                name = entries[key].name
                fit.run.record |= {"group": entries[key].group, "name": None if name is None else str(name)}
                yield key, fit
        except Exception as error:
            together = False  # one at a time from here, to learn whose error it was
            if len(batch) == 1:
                (key,) = batch
                del pending[key]
                yield key, _named(entries[key], error)


def file_stem(key: Any) -> str:
    """A name for a fit's file that is safe on any system, and differs for different keys."""
    parts = [str(part) for part in (key if isinstance(key, tuple) else [key])]
    clean = [re.sub(r"[^a-z0-9_]+", "_", part.lower()).strip("_")[:40] for part in parts]
    stem = "-".join(clean)[:120]
    reserved = re.fullmatch(r"con|prn|aux|nul|(com|lpt)\d", stem)  # on Windows
    if clean == parts and all(clean) and len(stem) < 120 and not reserved:
        return stem
    return f"{stem.strip('-') or 'fit'}.{hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:8]}"


def _named(entry: Entry, error: Exception) -> Exception:
    known = isinstance(error, InputError)
    named = InputError(f"{entry.label}: {error}") if known else RuntimeError(f"{entry.label}: {error!r}")
    named.__cause__ = None if known else error
    return named


def _build(recipe: Recipe, rows: pd.DataFrame | None, changes: dict[str, Any]) -> Model | InputError:
    try:
        if isinstance(recipe, Model):
            changes = changes if rows is None else changes | {"data": rows}
        elif not isinstance(recipe := recipe(rows), Model):
            raise InputError(f"The function returned a {type(recipe).__name__}, not a model.")
        return recipe.variant(**changes) if changes else recipe
    except InputError as error:
        return error


def _split(frame: pd.DataFrame, columns: list[str]) -> list[tuple[list[tuple[str, Any]], pd.DataFrame]]:
    if not columns:
        return [([], frame)]
    coded = [tables.labels(frame, name) for name in columns]
    values = [labels.tolist() for _, labels in coded]
    cells, which = np.unique(np.column_stack([codes for codes, _ in coded]), axis=0, return_inverse=True)
    at_most("The number of groups", len(cells), MOST_FITS, "Each is a fit of its own.")
    return [
        ([(name, values[j][cells[g, j]]) for j, name in enumerate(columns)], rows)
        for g, rows in frame.groupby(which.ravel())
    ]


def _cells(grid: Any) -> list[tuple[str, dict[str, Any]]]:
    """Each combination of a grid's values, with its name."""
    grid = {} if grid is None else grid
    lists = list | tuple | range | np.ndarray
    if not isinstance(grid, Mapping) or not all(isinstance(v, lists) and len(v[:1]) for v in grid.values()):
        raise InputError(
            f"grid must give a list of values for each option, like {{'lags': [1, 2]}}, not {grid!r}."
        )
    choices = [listed(name, values) for name, values in grid.items()]
    at_most("The number of fits in the grid", math.prod(map(len, choices)), MOST_FITS)
    cells = [dict(zip(grid, values, strict=True)) for values in itertools.product(*choices)]
    return [(", ".join(f"{name}={value}" for name, value in cell.items()), cell) for cell in cells]
