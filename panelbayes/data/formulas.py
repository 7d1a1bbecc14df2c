"""Formulas to design matrices, through formulaic."""

import gc
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from panelbayes.data import codes, spacing, syntax, times, within
from panelbayes.data.tables import column, looks_numeric, marks, narrowed, numbers, rows
from panelbayes.data.within import as_written, stand_in
from panelbayes.errors import InputError, listing
from panelbayes.machine import require_memory

_BLOCK = 20_000  # rows evaluated at once, which bounds formulaic's copies
_LARGE = 4e6  # values in a matrix, from which it no longer stays in the processor's cache
_MAX_COLUMNS = 20_000
_NOT_NUMBERS = ("categorical", "string", "mixed", "mixed-integer")
_DUMMIES = r"C\(\s*(?:(?:lag|lead)\(\s*)*`?"  # up to the name of the column
_QUANTITY = r"(?i:(?:grade|age|year)s? )?(\d+(?:\.\d+)?)\D*"  # a label such as "12 years"


@dataclass(frozen=True)
class Design:
    """One side of a formula, with the levels, knots and centres it learned from the data."""

    names: list[str]
    columns: list[str]  # of the data
    _spec: Any
    # Of the columns that were fitted as labels, and as numbers. A pickle of 0.1.0 has neither.
    levels: Mapping[str, pd.Series] | None = field(default=None, kw_only=True)
    ranges: Mapping[str, tuple[float, float]] | None = field(default=None, kw_only=True)
    # The names of its terms within a unit, and the columns that it reads outside them if it has any.
    derived: tuple[str, ...] = field(default=(), kw_only=True)
    _direct: tuple[str, ...] = field(default=(), kw_only=True)
    _aliased: tuple[str, ...] = field(default=(), kw_only=True)  # columns that it also reads by a stand-in

    @property
    def direct(self) -> list[str]:
        return list(self._direct) if self.derived else self.columns

    @property
    def inputs(self) -> list[str]:
        return [*self.direct, *self.derived]

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The (rows, terms) matrix for any table that has the `inputs`, none blank."""
        return self._checked(frame, False)

    def compact_matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """In single precision if it is large and no digit is lost, as with dummies and Stata's floats."""
        return self._checked(frame, len(frame) * len(self.names) > _LARGE)

    def _checked(self, frame: pd.DataFrame, single: bool) -> np.ndarray:
        out = self._unchecked(frame, single)
        for j in np.flatnonzero(~np.isfinite(out.sum(axis=0, dtype=float))):
            raise _undefined(f"Term {self.names[j]!r}", frame, self.inputs, ~np.isfinite(out[:, j]))
        return out

    def values(self, frame: pd.DataFrame) -> np.ndarray:
        """An outcome: NaN where a column that it reads is blank, an error where it is not finite."""
        table = _numeric(frame, self.columns)
        seen, out = table.notna().all(axis=1).to_numpy(), np.full(len(frame), np.nan)
        out[seen] = self._unchecked(table[seen])[:, 0]
        if (bad := seen & ~np.isfinite(out)).any():
            raise _undefined(f"The outcome {self.names[0]!r}", table, self.columns, bad)
        return out

    def typed(self, frame: pd.DataFrame, but: str | None = None) -> pd.DataFrame:
        """The table with what was fitted as labels made categories, and what was fitted as numbers floats."""
        changed = {}
        for name in (name for name in self.inputs if name != but and name in frame):
            if name in (self.levels or ()):
                changed[name] = frame[name].astype("category")
            elif name in (self.ranges or ()) and pd.api.types.infer_dtype(frame[name]) in _NOT_NUMBERS:
                changed[name] = numbers(frame, name)
        return frame.assign(**changed)

    def _unchecked(self, frame: pd.DataFrame, single: bool = False) -> np.ndarray:
        table = self.typed(frame[[column(frame, name).name for name in self.inputs]])
        table = _inputs(table, self.inputs, self.derived)
        for name, known in (self.levels or {}).items():
            table[name] = _as_levels(table[name], known)
        table = _with_stand_ins(table, self.derived, self._aliased)
        out = np.empty((len(table), len(self.names)), np.float32 if single else float)
        for start in range(0, len(table) if self.names else 0, _BLOCK):
            if start:
                gc.collect(1)  # formulaic's cycles hold copies of the block before
            block = np.asarray(_evaluate(self._spec, table.iloc[start : start + _BLOCK]))
            if out.dtype != float and narrowed(block) is block:
                out, done = np.empty(out.shape), out[:start]
                out[:start] = done
            out[start : start + _BLOCK] = block
        return out


