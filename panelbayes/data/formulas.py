"""Formulas to design matrices, through formulaic.

Every formula ends up in a saved fit, so every formula may call only the functions listed here.
"""

import ast
import re
import warnings
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning, FormulaicError

from panelbayes.data.tables import column, numbers, rows
from panelbayes.errors import InputError, listing

_NUMPY = (
    *("abs", "arcsinh", "clip", "cos", "exp", "expm1", "floor", "log", "log10", "log1p", "log2"),
    *("maximum", "minimum", "power", "sin", "sqrt", "square", "where"),
)
_FORMULAIC = ("C", "I", "Q", "bs", "center", "cr", "poly", "scale", "Treatment", "Sum")
_CALLS = {*_NUMPY, *_FORMULAIC, *(f"np.{name}" for name in _NUMPY), "contr.treatment", "contr.sum"}
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)
_FUNCTIONS = {name: getattr(np, name) for name in _NUMPY}
_CONTEXT = {**_FUNCTIONS, "np": SimpleNamespace(**_FUNCTIONS)}
_BLOCK = 50_000  # rows evaluated at once, which bounds formulaic's copies
_COLLINEAR = 1e-11


@dataclass(frozen=True)
class Design:
    """The right-hand side of a formula, with the levels, knots and centres it learned from the data."""

    names: list[str]
    columns: list[str]
    _spec: Any

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The (rows, terms) matrix for any table that has the formula's columns, none blank."""
        table = _inputs(frame, self.columns)
        out = np.empty((len(table), len(self.names)))
        for start in range(0, len(table) if self.names else 0, _BLOCK):
            out[start : start + _BLOCK] = _evaluate(self._spec, table.iloc[start : start + _BLOCK])
        for j in np.flatnonzero(~np.isfinite(out.sum(axis=0))):
            bad = ~np.isfinite(out[:, j])
            raise InputError(f"Term {self.names[j]!r} is infinite or undefined in {rows(frame, bad)}.")
        return out


def split(formula: Any) -> tuple[str, str]:
    """The text on either side of the tilde."""
    sides = re.split(r"~(?=(?:[^`]*`[^`]*`)*[^`]*$)", formula, maxsplit=1) if isinstance(formula, str) else []
    if len(sides) != 2 or not sides[0].strip() or not sides[1].strip():
        raise InputError(f"A formula is text like 'outcome ~ x1 + x2', not {formula!r}.")
    return sides[0].strip(), sides[1].strip()


def columns(terms: str, frame: pd.DataFrame) -> list[str]:
    """The columns that one side of a formula reads. Unknown columns and functions are errors."""
    found: list[str] = []
    for term in _parse(terms):
        for factor in term.factors:
            if factor.eval_method.value == "lookup":
                found.append(factor.expr)
            elif factor.eval_method.value == "python":
                found += _expression_columns(factor.expr)
    for name in found:
        column(frame, name)
    return list(dict.fromkeys(found))


def outcome(term: str, frame: pd.DataFrame) -> np.ndarray:
    """The left-hand side as floats: NaN where a column it reads is blank, an error where it is not finite."""
    table = pd.DataFrame({name: numbers(frame, name) for name in columns(term, frame)}, index=frame.index)
    result = _evaluate(_parse(f"0 + {term}"), table)
    if result.shape[1] != 1:
        raise InputError(f"The outcome {term!r} must be one numeric column; wrap arithmetic in I(...).")
    values = np.array(result, dtype=float)[:, 0]
    bad = ~np.isfinite(values) & table.notna().all(axis=1).to_numpy()
    if bad.any():
        raise InputError(f"The outcome {term!r} is infinite or undefined in {rows(frame, bad)}.")
    return np.where(table.isna().any(axis=1), np.nan, values)


def design(terms: str, frame: pd.DataFrame) -> Design:
    """Learn a right-hand side from rows in which none of its `columns` is blank."""
    used = columns(terms, frame)
    table = _inputs(frame, used)
    for name in used:
        series = table[name]
        if isinstance(series.dtype, pd.CategoricalDtype):
            table[name] = series.cat.remove_unused_categories()
        elif re.search(rf"C\(\s*`?{re.escape(name)}\b", terms):
            if series.dtype.kind == "f" and (series % 1 == 0).all():
                table[name] = series.astype(np.int64)  # so that a level reads 1, not 1.0
        elif series.dtype.kind == "O":
            parsed = pd.to_numeric(pd.Series(series.unique()), errors="coerce")
            if parsed.notna().mean() > 0.5:
                numbers(frame, name)
                raise InputError(f"Column {name!r} holds numbers as text. Convert it, or write C({name}).")
    formula = _parse(terms)
    plain = all(table[name].dtype.kind == "f" for name in used) and all(
        factor.eval_method.value != "python" for term in formula for factor in term.factors
    )
    spec = _evaluate(formula, table.iloc[:2] if plain else table).model_spec  # plain terms learn nothing
    return Design(list(spec.column_names), used, spec)


