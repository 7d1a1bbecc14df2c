"""Input that formats 1 and 2 read wrongly, or let pass.

A saved fit opens as the model that it was. So wherever the rule is now another, the code asks `holds`, and
while a fit of those formats is being opened the earlier rule applies.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

from panelbayes.errors import InputError


class Reading(NamedTuple):
    """Of one model's input."""

    earlier: bool  # whether it follows the earlier rules
    differences: list[str]  # where it met a rule that has changed

    @property
    def faults(self) -> list[str]:
        return list(dict.fromkeys(self.differences)) if self.earlier else []


_current: ContextVar[Reading | None] = ContextVar("reading", default=None)


@contextlib.contextmanager
def reading(earlier: bool = False) -> Iterator[Reading]:
    """Around a model's construction. Inside another reading it is that one."""
    found = _current.get() or Reading(earlier, [])
    token = _current.set(found)
    try:
        yield found
    finally:
        _current.reset(token)


def applies() -> bool:
    """Whether the earlier rules are in force, for what is worked out after the constructor to `reading`."""
    return (found := _current.get()) is not None and found.earlier


def holds(fault: str) -> bool:
    """Whether to apply the earlier rule. `fault` is a sentence on what that gets wrong in this input."""
    if (found := _current.get()) is None:
        return False
    found.differences.append(fault)
    return found.earlier


def refuse(message: str) -> None:
    """Raise an InputError for input that those formats let pass."""
    if not holds(message):
        raise InputError(message)