def split(formula: Any) -> tuple[str, str]:
    """The text on either side of the tilde."""
    sides = re.split(r"~(?=(?:[^`]*`[^`]*`)*[^`]*$)", formula, maxsplit=1) if isinstance(formula, str) else []
    if len(sides) != 2 or not sides[0].strip() or not sides[1].strip():
        raise InputError(f"A formula is text like 'outcome ~ x1 + x2', not {formula!r}.")
    return sides[0].strip(), sides[1].strip()


def columns(terms: str, frame: pd.DataFrame, *, within: bool = False) -> list[str]:
    """The columns that one side of a formula reads. Unknown columns and functions are errors.

    within: the caller works out terms within a unit, which are otherwise refused.
    """
    derived = terms_within(terms)
    if derived and not within:
        raise InputError(
            f"{derived[0].name} cannot be used here: lag, lead, lag_mean and unit_mean are for the "
            "regressors of WagePanel and SUR. Compute it as a column first."
        )
    inside = [str(column(frame, name).name) for term in derived for name in term.columns]
    return list(dict.fromkeys(direct_columns(terms, frame) + inside))


def direct_columns(terms: str, frame: pd.DataFrame) -> list[str]:
    """Those that it reads in the row itself."""
    found: list[Any] = []
    for factor in _factors(syntax.parse(terms)):
        if factor.eval_method.value == "python":
            expression = syntax.Expression(factor.expr, frame)
            found += [name for name in expression.inputs if name not in expression.terms]
        else:
            found.append(column(frame, factor.expr).name)
    return list(dict.fromkeys(found))


def terms_within(terms: str) -> list[within.Term]:
    """The outermost lags, leads and means in one side of a formula."""
    if not isinstance(terms, str) or not within.CALL.search(terms):
        return []
    python = (x.expr for x in _factors(syntax.parse(terms)) if x.eval_method.value == "python")
    return list({k: x for text in python for k, x in syntax.Expression(text, None).terms.items()}.values())


def in_dummies(name: str, terms: str) -> bool:
    """Whether the column, or a lag or lead of it, stands first in a C(...). A term is a column too."""
    if within.CALL.match(name) and any(f"C({name}" in x.expr for x in _factors(syntax.parse(terms))):
        return True
    return re.search(rf"{_DUMMIES}{re.escape(name)}\b(?!\()", terms) is not None


def spelt(label: Any) -> str:
    """A category as text, the same whether it comes as an integer, a float or text."""
    whole = isinstance(label, float | np.floating) and label % 1 == 0
    return str(int(label) if whole else label).removesuffix(" 00:00:00")


def time_is_category(name: str, terms: str, frame: pd.DataFrame) -> bool:
    """Whether the time column holds categories, and stands bare in terms that do no arithmetic on it."""
    if frame[name].dtype != "category" or name in marks(frame, "format_1"):
        return False
    factors = [factor.expr for factor in _factors(syntax.parse(terms))]
    others = (x for x in factors if x not in frame and not re.match(rf"C\(`?{re.escape(name)}`?[,)]", x))
    return name in factors and not any(name in syntax.Expression(x, frame).columns for x in others)


def only_compared(name: str, terms: str) -> bool:
    """Whether the terms do nothing with a column, or a term within a unit, but compare it."""
    factors = _factors(syntax.parse(terms))
    python = [syntax.Expression(x.expr, None) for x in factors if x.eval_method.value == "python"]
    reading = [expression for expression in python if name in expression.inputs]
    return (
        name not in {x.expr for x in factors} and bool(reading) and all(name in x.compared for x in reading)
    )


