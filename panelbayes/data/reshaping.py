"""Wide tables made long, for study files."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.data import tables
from panelbayes.errors import InputError, choice, listing

_EXAMPLE = 'names = "year" and values = { wage = "wage" }'


def lengthen(frame: pd.DataFrame, spec: Any) -> pd.DataFrame:
    """One row for each row and wide column. Rows keep their index, with the column's label added.

    `names` is the new column of labels. `values` maps each new column to its wide ones: the beginning of
    their names, a table with the first and last as `from` and `to`, or a list of names and numbers.
    """
    if not isinstance(spec, Mapping) or not isinstance(spec.get("names"), str):
        raise InputError(f"long needs names and values, as in {_EXAMPLE}.")
    for key in spec:
        choice("setting of long", key, ["names", "values"])
    values = spec.get("values")
    if not isinstance(values, Mapping) or not values:
        raise InputError(f"The values of long give each new column its wide ones, as in {_EXAMPLE}.")
    stubs = [x for x in values.values() if isinstance(x, str)]
    sources = {name: _sources(frame, x, stubs) for name, x in values.items()}
    listed = [name for name, x in values.items() if isinstance(x, list)]
    for name in listed[1:]:  # lists go side by side
        if len(values[name]) != len(values[listed[0]]):
            raise InputError(f"In long, {name} and {listed[0]} must list as many columns or numbers.")
        sources[name] = dict(zip(sources[listed[0]], values[name], strict=True))
    (leader, first), *others = sources.items()
    for name, found in others:  # and so do any whose labels have nothing in common
        if not set(found) & set(first):
            if len(found) != len(first):
                raise InputError(f"In long, {name} and {leader} have neither the same labels nor as many.")
            sources[name] = dict(zip(first, found.values(), strict=True))
    rest = frame.drop(columns=[x for found in sources.values() for x in found.values() if isinstance(x, str)])
    new = [spec["names"], *values]
    if twice := [name for name in new if name in rest or new.count(name) > 1]:
        raise InputError(f"long would make a second column {twice[0]!r}. Choose another name.")
    labels = list(dict.fromkeys(label for found in sources.values() for label in found))
    numbered = all(label.isdecimal() and not label.startswith("00") for label in labels)
    parts = []
    for label in labels:
        cells = {name: found.get(label, np.nan) for name, found in sources.items()}
        columns = {name: frame[x] if isinstance(x, str) else x for name, x in cells.items()}
        part = rest.assign(**{spec["names"]: int(label) if numbered else label}, **columns)
        parts.append(part.set_axis([f"{line} ({label})" for line in frame.index]))
    return pd.concat(parts).iloc[np.argsort(np.tile(np.arange(len(frame)), len(labels)), kind="stable")]


def _sources(frame: pd.DataFrame, given: Any, stubs: list[str]) -> dict[str, Any]:
    """By label, the name of a wide column or a number."""
    names = list(frame.columns)
    if isinstance(given, str):
        longer = tuple(stub for stub in stubs if len(stub) > len(given))
        wide = [name for name in names if name.startswith(given) and not name.startswith(longer)]
        if len(wide) < 2 or given in wide:
            raise InputError(
                f"{given!r} must be the beginning of the names of several columns, and the whole name of "
                f"none. The columns are {listing(names, 20)}."
            )
        return {name.removeprefix(given).strip(" :_."): name for name in wide}
    if isinstance(given, Mapping) and set(given) == {"from", "to"}:
        first, last = sorted(names.index(tables.column(frame, str(x)).name) for x in given.values())
        given = names[first : last + 1]
    if not isinstance(given, list) or not given:
        raise InputError(f"In long, give the beginning of names, a list, or from and to; not {given!r}.")
    for item in given:
        if not isinstance(item, int | float):
            tables.column(frame, item)
    shared = {item.rpartition(": ")[0] for item in given if isinstance(item, str)}
    labels = [str(x).rpartition(": ")[2] if len(shared) == 1 else str(x) for x in given]
    keys = labels if len(set(labels)) == len(labels) else map(str, range(1, len(given) + 1))
    return dict(zip(keys, given, strict=True))
