"""What a formula may say.

Every formula ends up in a saved fit, so it may call only the functions listed here, and nothing in it
may take long to work out.
"""

import ast
import math
import re
from collections import Counter
from collections.abc import Collection, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize

from panelbayes.data import corrections, earlier, within
from panelbayes.data.tables import column
from panelbayes.errors import InputError

_NUMPY = (
    *("abs", "arcsinh", "clip", "cos", "exp", "expm1", "floor", "log", "log10", "log1p", "log2"),
    *("maximum", "minimum", "power", "sin", "sqrt", "square", "where"),
)
_FORMULAIC = ("C", "I", "Q", "bs", "center", "cr", "poly", "scale", "Treatment", "Sum")
_CONTRASTS = ("Treatment", "Sum", "contr.treatment", "contr.sum")
_CALLS = {*_NUMPY, *_FORMULAIC, *_CONTRASTS, *(f"np.{name}" for name in _NUMPY)}
_LISTED = sorted(_NUMPY + _FORMULAIC + within.FUNCTIONS)
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)
_FAULTS = (ArithmeticError, NameError, NotImplementedError, TypeError, ValueError)
_FUNCTIONS = {name: getattr(np, name) for name in _NUMPY}
CONTEXT = {**_FUNCTIONS, "np": SimpleNamespace(**_FUNCTIONS), **corrections.CONTEXT}

_MAX_LENGTH = 100_000  # characters
_MAX_TERMS = 20_000  # before any that repeat are merged
_MAX_ORDER = 12  # factors in one interaction
_MAX_NUMBER = 1e300
_SIZES = {"poly": {"degree": 1}, "bs": {"df": 1, "knots": 2, "degree": 3}, "cr": {"df": 1, "knots": 2}}
_MAX_SIZES = {"degree": 50, "df": 1000, "knots": 1000}