def outcome(term: str, frame: pd.DataFrame) -> Design:
    """Learn a left-hand side from the rows that have it."""
    syntax.require_one_term(term)
    used = columns(term, frame)
    table = _numeric(frame, used).dropna()
    formula = syntax.parse(f"0 + {term}")
    _require_room(formula, table, 1)
    spec, names, aliased = _learn(formula, table if len(table) else pd.DataFrame(1.0, [0], used), ())
    if len(names) != 1:
        raise InputError(f"The outcome {term!r} must be one numeric column, but makes {len(names)}.")
    ranges = {name: (x.min(), x.max()) for name, x in table.items()}
    return Design([term], used, spec, ranges=ranges, _aliased=aliased)


def design(terms: str, frame: pd.DataFrame) -> Design:
    """Learn a right-hand side from rows in which none of its inputs is blank.

    The table has a column for each term within a unit, under that term's name.
    """
    found = {term.name: term.columns for term in terms_within(terms)}
    derived = tuple(found)
    direct = direct_columns(terms, frame) if found.keys() <= set(frame) else columns(terms, frame)
    used = [*direct, *derived]
    table, levels, ranges = _inputs(frame, used, derived), {}, {}
    for name in used:
        series = table[name]
        if isinstance(series.dtype, pd.CategoricalDtype):
            table[name] = series.cat.remove_unused_categories()
            levels[name] = table[name].drop_duplicates().sort_values(ignore_index=True)
        elif series.dtype.kind == "O":
            if only_compared(name, terms) and all(map(times.span, series.unique())):
                continue  # so that a forecast may bring later times
            levels[name] = series.drop_duplicates().sort_values(ignore_index=True)
            parsed = pd.to_numeric(levels[name], errors="coerce")
            if parsed.notna().mean() > 0.5 and not in_dummies(name, terms):
                numbers(frame, name)
                raise InputError(f"Column {name!r} holds numbers as text. Convert it, or write C({name}).")
        else:
            ranges[name] = np.float64(series.min()), np.float64(series.max())
            if in_dummies(name, terms) and (series % 1 == 0).all():
                table[name] = series.astype(np.int64)  # so that a level reads 1, not 1.0
    formula = syntax.parse(terms)
    plain = not levels and all(factor.eval_method.value != "python" for factor in _factors(formula))
    _require_room(formula, table, 1 if plain else 2)
    syntax.require_removable(terms)
    sample = table.iloc[:2] if plain else table  # plain terms learn nothing
    spec, names, aliased = _learn(formula, sample, derived)
    read = list(dict.fromkeys(direct + [name for inside in found.values() for name in inside]))
    return Design(
        names,
        read,
        spec,
        levels=levels,
        ranges=ranges,
        derived=derived,
        _direct=tuple(direct),
        _aliased=aliased,
    )


def doubts(sides: list[str], frame: pd.DataFrame, time: str | None = None) -> list[str]:
    """Notes on what these sides of formulas, or the columns that they read, may not have meant."""
    notes = [note for side in sides for note in syntax.slips(side, frame)]
    quantities = list(dict.fromkeys(name for side in sides for name in _quantities(side, frame)))
    notes += [note for name in quantities for note in spacing.coded_trend(frame[name])]
    used = [name for name in quantities if name != time]
    for name in used:
        labels = frame[name].cat.categories if frame[name].dtype == "category" else pd.Index([])
        if labels.inferred_type == "string" and len(labels) > 3:
            amounts = labels.str.extract(f"^{_QUANTITY}$")[0]
            if amounts.nunique() >= 0.7 * len(labels):
                notes.append(
                    f"Column {name!r} gets a dummy for each of its labels ({listing(labels, 3)}). If it is a "
                    f"quantity, read the file with labels=False; if not, write C({name})."
                )
        if pd.api.types.is_string_dtype(frame[name].dtype) and not any(only_compared(name, x) for x in sides):
            notes += _numbers_as_text(frame[name])
    return list(dict.fromkeys(notes)) + codes.heaps(frame, used)