def dependent_columns(matrix: np.ndarray) -> dict[int, list[int]]:
    """For each column that is a linear combination of earlier ones, which those are."""
    gram = matrix.T @ matrix
    norm = np.sqrt(np.diag(gram))
    gram = gram / np.outer(*[np.where(norm > 0, norm, 1.0)] * 2)
    kept: list[int] = []
    found = {}
    for j in range(len(gram)):
        weights = np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept, j])
        if gram[j, j] - weights @ gram[kept, j] > _COLLINEAR:
            kept.append(j)
        else:
            found[j] = [k for k, weight in zip(kept, weights, strict=True) if abs(weight) > 1e-6]
    return found


def require_independent(matrix: np.ndarray, names: list[str], where: str) -> None:
    """Refuse collinear or constant regressors; `where` names the equation."""
    for j, others in dependent_columns(matrix).items():
        if np.ptp(matrix[:, j]) == 0:
            raise InputError(f"In {where}, {names[j]!r} is constant ({matrix[0, j]:g}). Remove it.")
        partners = listing((repr(names[k]) for k in others), 10)
        raise InputError(f"In {where}, {names[j]!r} is collinear with {partners}. Remove one of them.")


def coefficient_scales(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Standard deviations for wide, zero-mean priors on coefficients, in the units of the data."""
    mean = matrix.mean(axis=0)
    square = np.einsum("ij,ij->j", matrix, matrix) / len(matrix)
    constant = np.ptp(matrix, axis=0) == 0
    level = np.sqrt(np.nanmean(values**2))
    spread = np.sqrt(np.maximum(square - mean**2, 1e-12 * square))
    scales = np.where(constant, 0.0, 10 * (np.nanstd(values) if constant.any() else level) / spread)
    scales[constant] = np.hypot(10 * level, np.linalg.norm(scales * mean)) / np.abs(mean[constant])
    return scales


def _parse(terms: Any) -> Any:
    if not isinstance(terms, str):
        raise InputError(f"Regressors are text like 'x1 + x2', not {terms!r}.")
    try:
        formula = Formula(terms)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"Cannot read the formula {terms!r}: {reason}") from None
    if type(formula).__name__ != "SimpleFormula":
        raise InputError(f"{terms!r} must be a plain list of terms, without '~' or '|'.")
    return formula


def _expression_columns(source: str) -> list[str]:
    quoted = {f"_quoted_{i}": name for i, name in enumerate(re.findall(r"`([^`]*)`", source))}
    keys = iter(quoted)
    found = []

    def visit(node: ast.AST) -> None:
        if isinstance(node, ast.Name):
            found.append(quoted.get(node.id, node.id))
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in _CALLS:
            if ast.unparse(node.func) == "Q":
                found.extend(str(getattr(argument, "value", None)) for argument in node.args)
            for child in [*node.args, *node.keywords]:
                visit(child)
        elif isinstance(node, _SYNTAX + _OPERATORS):
            for part in ast.iter_child_nodes(node):
                visit(part)
        else:
            raise InputError(
                f"{ast.unparse(node)!r} is not allowed in a formula. Compute it as a column first, or use "
                f"arithmetic and {', '.join(sorted(_NUMPY + _FORMULAIC))}."
            )

    if re.search(r"""['"]""", re.sub(r"`[^`]*`", "", source)) and any(
        re.search(r"""['"]""", name) for name in quoted.values()
    ):
        raise InputError(f"In {source!r}, rename the column that has a quotation mark in its name.")
    try:
        visit(ast.parse(re.sub(r"`[^`]*`", lambda _: next(keys), source).strip(), mode="eval").body)
    except SyntaxError:
        raise InputError(f"Cannot read {source!r} in a formula.") from None
    return found


def _inputs(frame: pd.DataFrame, used: list[str]) -> pd.DataFrame:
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
            table[name] = series.astype(float)
            if np.isinf(table[name]).any():
                raise InputError(f"Column {name!r} is infinite in {rows(frame, np.isinf(table[name]))}.")
        else:
            table[name] = series.astype(str).astype(object)
    return pd.DataFrame(table, index=frame.index, copy=False)


def _evaluate(formula: Any, table: pd.DataFrame) -> Any:
    options = {"output": "numpy", "na_action": "ignore"} if type(formula).__name__ != "ModelSpec" else {}
    table = table.reset_index(drop=True).copy()  # formulaic's cycles would keep all of a viewed table alive
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            return formula.get_model_matrix(table, context=_CONTEXT, **options)
    except (FormulaicError, DataMismatchWarning) as error:
        raise InputError(f"Cannot evaluate the formula: {str(error).splitlines()[0]}") from None