class Expression:
    """One factor of a formula, such as `log(x)`, checked.

    Its `inputs` are the columns that it reads itself and the names of its `terms` within a unit, which
    stand for columns too.

    frame: None if the columns are not to be looked up.
    typed: the table's columns have the types in which they will be evaluated.
    """

    def __init__(self, source: str, frame: pd.DataFrame | None, typed: bool = False) -> None:
        self.source, self.typed, self.inputs = source, typed, list[str]()
        self.frame: Any = frame
        self.terms: dict[str, within.Term] = {}
        self.quoted = {f"_quoted_{i}": name for i, name in enumerate(re.findall(r"`([^`]*)`", source))}
        if re.search(r"""['"]""", re.sub(r"`[^`]*`", "", source)) and any(
            re.search(r"""['"]""", name) for name in self.quoted.values()
        ):
            raise InputError(f"In {source!r}, rename the column that has a quotation mark in its name.")
        keys = iter(self.quoted)
        try:
            self.tree = ast.parse(re.sub(r"`[^`]*`", lambda _: next(keys), source).strip(), mode="eval").body
            if within.CALL.search(source):
                self.tree = self._without_terms(self.tree)
            self._check(self.tree)
        except (SyntaxError, RecursionError):
            hint = " Put a name with a space in backticks." * bool(re.search(r"\w +\w", source))
            raise InputError(f"Cannot read {source[:200]!r} in a formula.{hint}") from None

    @property
    def columns(self) -> list[str]:
        """The columns of the data that it reads, in its terms too."""
        return [
            x for name in self.inputs for x in (self.terms[name].columns if name in self.terms else [name])
        ]

    @property
    def compared(self) -> set[str]:
        """The inputs that it does nothing with but compare."""
        nodes = list(ast.walk(self.tree))
        sides = {side for x in nodes if isinstance(x, ast.Compare) for side in (x.left, *x.comparators)}
        reads = Counter(self.quoted.get(x.id, x.id) for x in sides if isinstance(x, ast.Name))
        return {name for name, count in Counter(self.inputs).items() if reads[name] == count}

    def for_formulaic(self, whole: bool) -> tuple[str, list[str]]:
        """Its text with `corrections`, and the columns for which that has stand-ins, as it has for its terms.

        whole: the fit evaluates all rows at once, and so does not depend on what a call has learnt.
        """
        tree, aliased = self._meant(), []
        if corrections.learns(tree):
            distinct = corrections.with_distinct_calls(tree)
            quoted = [name for key, name in self.quoted.items() if key.startswith("_quoted_")]
            clash = any(re.sub(r"\W", "_", name) in self.frame for name in quoted if not name.isidentifier())
            forgets = clash or len(set(quoted)) < len(quoted) or ast.dump(distinct) != ast.dump(tree)
            if forgets and (whole or not earlier.holds(f"{self.source} was learnt again on each block.")):
                tree, aliased = distinct, [name for name in dict.fromkeys(quoted) if name in self.inputs]
        return self._text(tree, aliased), aliased

    def _meant(self) -> ast.expr:
        """The tree, with comparisons that mean what they say."""
        if not re.search(r"[<>^&|~]|[=!]=|True|False", self.source):
            return self.tree
        tree = corrections.Meaning(self.source, self._labels).visit(corrections.copied(self.tree))
        if ast.dump(tree) == ast.dump(self.tree):
            return tree
        before, now = self._tried(self.tree), self._tried(tree)
        same = before is not None and np.array_equal(before, now)
        fault = f"In {self.source}, comparisons were not added as numbers, or times were compared as text."
        return self.tree if not same and earlier.holds(fault) else tree

    def _labels(self, node: ast.expr) -> Any:
        return self._tried(node) if self._is_text(node) else None

    def _tried(self, node: ast.expr) -> Any:
        """Its value, or None if it learns from the data or is at fault, which formulaic will then say."""
        try:
            return self._value(node)
        except _FAULTS:
            return None

    def evaluate(self) -> np.ndarray:
        """Its value in each row, if it learns nothing from the data."""
        tree = self._meant()
        try:
            found = np.asarray(self._value(tree))
        except _FAULTS as error:
            cause = str(error).rstrip(".")
            raise InputError(f"Cannot evaluate {self.source!r} in the formula: {cause}.") from None
        if found.shape != (len(self.frame),):
            raise InputError(f"In the formula, {self.source!r} must give one value for each row.")
        return found

    def width(self) -> int:
        """About how many columns it makes."""
        node, name = self.tree, _called(self.tree)
        if isinstance(node, ast.Call) and name in _SIZES:
            sizes = self._sizes(node)
            degree = sizes.get("degree", 1 if name == "poly" else 3)
            return int(sizes.get("df") or sizes.get("knots", 0) + degree)
        if isinstance(node, ast.Call) and name == "C" and node.args:
            node = node.args[0]
        elif not self._is_text(node):
            return 1
        return len(pd.unique(np.ravel(self._tried(node))))

    def _text(self, node: ast.AST, aliased: Collection[str] = ()) -> str:
        def written(key: re.Match[str]) -> str:
            name = self.quoted.get(key[0], key[0])
            return within.stand_in(name) if name in aliased else f"`{name}`"

        return re.sub(r"\b_quoted_\d+\b", written, ast.unparse(node))

    def _without_terms(self, tree: ast.expr) -> ast.expr:
        """The tree with each outermost lag, lead or mean made a name."""
        replaced = self._term

        class Names(ast.NodeTransformer):
            def visit_Call(self, call: ast.Call) -> ast.AST:
                return replaced(call) if _called(call) in within.FUNCTIONS else self.generic_visit(call)

        return Names().visit(tree)

    def _term(self, call: ast.Call) -> ast.Name:
        name, function = self._text(call), _called(call)
        periods = within.periods(call, name)
        for outer in (x for x in map(_called, ast.walk(call)) if x in corrections.LEARNING):
            raise InputError(f"In {name!r}, {outer} must stand outside, as in {outer}({function}(...)).")
        argument = Expression(self._text(call.args[0]), None)
        if not argument.inputs:
            raise InputError(
                f"In {name!r}, the first argument reads no column. Write its name without quotes."
            )
        direct = tuple(dict.fromkeys(x for x in argument.inputs if x not in argument.terms))
        inner = tuple(argument.terms.values())
        self.terms[name] = within.Term(name, function, periods, argument.source, direct, inner)
        self.quoted[within.stand_in(name)] = name
        return ast.Name(within.stand_in(name), ast.Load())

    def _read(self, name: str) -> None:
        if self.frame is not None and name not in self.terms:
            column(self.frame, name)
        self.inputs.append(name)

    def _check(self, node: ast.AST) -> bool:
        """Refuse what is not allowed, innermost first. Returns whether the node reads a column."""
        before, children = len(self.inputs), list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Name):
            self._read(self.quoted.get(node.id, node.id))
        elif isinstance(node, ast.Call) and _called(node) in _CALLS:
            children = [child for child in children[1:] if not _is_contrast(node, child)]
            for argument in node.args if _called(node) == "Q" else []:
                self._read(str(getattr(argument, "value", None)))
        elif not isinstance(node, _SYNTAX + _OPERATORS):
            hint = " The natural logarithm is log." if _called(node) == "ln" else ""
            raise InputError(
                f"{within.as_written(self._text(node))!r} is not allowed in a formula. Compute it as a "
                f"column first, or use arithmetic and {', '.join(_LISTED)}.{hint}"
            )
        reads = [self._check(child) for child in children]
        if isinstance(node, ast.BinOp):
            self._check_arithmetic(node, any(reads))
        elif isinstance(node, ast.Call) and _called(node) in _SIZES:
            self._sizes(node)
        elif isinstance(node, ast.Call) and _called(node).endswith(("power", "square")) and not any(reads):
            self._number(node)
        return len(self.inputs) > before

    def _check_arithmetic(self, node: ast.BinOp, reads: bool) -> None:
        if not isinstance(node.op, ast.Add) and (self._is_text(node.left) or self._is_text(node.right)):
            raise InputError(f"In {self.source!r}, arithmetic is done on text or a list. It needs numbers.")
        if not reads and not self._is_text(node):
            self._number(node)

    def _number(self, node: ast.expr) -> float:
        """The value of a part that reads no column, in floating point, where no power takes long."""

        class Floats(ast.NodeTransformer):
            def visit_Constant(self, constant: ast.Constant) -> ast.AST:
                return ast.Constant(float(constant.value))  # type: ignore[arg-type]

            def visit_Compare(self, comparison: ast.Compare) -> ast.AST:
                return ast.BinOp(self.generic_visit(comparison), ast.Add(), ast.Constant(0.0))  # type: ignore[arg-type]

        try:
            value = float(self._value(Floats().visit(ast.parse(ast.unparse(node), mode="eval").body)))
        except (ArithmeticError, KeyError, NameError, TypeError, ValueError):
            value = math.nan
        if not abs(value) <= _MAX_NUMBER:
            raise InputError(
                f"In {self.source!r}, {within.as_written(ast.unparse(node))} is too large or is no number; "
                f"the limit is {_MAX_NUMBER:g}."
            )
        return value

    def _sizes(self, call: ast.Call) -> dict[str, float]:
        """The arguments that decide the size of a polynomial or a spline."""
        positions = _SIZES[_called(call)]
        given = {name: call.args[k] for name, k in positions.items() if k < len(call.args)}
        given |= {word.arg: word.value for word in call.keywords if word.arg in positions}
        found = {}
        for name, node in given.items():
            if ast.unparse(node) != "None":
                found[name] = len(getattr(node, "elts", ())) if name == "knots" else self._number(node)
                if found[name] > _MAX_SIZES[name]:
                    raise InputError(
                        f"In {self.source!r}, {name} is {found[name]:,.0f}; "
                        f"the limit is {_MAX_SIZES[name]:,}."
                    )
        return found

    def _is_text(self, node: ast.AST) -> bool:
        """Whether its value may be text or a list, which multiplying would repeat."""
        if isinstance(node, ast.Name) or _called(node) == "Q":
            names = [node.id] if isinstance(node, ast.Name) else [a.value for a in node.args]  # type: ignore[attr-defined]
            return self.typed and any(self.frame[self.quoted.get(n, n)].dtype.kind == "O" for n in names)
        if isinstance(node, ast.Constant):
            return isinstance(node.value, str | bytes)
        if isinstance(node, ast.Call):
            values = [*node.args, *node.keywords]
            others = (x for x in values if not _is_contrast(node, x))
            return any(map(self._is_text, others)) and _called(node) not in _SIZES
        if isinstance(node, ast.List | ast.Tuple):
            return True
        return not isinstance(node, ast.Compare) and any(map(self._is_text, ast.iter_child_nodes(node)))

    def _value(self, node: ast.expr) -> Any:
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        scope = {"I": lambda x: x, "Q": lambda name: self.frame[name]}
        scope |= {n: self.frame[c] for n in names if (c := self.quoted.get(n, n)) in self.inputs}
        with np.errstate(all="ignore"):  # the node holds only what `_check` has let through
            return eval(ast.unparse(node), CONTEXT | scope | {"__builtins__": {}})