def new_doubts(
    designs: Iterable[Design],
    frame: pd.DataFrame,
    time: str | None = None,
    others: Mapping[str, tuple[float, float]] | None = None,
) -> list[str]:
    """Notes on new data that seem to hold codes for missing values. `others` are more fitted ranges."""
    ranges = dict(others or {})
    for name, fitted in (item for design in designs for item in (design.ranges or {}).items()):
        both = (*fitted, *ranges.get(name, ()))
        ranges[name] = min(both), max(both)
    return codes.outside(frame, {name: x for name, x in ranges.items() if name != time})


def _numbers_as_text(series: pd.Series) -> Iterator[str]:
    """A word among numbers with decimal commas leaves the whole column as text."""
    labels = series.dropna().drop_duplicates()
    if (numeric := looks_numeric(labels)).mean() > 0.5:
        words = f", because of {listing(map(repr, labels[~numeric]), 3)}" if not numeric.all() else ""
        yield (
            f"Column {series.name!r} is text{words}, so its {len(labels):,} values get dummies. If it "
            f"is a quantity, give codes for a blank as read_table's missing; if not, write C({series.name})."
        )


def _quantities(terms: str, frame: pd.DataFrame) -> Iterator[str]:
    """The columns that are read other than as C(column), where each value has a dummy of its own."""
    for factor in _factors(syntax.parse(terms)):
        if factor.eval_method.value != "python":
            yield factor.expr
            continue
        for name in syntax.Expression(factor.expr, frame).columns:
            if not re.match(rf"{_DUMMIES}{re.escape(name)}`?\s*[,)]", factor.expr):
                yield name


def _factors(formula: Any) -> list[Any]:
    found = {factor.expr: factor for term in formula for factor in term.factors}
    return [factor for factor in found.values() if factor.eval_method.value != "literal"]


def _learn(
    formula: Any, table: pd.DataFrame, derived: tuple[str, ...]
) -> tuple[Any, list[str], tuple[str, ...]]:
    """formulaic's record of a design, its columns' names as they were written, and the aliased inputs."""
    rewritten, aliased = {}, list[str]()
    for factor in (x for x in _factors(formula) if x.eval_method.value == "python"):
        expression = syntax.Expression(factor.expr, table, typed=True)
        rewritten[factor.expr], columns = expression.for_formulaic(whole=len(table) <= _BLOCK)
        aliased += columns

    def changed(factor: Any) -> Any:
        return Factor(rewritten[factor.expr], eval_method="python") if factor.expr in rewritten else factor

    formula = type(formula)([Term(map(changed, term.factors)) for term in formula])
    spec = _evaluate(formula, _with_stand_ins(table, derived, tuple(aliased))).model_spec
    names = list(spec.column_names)
    for written, text in sorted(rewritten.items(), key=lambda item: -len(item[1])):
        if as_written(text) != written:
            names = [name.replace(text, written) for name in names]
    return spec, [as_written(name) for name in names], tuple(aliased)


def _with_stand_ins(table: pd.DataFrame, derived: tuple[str, ...], aliased: tuple[str, ...]) -> pd.DataFrame:
    if aliased:
        table = table.assign(**{stand_in(name): table[name] for name in aliased})
    return table.rename(columns={name: stand_in(name) for name in derived}) if derived else table


def _require_room(formula: Any, table: pd.DataFrame, copies: int) -> None:
    """Refuse a design that is too large, before any of it is made."""
    widths = {}
    for factor in _factors(formula):
        if factor.eval_method.value == "python":
            widths[factor.expr] = syntax.Expression(factor.expr, table, typed=True).width()
        elif table[factor.expr].dtype.kind == "O":
            widths[factor.expr] = table[factor.expr].nunique()
    sizes = {str(term): math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in formula}
    total, widest = sum(sizes.values()), max(sizes, key=sizes.__getitem__, default="")
    advice = f"{widest} alone makes {sizes.get(widest, 0):,}. Use fewer terms or coarser categories."
    if total > _MAX_COLUMNS:
        raise InputError(
            f"The formula makes about {total:,} columns; the limit is {_MAX_COLUMNS:,}. {advice}"
        )
    size = 8.0 * total * (copies * len(table) + 4 * total)
    require_memory(size, f"{len(table):,} rows of about {total:,} columns", advice)


