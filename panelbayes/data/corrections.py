"""Factors of a formula, rewritten where NumPy or formulaic would not compute what they say.

- True + True is True, and -True is False. So comparisons are made numbers for arithmetic.
- Dates reach a formula as text. So they are compared as spans of time.
- formulaic keeps what center(x) learnt under the call's text, for one call with that text, and gives a name
  in backticks a random alias. So each such call gets a text of its own that does not change.
"""

import ast
import functools
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.data import earlier, times
from panelbayes.errors import InputError

LEARNING = ("C", "bs", "center", "cr", "poly", "scale")  # the calls that learn from all rows
_KEEP_TRUTH = ("I", "abs", "clip", "maximum", "minimum", "power", "square", "where")
_LOGICAL = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Mult)  # of truth values, these give the right ones
_ORDER = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)


def counted(truth: Any) -> Any:
    return truth * 1


def dummy(values: Any) -> Any:
    """An operand of &, | or ~. Columns of True and False reach a formula as numbers."""
    if not np.isin(values, (0, 1)).all():
        raise InputError("In a formula, &, | and ~ need comparisons, or columns of 0 and 1.")
    return values == 1


def nth(values: Any, repeat: int) -> Any:
    return values


def order_in_time(left: Any, right: Any) -> Any:
    """-1, 0 or 1: whether one time is before another, within or around it, or after it."""
    (start, end), (other_start, other_end) = _known_spans(left), _known_spans(right)
    order = (start >= other_end) * 1 - (end <= other_start) * 1
    column = next((x for x in (left, right) if isinstance(x, pd.Series)), None)
    return order if column is None else pd.Series(order, column.index)


CONTEXT = {f"_{function.__name__}": function for function in (counted, dummy, nth, order_in_time)}


class Meaning(ast.NodeTransformer):
    """Counts comparisons, and compares times as times.

    text: the value of a part of the factor if that is text, and else None.
    """

    def __init__(self, source: str, text: Callable[[ast.expr], Any]) -> None:
        self.source, self.text = source, text

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left, node.right = _as_truth(node.left), _as_truth(node.right)
        both = _is_truth(node.left) and _is_truth(node.right)
        if isinstance(node.op, ast.BitXor) and not both:
            earlier.refuse(f"In {self.source!r}, ^ is no power. For a power write **, not ^.")
        if both and not isinstance(node.op, _LOGICAL):
            node.left = _call(counted, node.left)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub | ast.UAdd) and _is_truth(node.operand):
            node.operand = _call(counted, node.operand)
        elif isinstance(node.op, ast.Invert):
            node.operand = _as_truth(node.operand)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if _name(node) not in _KEEP_TRUTH + LEARNING:  # exp(True) would have three digits
            node.args = [_call(counted, x) if _is_truth(x) else x for x in node.args]
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [node.left, *node.comparators]
        if any(map(_joins_a_value, sides)):  # & binds more tightly than a comparison
            earlier.refuse(f"In {self.source!r}, put each comparison in brackets, as in (a > 1) & (b == 0).")
            return node
        if len(sides) > 2:
            pairs = zip(sides, node.ops, sides[1:], strict=False)
            links = [self.visit(ast.Compare(copied(a), [op], [copied(b)])) for a, op, b in pairs]
            return functools.reduce(lambda a, b: ast.BinOp(a, ast.BitAnd(), b), links)
        labels = [self.text(side) for side in sides]
        self.generic_visit(node)
        columns = [x for x in labels if np.ndim(x) == 1 and len(x)]
        if not columns:
            return node
        if any(_are_times(x) for x in columns):
            return ast.Compare(
                _call(order_in_time, node.left, *node.comparators), node.ops, [ast.Constant(0)]
            )
        if isinstance(node.ops[0], _ORDER) and not any(x.dtype == "category" for x in columns):
            earlier.refuse(
                f"{self.source!r} would order text such as {np.asarray(columns[0])[0]!r} by the alphabet. "
                "Make the column dates or ordered categories, or compare it with ==."
            )
        return node


def with_distinct_calls(tree: ast.expr) -> ast.expr:
    """A copy in which no two calls that learn have the same text."""
    seen: Counter[str] = Counter()

    class Distinct(ast.NodeTransformer):
        def visit_Call(self, call: ast.Call) -> ast.AST:
            self.generic_visit(call)
            if _name(call) in LEARNING:
                seen[text := ast.unparse(call)] += 1
                if seen[text] > 1 and call.args:
                    call.args[0] = _call(nth, call.args[0], ast.Constant(seen[text]))
                elif seen[text] > 1 and call.keywords:
                    call.keywords[0].value = _call(nth, call.keywords[0].value, ast.Constant(seen[text]))
            return call

    return Distinct().visit(copied(tree))


def copied(tree: ast.expr) -> ast.expr:
    return ast.parse(ast.unparse(tree), mode="eval").body


def learns(tree: ast.expr) -> bool:
    return any(isinstance(node, ast.Call) and _name(node) in LEARNING for node in ast.walk(tree))


def _is_truth(node: ast.expr) -> bool:
    """Whether its values are True and False."""
    match node:
        case ast.Compare() | ast.Constant(value=True | False):
            return True
        case ast.Call() if _name(node) == f"_{dummy.__name__}":
            return True
        case ast.UnaryOp(op=ast.Invert()):
            return _is_truth(node.operand)
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            return _is_truth(node.left) or _is_truth(node.right)
        case ast.BinOp():
            return _is_truth(node.left) and _is_truth(node.right)
        case ast.Call() if _name(node) in _KEEP_TRUTH:
            return bool(node.args) and all(map(_is_truth, node.args[_name(node) == "where" :]))
    return False


def _as_truth(node: ast.expr) -> ast.expr:
    return node if _is_truth(node) else _call(dummy, node)


def _joins_a_value(node: ast.expr) -> bool:
    joins = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
    return joins and not all(_is_truth(x) for x in ast.iter_child_nodes(node) if isinstance(x, ast.expr))


def _name(call: ast.Call) -> str:
    return ast.unparse(call.func).removeprefix("np.")


def _call(function: Callable[..., Any], *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(f"_{function.__name__}", ast.Load()), list(arguments), [])


def _are_times(labels: Any) -> bool:
    numbers = labels.dtype == "category" and labels.cat.categories.dtype.kind in "iuf"
    return not numbers and all(times.span(label) is not None for label in pd.unique(labels))


def _known_spans(values: Any) -> tuple[np.ndarray, np.ndarray]:
    codes, labels = pd.factorize(np.ravel(np.asarray(values, object)))
    spans = [times.span(label) for label in labels]
    if None in spans:
        raise InputError(
            f"{labels[spans.index(None)]!r} is compared with times, but is no time that can be read in one "
            "way only. Write it like '2008', '2008Q2', '2008-04' or '2008-04-30'."
        )
    start, end = np.array(spans, "M8[us]").reshape(-1, 2)[codes].T
    return start, end