def parse(terms: Any) -> Any:
    """One side of a formula as formulaic's list of terms."""
    if not isinstance(terms, str):
        raise InputError(f"Regressors are text like 'x1 + x2', not {terms!r}.")
    if len(terms) > _MAX_LENGTH:
        raise InputError(f"A formula has {len(terms):,} characters; the limit is {_MAX_LENGTH:,}.")
    try:
        _count(DefaultFormulaParser().get_ast(terms))
        formula = Formula(re.sub(r"(?<=[,=])(\s*Treatment)\s*\)", r"\1())", terms))
    except (FormulaicError, SyntaxError, RecursionError, MemoryError) as error:
        reason = (str(error) or "it is nested too deeply").splitlines()[0]
        if "forgot a comma" in reason:
            reason = "two names follow each other. Put a name with a space in backticks."
        raise InputError(f"Cannot read the formula {terms[:500]!r}: {reason}") from None
    if type(formula).__name__ != "SimpleFormula":
        raise InputError(f"{terms!r} must be a plain list of terms, without '~' or '|'.")
    if (order := max((len(term.factors) for term in formula), default=0)) > _MAX_ORDER:
        raise InputError(f"An interaction has {order} factors; the limit is {_MAX_ORDER}.")
    return formula


def slips(terms: str, frame: pd.DataFrame) -> list[str]:
    """Notes on operators that look like arithmetic, but mean something else in a formula."""
    notes = []
    for symbol, (left, right) in _pairs(DefaultFormulaParser().get_ast(terms)):
        written = f"{left}{symbol}{right}"
        if symbol in ("**", "^") or (symbol in "*:" and left == right):
            power = f"{left}**{right if symbol in ('**', '^') else 2}"
            notes.append(f"In a formula, {written} is just {left}. For the power, write I({power}).")
        elif symbol == "/" and all(n in frame and frame[n].dtype.kind in "iuf" for n in (left, right)):
            notes.append(
                f"In a formula, {written} is {left} + {left}:{right}. For the ratio, write I({written})."
            )
    return notes