def _undefined(what: str, frame: pd.DataFrame, used: list[str], bad: np.ndarray) -> InputError:
    message = f"{what} is infinite or undefined in {rows(frame, bad)}."
    for name in (name for name in used if name in what and frame[name].dtype.kind in "iuf"):
        if "log" in what and (frame[name][bad] <= 0).all():
            return InputError(
                f"{message} There {name!r} is zero or negative, and so has no logarithm. If that stands for "
                "no pay or no answer, make those cells blank, as the option missing of read_table does."
            )
    return InputError(message)


def _numeric(frame: pd.DataFrame, used: list[str]) -> pd.DataFrame:
    return pd.DataFrame({name: numbers(frame, name) for name in used}, index=frame.index)


def _as_levels(series: pd.Series, known: pd.Series) -> pd.Series:
    """Categories as the levels that were fitted, whether they now come as numbers or as text."""
    position = {spelt(label): k for k, label in enumerate(known)}
    by_category = np.array([position.get(spelt(label), -1) for label in series.cat.categories], int)
    found = by_category[series.cat.codes]
    if (found < 0).any():
        raise InputError(
            f"Column {series.name!r} has {listing(series[found < 0].unique())} in {rows(series, found < 0)}, "
            f"which is not among the categories that were fitted: {listing(known, 10)}."
        )
    return known.iloc[found].set_axis(series.index)


def _inputs(frame: pd.DataFrame, used: list[str], derived: tuple[str, ...]) -> pd.DataFrame:
    """The columns in types formulaic treats alike, whatever library or file they came from."""
    table = {}
    for name in used:
        series = column(frame, name)
        if series.isna().any():
            raise InputError(f"Column {name!r} is blank in {rows(frame, series.isna())}.")
        if isinstance(series.dtype, pd.CategoricalDtype):
            table[name] = series
            continue
        series = series.infer_objects()
        if series.dtype.kind in "mM" or isinstance(series.dtype, pd.PeriodDtype):
            table[name] = series.astype(str).astype(object)
        elif pd.api.types.is_numeric_dtype(series):
            table[name] = series if series.dtype == np.float32 else series.astype(float)
            if name in derived and np.isinf(table[name]).any():
                hint = " Zero and negative numbers have no logarithm." if "log" in name else ""
                raise InputError(
                    f"Term {name!r} is infinite or undefined in {rows(frame, np.isinf(table[name]))}, "
                    f"because of what it reads in the unit's rows.{hint}"
                )
            if np.isinf(table[name]).any():
                raise InputError(f"Column {name!r} is infinite in {rows(frame, np.isinf(table[name]))}.")
        else:
            table[name] = series.astype(str).astype(object)
    return pd.DataFrame(table, index=frame.index, copy=False)


def _evaluate(formula: Any, table: pd.DataFrame) -> Any:
    options = {"output": "numpy", "na_action": "ignore"} if type(formula).__name__ != "ModelSpec" else {}
    table = table.astype({name: float for name, kind in table.dtypes.items() if kind == np.float32})
    table = table.reset_index(drop=True).copy()  # formulaic's cycles would keep all of a viewed table alive
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            return formula.get_model_matrix(table, context=syntax.CONTEXT, **options)
    except (FormulaicError, DataMismatchWarning, ValueError) as error:
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        cause = _cause(as_written(str(error).splitlines()[0]))
        raise InputError(f"Cannot evaluate the formula: {cause}") from None


def _cause(message: str) -> str:
    """formulaic's commonest complaints, in the user's terms."""
    if found := re.search(r"\{(.*)\}\. They are being", message):
        values = re.sub(r"np\.\w+\((.*?)(?:\.0)?\)", r"\1", found[1])
        return f"a term in C(...) has the value {values}, which is not among the categories that were fitted."
    if "extrapolation" in message:
        term = re.search("`(.*?)`", message)
        return (
            f"{term[1] if term else 'a spline'} gets values outside the range that was fitted. Fit it with "
            "extrapolation='extend', or with a lower_bound and an upper_bound that cover the new data."
        )
    return message
