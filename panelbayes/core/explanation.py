"""A model in equations and words, for a reader who has not seen the manual."""

from typing import NamedTuple


class Explanation(NamedTuple):
    """Symbols are plain text with _{subscripts} and ^{superscripts}. Words may hold users' text."""

    equations: dict[str, str]  # each with what it says
    parameters: dict[str, tuple[str, str]]  # by variable: its symbol, if any, and its meaning