def require_one_term(outcome: str) -> None:
    """On the left, too, formulaic's operators would join and remove terms. Only a:b is arithmetic."""
    parse(outcome)
    if any(x.kind.value == "operator" and x.token != ":" for x in tokenize(outcome)):
        earlier.refuse(
            f"The outcome {outcome!r} must be one numeric column. For arithmetic, write I({outcome})."
        )


def require_removable(terms: str) -> None:
    """A minus removes terms, so one that finds nothing to remove was meant as arithmetic."""
    tree = DefaultFormulaParser().get_ast(terms) if "-" in terms else None
    for node in (node for node in _nodes(tree) if node.operator.symbol == "-"):
        *kept, removed = (argument.to_terms() for argument in node.args)
        for term in (term for term in removed if term != "1" and not any(term in x for x in kept)):
            earlier.refuse(
                f"In a formula, - removes a term, but {term} is not among those before it. For a "
                f"difference, write I(... - {term})."
            )


def _nodes(tree: Any) -> list[Any]:
    """The operators of formulaic's syntax tree, each after those inside it."""
    found = [tree] if hasattr(tree, "operator") else []
    for node in found:
        found += [argument for argument in node.args if hasattr(argument, "operator")]
    return found[::-1]


def _pairs(tree: Any) -> Iterator[tuple[str, list[str]]]:
    for node in _nodes(tree):
        if len(node.args) == 2 and not any(hasattr(argument, "operator") for argument in node.args):
            yield node.operator.symbol, [argument.token for argument in node.args]


def _count(tree: Any) -> None:
    """Refuse products and powers that would expand into too many terms."""
    counts: dict[int, float] = {}
    for node in _nodes(tree):
        parts, symbol = [counts.get(id(argument), 1.0) for argument in node.args], node.operator.symbol
        if symbol in ("**", "^"):
            power = getattr(node.args[1], "token", "")
            if not power.isdigit() or len(power) > 2 or int(power) > _MAX_ORDER:
                raise InputError(
                    f"In a formula, {symbol} is the order of interactions, a whole number whose limit is "
                    f"{_MAX_ORDER}. For a power, write I(x**{power or 'k'})."
                )
            counts[id(node)] = parts[0] ** int(power)
        else:
            products = {":": math.prod(parts), "*": math.prod(parts) + sum(parts)}
            counts[id(node)] = products.get(symbol, sum(parts))
        if counts[id(node)] > _MAX_TERMS:
            raise InputError(
                f"The formula expands into {counts[id(node)]:,.0f} terms; the limit is {_MAX_TERMS:,}."
            )


def _called(node: ast.AST) -> str:
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


def _is_contrast(call: ast.Call, argument: ast.AST) -> bool:
    """The bare name of a contrast, as in C(g, Sum)."""
    value = argument.value if isinstance(argument, ast.keyword) else argument
    return _called(call) == "C" and argument not in call.args[:1] and ast.unparse(value) in _CONTRASTS
