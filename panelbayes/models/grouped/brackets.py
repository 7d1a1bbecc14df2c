"""Upper limits from the labels of published brackets, such as "$15,000 to $24,999"."""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelbayes.data import earlier, tables
from panelbayes.errors import InputError

_AMOUNT = re.compile(
    r"([1-9]\d{0,2}(?:[,.' \u00a0\u202f]\d{3})+(?!\d)|\d+)(?:[.,](\d+))?"
    r"\s?(k|m|thousand|million)?(?![^\W\d_])"
)
_INTERVAL = re.compile(r"[\[(]\s*([-+.\de]+|-inf)\s*[,;]\s*([-+.\de]+|inf)\s*[\])]")
_BELOW = re.compile(r"not? (over|more|above|exceeding)|under|less|below|up to|at most|unter|bis|moins|[<≤]")
_ABOVE = re.compile(r"over|more|above|plus|least|and up|greater|higher|mehr|über|[+>≥]")
_CURRENCY = r"(?:[^\w\s,.+<>≤≥=()-]|[a-z]{1,3}\$|eur|usd|gbp|chf|kr)"
_MINUS = re.compile(rf"(?:(?<![\w.])-(?:{_CURRENCY} ?)?|(?:\bminus|\bnegative|^-|\u2212) ?{_CURRENCY}? ?)$")
_LOSS = re.compile(r"(?:net )?loss(?:es)?(?: of|:)? (?!or\b|and\b|to\b|up\b)")
_MULTIPLES = {"": 1.0, "k": 1e3, "thousand": 1e3, "m": 1e6, "million": 1e6}


class Bracket(NamedTuple):
    lower: float
    upper: float
    digit: float  # what the last printed digit of its upper limit is worth


def upper_limits(data: pd.DataFrame, name: str, table: np.ndarray) -> np.ndarray:
    """Numbers as they are, or else labels read. `table` says which rows make up one distribution."""
    labels = tables.column(data, name)
    if pd.api.types.is_numeric_dtype(labels) or not labels.astype(str).map(_has_words, "ignore").any():
        return tables.numbers(data, name, infinite=True)
    labels, upper = labels.astype(str), np.full(len(data), np.nan)
    if (negative := labels.isin(list(filter(_ends_below_zero, labels.dropna().unique())))).any():
        earlier.refuse(
            f"Column {name!r} has a negative limit, {labels[negative].iloc[0]!r}, in "
            f"{tables.rows(data, negative)}, but limits must be positive. Add the people with a loss to the "
            "lowest bracket that ends above zero."
        )
    point = labels.str.contains(r"(?<![\d.,])0\.\d{3}(?!\d)").any()  # so 1.500 is no thousand either
    brackets = {
        label: _read(re.sub(r"\.\d{3}(?!\d)", r"\g<0>0", label) if point else label)
        for label in labels.dropna().unique()
    }
    if (unread := labels.isin([label for label, found in brackets.items() if found is None])).any():
        if pd.to_numeric(labels, errors="coerce").notna().any():
            return tables.numbers(data, name, infinite=True)  # which names the text among the numbers
        raise InputError(
            f"Column {name!r} has {labels[unread].iloc[0]!r} in {tables.rows(data, unread)}, which is "
            "neither a limit nor a bracket like 'Under 500', '500 to 999' or '1,000 and over'. Leave out "
            "any totals."
        )
    for rows in labels.groupby(table).indices.values():
        ordered = sorted((b, row) for row in rows if (b := brackets.get(labels.iloc[row])))
        upper[[row for _, row in ordered]] = [bracket.upper for bracket, _ in ordered]
        for (low, row), (high, following) in pairwise(ordered):
            if low != high and not -1e-9 <= (high.lower - low.upper) / low.digit <= 1 + 1e-6:
                raise InputError(
                    f"The brackets {labels.iloc[row]!r} and {labels.iloc[following]!r}, in rows "
                    f"{data.index[row]} and {data.index[following]}, overlap or leave a gap. Leave out any "
                    "subtotals, and give an empty bracket a row with a count of 0."
                )
            if low != high:
                upper[row] = max(high.lower, low.upper, key=_roundness)
    return upper


def _has_words(label: str) -> bool:
    return bool(label.strip()) and bool(np.isnan(pd.to_numeric(label, errors="coerce")))


def _ends_below_zero(label: str) -> bool:
    """Whether the last amount has a minus that is no dash of a range, or is called a loss."""
    text = re.sub("[\u2010-\u2015]", "-", label.strip().lower())
    amounts = list(_AMOUNT.finditer(text))
    if not amounts or _INTERVAL.fullmatch(text):
        return False
    *others, last = amounts
    before = text[others[-1].end() if others else 0 : last.start()]
    if _LOSS.match(text) or (re.search(rf"\({_CURRENCY}?$", before) and text[last.end() :].startswith(")")):
        return True
    if not (minus := _MINUS.search(before)):
        return False
    if others:
        return bool(re.search(r"-|\b(?:to|bis|under|unter|a|à|and)\b", before[: minus.start()]))
    return bool(_BELOW.search(text) or _ABOVE.search(text))


def _read(label: str) -> Bracket | None:
    text = label.strip().lower()
    if interval := _INTERVAL.fullmatch(text):
        lower, upper = pd.to_numeric(list(interval.groups()), errors="coerce")
        return Bracket(max(lower, 0), upper, 1e-6) if lower < upper else None
    found = _AMOUNT.findall(re.sub(r"(?<=\d)(to|bis|eur|usd|kr)", r" \1", text))
    amounts = [float(re.sub(r"\D", "", whole) + "." + part) * _MULTIPLES[unit] for whole, part, unit in found]
    if len(found) not in (1, 2):
        return None
    multiple = _MULTIPLES[found[-1][2]]
    digit = multiple / 10 ** len(found[-1][1])
    if len(found) == 2:
        if not found[0][2] and amounts[0] * multiple < amounts[1]:  # as in "10 to 15k"
            amounts[0] *= multiple
        if amounts[0] >= amounts[1] and re.match(rf"{_CURRENCY}?[-\u2212\u2013]", text):
            amounts[0] = 0.0  # the lowest bracket may begin with losses
        return Bracket(amounts[0], amounts[1], digit) if amounts[0] < amounts[1] else None
    if _BELOW.search(text):
        return Bracket(0.0, amounts[0], digit)
    return Bracket(amounts[0], np.inf, digit) if _ABOVE.search(text) else None


def _roundness(amount: float) -> int:
    """Between 24,999 and 25,000, or 25,000 and 25,001, the rounder number is the limit."""
    cents = round(100 * amount)
    return sum(cents % (unit * 10**power) == 0 for power in range(12) for unit in (5, 10))
