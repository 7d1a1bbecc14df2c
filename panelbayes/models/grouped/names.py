"""What the name of a group says of it: "D5", "Third quintile", "p50p90", "Top 1%", "Total"."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

_NUMBER = r"\d+(?:[.,]\d+)?"
_PERCENT = r"\s*(?:%|per ?cent\b|pct\b|pc\b|prozent|por ciento|pour cent)"
_RANGE = re.compile(
    rf"({_NUMBER})(?:st|nd|rd|th)?\s*(?:%|percentile)?\s*(?:-|to|bis|a|p|,\s|;|\s)\s*<?\s*p?({_NUMBER})"
)
_MONEY = re.compile(r"[$€£¥₹]|\d\s?k\b|\d[,. ]\d{3}(?!\d)|\b(?:eur|usd|gbp|kr|dollars?|euros?)\b")
_PERCENTILE = re.compile(rf"{_PERCENT}|centile|[zc]entil|\bp ?\d")
_BELOW = re.compile(r"\b(?:under|below|less than|up to)\b|[<≤]")
_ABOVE = re.compile(r"\b(?:over|above|more than|or more|and up)\b|[>≥+]")
_BOTTOM = re.compile(r"\b(?:bottom|lowest|poorest|bot|unter(?:st)?e[nrs]?|armste\w*|pauvres?|pobres?)\b")
_TOP = re.compile(r"\b(?:top|highest|richest|wealthiest|ober(?:st)?e[nrs]?|reichste\w*|riches?|ricos?)\b")
_INITIALS = {"b": "bottom", "m": "middle", "t": "top"}
_NEXT_TO_ENDS = {"poorer": 2, "lower middle": 2, "richer": -2, "upper middle": -2}
_ORDINALS = ["first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth", "tenth"]
_FOREIGN_ORDINALS = (
    r"erste[rs]?|premiere?|primer[oa]?",
    r"zweite[rs]?|deuxieme|segund[oa]",
    r"dritte[rs]?|troisieme|tercer[oa]?",
    r"vierte[rs]?|quatrieme|cuart[oa]",
    r"funfte[rs]?|cinquieme|quint[oa]",
    r"sechste[rs]?|sixieme|sext[oa]",
    r"siebte[rs]?|septieme|septim[oa]",
    r"achte[rs]?|huitieme|octav[oa]",
    r"neunte[rs]?|neuvieme|noven[oa]",
    r"zehnte[rs]?|dixieme|decim[oa]",
)
_UNITS = ["", "i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix"]
_ROMAN = ["x" * (k // 10) + _UNITS[k % 10] for k in range(1, 21)]
_NUMERAL = re.compile(rf"\b[dq]?({'|'.join(_ROMAN)})\b")
_PARTS = {"ter[tc]il": 3, "[qc]uartil": 4, "quintil": 5, "de[cz][iy]l": 10, "ventil|vigintil": 20}
_FRACTIONS = {"half": 2, "third": 3, "quarter": 4, "fourth": 4, "fifth": 5, "tenth": 10}
_TOTAL = re.compile(  # or another figure for everybody
    r"(?:(?:grand |sub ?)?total[et]?|totaal|all|alle|overall|sum|summe|everyone|(?:ins)?gesamt|zusammen|"
    r"mean|median[ae]?|gini(?: index| coefficient)?|ensemble|tous|tod[oa]s|всего|итого|[合总總][计計]|전체)"
    r"(?: (?:all )?(?:households|families|persons|people|population|groups|incomes|\w+iles))?"
)


class Name(NamedTuple):
    """Shares of people are fractions. What the name leaves open is NaN."""

    rank: float = math.nan  # 1 is the poorest and -1 the richest, as words give it
    number: float = math.nan  # as figures give it, which may count from 0, or in steps
    lower: float = math.nan  # the share of people below the group
    width: float = math.nan  # and in it
    middle: bool = False
    total: bool = False

    @property
    def placed(self) -> bool:
        return self.middle or not all(map(math.isnan, (self.rank, self.number, self.width)))


def read(labels: Sequence[Any]) -> list[Name]:
    """The distinct labels of a column, which explain each other: "50-90" may be percentiles or incomes."""
    texts = [_without_gloss(_plain(label)) for label in labels]
    letters = [ord(text) - ord("a") + 1 for text in texts if re.fullmatch("[a-z]", text)]
    if len(letters) > 1 and max(letters) <= len(letters) + 2:
        texts = [str(ord(x) - ord("a") + 1) if re.fullmatch("[a-z]", x) else x for x in texts]
    if sum(bool(_NUMERAL.search(text)) for text in texts) > max(1, len(texts) / 3):
        texts = [_NUMERAL.sub(lambda found: str(_ROMAN.index(found[1]) + 1), text) for text in texts]
    if "d10" in {text.replace(" ", "") for text in texts}:
        texts = [re.sub(r"^d ?(?=\d+$)", "decile ", text) for text in texts]
    if all(re.fullmatch(r"[bmt] ?\d+", x) for x in texts) and len({x[0] for x in texts}) > 1:  # B40, M40, T20
        texts = [f"{_INITIALS[text[0]]} {text[1:].strip()}%" for text in texts]
    if _are_runs_of_deciles(texts):
        texts = [f"decile {text}" for text in texts]
    scale = _scale(texts)
    return [_name(text, scale) for text in texts]


def _are_runs_of_deciles(texts: list[str]) -> bool:
    """As "1-5", "6-9" and "10" are."""
    if len(texts) >= 10 or not all(re.fullmatch(r"\d\d?( ?- ?\d\d?)?", text) for text in texts):
        return False
    runs = ([int(x) for x in _figures(text)] for text in texts)
    return sorted(k for run in runs for k in range(run[0], run[-1] + 1)) == list(range(1, 11))


def parts(column: str, labels: Sequence[Any]) -> int | None:
    """The number of groups that a column's name, or its labels' letter, leads one to expect."""
    if all(re.fullmatch(r"d ?\d+", _plain(label)) for label in labels):
        return 10
    return _parts(_plain(column)) or _FRACTIONS.get(_plain(column))


def _plain(label: Any) -> str:
    """In lower case, without accents, and with one kind of dash and of space."""
    text = "" if pd.isna(label) else unicodedata.normalize("NFKD", str(label).lower())
    text = unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", text))
    text = re.sub(r"(?<=[a-z]{2})(?=\d)|(?<=[a-z])-(?=[a-z])|_", " ", re.sub("[\u2010-\u2015]", "-", text))
    return " ".join(text.split())


def _without_gloss(text: str) -> str:
    """Of "Q1 (0-20%)" the percentiles, and of "Q1 (under 500)" the rank."""
    found = re.fullmatch(r"(.+?) ?(?:\((.+)\)|: (.+))", text)
    if not found or not _is_range(gloss := found[2] or found[3]):
        return text
    return gloss if _PERCENTILE.search(gloss) else found[1]


def _figures(text: str) -> list[float]:
    return [float(x.replace(",", ".")) for x in re.findall(_NUMBER, text)]


def _is_range(text: str) -> bool:
    return bool(_RANGE.search(text) or _BELOW.search(text) or _ABOVE.search(text))


def _scale(texts: list[str]) -> float:
    """What stands for everybody in the ranges: 100 or 1; or NaN if they are of incomes."""
    highest = max((x for text in texts if _is_range(text) for x in _figures(text)), default=100)
    if highest > 100 or any(_MONEY.search(x) and not _PERCENTILE.search(x) for x in texts):
        return math.nan
    if highest <= 1 and not any(map(_PERCENTILE.search, filter(_is_range, texts))):
        return 1.0
    return 100.0 if highest >= 75 or any(map(_PERCENTILE.search, texts)) else math.nan


def _parts(text: str) -> int | None:
    return next((count for word, count in _PARTS.items() if re.search(word, text)), None)


def _name(text: str, scale: float) -> Name:
    if _TOTAL.fullmatch(text.strip(" .:*")):
        return Name(total=True)
    if _figures(text) and _is_range(text) and not _BOTTOM.search(text) and not _TOP.search(text):
        return _ranged(text, scale)
    if len(_figures(text)) == 2 and _RANGE.search(text):
        return Name()  # such as "Top 10-1%"
    text, width = _without_width(text)
    rank, figures = _rank(text), _figures(text)
    number = figures[0] if len(figures) == 1 and not _MONEY.search(text) else math.nan
    if not math.isnan(number):
        rank = math.nan  # as in "D1 (lowest)"
    position = number if math.isnan(rank) else rank
    lower = (position - 1) * width if position > 0 else 1 + position * width if position < 0 else math.nan
    middle = text.strip() in ("middle", "mid") and math.isnan(width)
    return Name(rank, number, lower, width, middle)


def _ranged(text: str, scale: float) -> Name:
    figures, unit = _figures(text), _parts(text)
    if unit and len(figures) == 2 and figures[0] < figures[1] <= unit:  # as in "Deciles 2-9"
        return Name(lower=(figures[0] - 1) / unit, width=(figures[1] - figures[0] + 1) / unit)
    if len(figures) == 1:
        figures = [0, *figures] if _BELOW.search(text) else [*figures, scale]
    if unit or len(figures) != 2 or not figures[0] < figures[1]:
        return Name()
    return Name(lower=figures[0] / scale, width=(figures[1] - figures[0]) / scale)


def _without_width(text: str) -> tuple[str, float]:
    """The rest of a name, and the share of people that it states."""
    found = re.search(rf"({_NUMBER}){_PERCENT}", text)
    found = found or re.fullmatch(rf"(?:top|bottom|bot|middle|mid|next) ({_NUMBER})", text)
    if found and re.search(r"[^\W\d]", text[: found.start(1)] + text[found.end() :]):
        return f"{text[: found.start(1)]} {text[found.end() :]}", _figures(found[1])[0] / 100
    if count := _parts(text):
        return re.sub(rf"\w*(?:{'|'.join(_PARTS)})\w*", "", text), 1 / count
    first, _, last = text.rpartition(" ")
    if first and last in _FRACTIONS:
        return first, 1 / _FRACTIONS[last]
    return text, math.nan


def _rank(text: str) -> float:
    if (phrase := " ".join(re.findall(r"\w+", text))) in _NEXT_TO_ENDS:
        return _NEXT_TO_ENDS[phrase]
    ordinals = enumerate(zip(_ORDINALS, _FOREIGN_ORDINALS, strict=True), 1)
    counted = [k for k, forms in ordinals if re.search(rf"\b(?:{'|'.join(forms)})\b", text)]
    if _TOP.search(text):  # "second highest" counts down, but "fifth (highest)" does not
        return -counted[0] if counted and re.match(r"\w+ \w", text) else -1
    return counted[0] if counted else 1 if _BOTTOM.search(text) else math.nan
