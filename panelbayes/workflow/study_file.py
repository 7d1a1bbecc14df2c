"""Read and check a study file. docs/study-files.md describes the form."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from panelbayes.data import datasets, delimited, reading, tables
from panelbayes.data.reshaping import lengthen
from panelbayes.data.unpacking import read_bytes
from panelbayes.diagnostics.criteria import MIN_DRAWS
from panelbayes.errors import InputError, choice, counted, listing, unknown, whole
from panelbayes.sizes import at_most

_KEYS: dict[str, type | tuple[type, ...]] = {
    "title": str,
    "output": str,
    "by": (str, list),
    **dict.fromkeys(["data", "model", "variants", "grid", "fit", "report"], dict),
}
_DATA = ("file", "dataset", "sections", "rename", "long", "keep", "drop", "require", *reading.OPTIONS)
FIT_OPTIONS = ("draws", "tune", "chains", "random_seed", "sampler", "sweeps", "var_names", "cores")
_REPORT = ("draws", "conditional", "random_seed")
_TABLES = (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet", ".dta", ".sav", ".rds")
_LONGEST, _DEEPEST = 1_000_000, 20  # characters; levels of lists and tables
_KEY = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""  # one part of a dotted key
_KINDS: dict[Any, str] = {str: "text in quotes", dict: "a [section]"}


@dataclass
class Study:
    """What to fit. `variants` holds each one's full options, with the model's name under "type"."""

    data: pd.DataFrame
    variants: dict[Any, dict[str, Any]]
    output: Path
    title: str | None = None
    notes: list[str] = field(default_factory=list)  # on reading the data
    by: str | list[str] | None = None
    grid: dict[str, Any] | None = None
    fit: dict[str, Any] = field(default_factory=dict)
    report: dict[str, Any] = field(default_factory=dict)


def read_study(path: Path) -> Study:
    """A study with its data. Paths in the file are relative to its folder."""
    content = read_bytes(path)
    try:
        spec = _parse(content)
        _check(spec)
        variants = _variants(spec)
        data, notes = load_data(spec["data"], path.parent)
    except InputError as error:
        if path.suffix.lower() in _TABLES:
            raise InputError(f"{path.name} is data, not a study file. See `panelbayes init`.") from None
        raise InputError(f"{path.name}: {error}") from None
    output = path.parent / Path(spec.get("output", f"{path.stem}-output")).expanduser()
    rest = {key: spec[key] for key in ("title", "by", "grid", "fit", "report") if key in spec}
    return Study(data, variants, output, notes=notes, **rest)


def load_data(section: Mapping[str, Any], folder: Path) -> tuple[pd.DataFrame, list[str]]:
    """The table that a [data] section describes, and notes on what was left out."""
    options = dict(section)
    file, dataset = options.pop("file", None), options.pop("dataset", None)
    require = options.pop("require", [])
    long, sections = options.pop("long", None), options.pop("sections", None)
    by_column = {key: options.pop(key, {}) for key in ("rename", "keep", "drop")}
    for key, value in by_column.items():
        if not isinstance(value, dict):
            example = '"Year of survey" = "year"' if key == "rename" else 'sex = "female"'
            raise InputError(f"{key} is given by column, as in {key} = {{ {example} }}.")
    if (file is None) == (dataset is None) or not isinstance(file or dataset, str):
        raise InputError('[data] needs either file = "path" or dataset = "name of a bundled one".')
    if not isinstance(sections, str | None):
        raise InputError('sections is the name of a new column, as in sections = "region".')
    if file is not None:
        frame, notes = reading.read_numbered(folder / Path(file).expanduser(), options, sections)
        notes += _codes_for_blanks(options.get("missing", []))
    elif options or sections:
        raise InputError(
            f"{next(iter(options), 'sections')} is an option for files, not for a bundled dataset."
        )
    else:
        frame, notes = getattr(datasets, choice("dataset", dataset, datasets.__all__))(), []
    frame = tables.renamed(frame, by_column["rename"])
    frame = frame if long is None else lengthen(frame, long)
    for key in "keep", "drop":
        for name, wanted in by_column[key].items():
            listed = _among(tables.column(frame, name), _as_list(wanted))
            words = " or ".join(map(str, _as_list(wanted)))
            verb = "Kept" if key == "keep" else "Dropped"
            notes.append(f"{verb} the {listed.sum():,} rows whose {name} is {words}.")
            frame = frame[listed == (key == "keep")]
    for name in _as_list(require):
        if (blank := tables.column(frame, name).isna()).any():
            notes.append(f"Dropped {counted(blank.sum(), 'row')} with no {name}.")
            frame = frame[~blank]
    return frame, notes


def _codes_for_blanks(missing: Any) -> list[str]:
    """A note, so that the report records them."""
    by_column = missing if isinstance(missing, dict) else {"any column": missing}
    found = [f"{listing(_as_list(x), 10)} in {name}" for name, x in by_column.items() if x != []]
    return [f"Read as blank: {'; '.join(found)}."] if found else []


def _among(values: pd.Series, wanted: list[Any]) -> pd.Series:
    if values.dtype.kind not in "biuf":
        values, wanted = values.astype("str"), [str(value) for value in wanted]
    else:
        wanted = [_unquoted(value) for value in wanted]
    for value in wanted:
        choice(f"value of {values.name}", value, values.dropna().unique())
    return values.isin(wanted)


def _unquoted(value: Any) -> Any:
    """A number that was written in quotes, or else the value itself."""
    if not isinstance(value, str) or not re.fullmatch(r"-?\d+(\.\d+)?", value):
        return value
    return float(value) if "." in value else int(value)


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _parse(content: bytes) -> dict[str, Any]:
    assumed: list[str] = []
    try:
        text = delimited.decode(content, None, assumed)
    except InputError:
        raise InputError("A study file is TOML text. Save it as UTF-8.") from None
    # In a comment, a wrong letter is harmless.
    if assumed and not re.sub(r"(?m)^\s*#.*$", "", text).isascii():
        raise InputError("The file is not UTF-8, so its accents are ambiguous. Save it as UTF-8.")
    if slip := re.search(r'(?m)^\s*(file|output)\s*=\s*"[^"\n]*?(?<!\\)\\[^\\]', text):
        raise InputError(f"Backslashes in {slip[1]} are escapes. Write / instead, or use 'single quotes'.")
    at_most("The number of characters in the file", len(text), _LONGEST)
    too_deep = InputError(f"Lists or tables are nested too deeply; the limit is {_DEEPEST} levels.")
    if re.search(rf"(?m)^[ \t]*+\[*+(?:{_KEY}\.){{{_DEEPEST}}}|[{{,](?:{_KEY}\.){{{_DEEPEST}}}", text):
        raise too_deep  # the parser's time grows with the square of a key's parts
    try:
        spec = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        hint = ""
        if re.search("[“”‘’\u00a0]", line):
            hint = " Use straight quotes and plain spaces."
        elif "Invalid value" in str(error):
            hint = " Text needs quotes, and true and false are in lower case."
        raise InputError(f"{error}{f': {line}' if line else ''}.{hint}") from None
    if _is_deeper(spec, _DEEPEST):
        raise too_deep
    return spec


def _is_deeper(value: Any, levels: int) -> bool:
    inside = value.values() if isinstance(value, dict) else value if isinstance(value, list) else None
    return inside is not None and (levels == 0 or any(_is_deeper(x, levels - 1) for x in inside))


def _check(spec: dict[str, Any]) -> None:
    for key, value in spec.items():
        if key not in _KEYS:
            raise unknown("setting or section", key, _KEYS)
        if not isinstance(value, _KEYS[key]):
            raise InputError(f"{key} must be {_KINDS.get(_KEYS[key], 'a list of columns')}, not {value!r}.")
    for section in "data", "model":
        if section not in spec:
            raise InputError(f"There is no [{section}] section. `panelbayes init` writes an example.")
    for section, known in ("data", _DATA), ("fit", FIT_OPTIONS), ("report", _REPORT):
        for key in spec.get(section, {}):
            if key in ("title", "output", "by"):
                raise InputError(f"{key} belongs at the top of the file, above the first [section].")
            choice(f"[{section}] setting", key, known)
    report = spec.get("report", {})
    whole("[report] draws", report.get("draws", MIN_DRAWS), MIN_DRAWS)
    whole("[report] random_seed", report.get("random_seed", 0), 0)
    choice("value of conditional", report.get("conditional", False), [True, False])


def _variants(spec: dict[str, Any]) -> dict[Any, dict[str, Any]]:
    def priors(options: dict[str, Any]) -> dict[str, Any]:
        given = options.get("priors", {})
        return given if isinstance(given, dict) else {"base": given}

    base, found = spec["model"], {}
    for name, changes in (spec.get("variants") or {None: {}}).items():
        if not isinstance(changes, dict):
            raise InputError(f"{name} must stand under a variant's own heading, such as [variants.mixture].")
        found[name] = base | changes | {"priors": priors(base) | priors(changes)}
        if not isinstance(found[name].get("type"), str):
            raise InputError('[model] needs a type, such as type = "WagePanel".')
    return found if spec.get("grid") or None not in found else {base["type"]: found[None]}
