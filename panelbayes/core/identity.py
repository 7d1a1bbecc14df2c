"""Digests that tell whether two models have the same posterior, so that stored draws may be reused."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.core import prior
from panelbayes.data import tables


def digest(*parts: Any) -> str:
    """Of arrays by their bytes, and of anything else as JSON."""
    found = hashlib.sha256()
    for part in parts:
        plain = isinstance(part, np.ndarray) and part.dtype != object
        found.update(json.dumps([part.dtype.str, part.shape] if plain else part, default=repr).encode())
        found.update(part.tobytes() if plain else b"")
    return found.hexdigest()


def specification(
    kind: str, options: Mapping[str, Any], priors: Mapping[str, Any], data: pd.DataFrame
) -> str:
    """Of a model as it was declared. What cannot reach the sampler is left out: the order of options,
    columns and timed rows, the rows' labels, and how wide a column's numbers are."""
    given = {name: value for name, value in options.items() if value is not None}
    names, hashes = sorted(data.columns), np.zeros(len(data), np.uint64)
    kinds = []
    for name in names:
        kind_of_column, values = _canonical(data[name])
        kinds.append(kind_of_column)
        hashes = hashes * np.uint64(1_000_003) ^ pd.util.hash_pandas_object(values, index=False).to_numpy()
    marks = [tables.marks(data, mark) for mark in ("codes", "half_years")]
    time = given.get("time")
    marked = [mark.get(time) if mark else None for mark in marks]
    form = [kind, json.dumps(given, sort_keys=True), names, kinds, marked]
    rounded = {name: list(_rounded(setting)) for name, setting in sorted(priors.items())}
    return digest(form, rounded, hashes if time is None else np.sort(hashes))


def first_fingerprint(kind: str, options: Mapping[str, Any], data: pd.DataFrame) -> str:
    """The digest in a checkpoint of 0.1.0 with an unchanged graph. It saw values, not names or types."""
    text = json.dumps(options, ensure_ascii=False)
    found = hashlib.sha256(json.dumps([kind, options, []]).encode())
    for name in (name for name in data.columns if isinstance(name, str)):
        if re.search(rf"(?<!\w){re.escape(json.dumps(name, ensure_ascii=False)[1:-1])}(?!\w)", text):
            found.update(pd.util.hash_pandas_object(data[name], index=False).to_numpy().tobytes())
    return found.hexdigest()


def _canonical(series: pd.Series) -> tuple[Any, pd.Series]:
    """A column's kind and its values, in a form that survives saving."""
    if series.dtype == "category":
        kind, levels = _canonical(series.cat.categories.to_series())
        codes = series.cat.codes.astype(np.int64)
        return ["category", kind, levels.tolist(), bool(series.cat.ordered)], codes
    if series.dtype.kind == "M":
        return "date", series.dt.tz_localize(None).dt.as_unit("us").astype(np.int64)
    series = series.infer_objects()
    if series.dtype.kind == "f" or (series.dtype.kind in "iu" and not series.abs().max() > 2**53):
        values = series.to_numpy(float, na_value=np.nan)
        return "number", pd.Series(np.where(np.isnan(values), np.nan, values + 0.0))
    kind = pd.api.types.infer_dtype(series)
    labels = series.astype(object).where(series.notna(), None)
    return kind, labels.map(repr if kind == "mixed" else str, "ignore")


def _rounded(setting: prior.Setting) -> Iterator[Any]:
    """Priors that scale with the data differ in their last digits between processors."""
    if isinstance(setting, prior.Prior):
        yield setting.distribution
        for name, value in sorted(setting.parameters.items()):
            yield from [name, *_rounded(value)]
    else:
        largest = np.abs(setting[np.isfinite(setting)]).max(initial=0)
        yield from (f"{x:.6g}" if abs(x) > 1e-9 * largest else "0" for x in setting.ravel())
