"""The calls in a formula that read other rows of a unit: lag, lead, lag_mean and unit_mean.

`histories` works each one out as a column, under the name that it was written with.
"""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass

from panelbayes.errors import InputError

FUNCTIONS = ("lag", "lead", "lag_mean", "unit_mean")
CALL = re.compile(rf"\b(?:{'|'.join(FUNCTIONS)})\s*\(")
_MAX_PERIODS = 1000


@dataclass(frozen=True)
class Term:
    """One call, such as lag(log(x), 2)."""

    name: str  # as written
    function: str
    periods: int  # 0 for unit_mean
    argument: str
    direct: tuple[str, ...]  # the columns that the argument reads outside `inner`
    inner: tuple["Term", ...]

    def walk(self) -> Iterator["Term"]:
        """Itself, and the calls inside it at any depth."""
        yield self
        for term in self.inner:
            yield from term.walk()

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.walk() for name in term.direct))

    @property
    def timed(self) -> bool:
        return any(term.periods for term in self.walk())

    @property
    def back(self) -> int:
        """How many earlier periods it needs, once the units' means are known."""
        inner = max((term.back for term in self.inner), default=0)
        shift = -self.periods if self.function == "lead" else self.periods
        return max(inner + shift, 0) if self.periods else 0

    @property
    def ahead(self) -> int:
        """The same for later periods."""
        inner = max((term.ahead for term in self.inner), default=0)
        shift = {"lead": self.periods, "lag": -self.periods}.get(self.function, -1)
        return max(inner + shift, 0) if self.periods else 0


def periods(call: ast.Call, name: str) -> int:
    """The k of a call, once its arguments are checked."""
    function, words = ast.unparse(call.func), [word.arg for word in call.keywords]
    given = [*call.args[1:], *(word.value for word in call.keywords)]
    counts = {"unit_mean": (0,), "lag_mean": (1,)}.get(function, (0, 1))
    if not call.args or len(given) not in counts or words not in ([], ["k"]):
        forms = " or ".join(f"{function}(x{', k' * count})" for count in counts)
        raise InputError(f"Cannot read {name!r}. Write {forms}.")
    if not given:
        return int(function != "unit_mean")
    k = given[0].value if isinstance(given[0], ast.Constant) else None
    if isinstance(k, bool) or not isinstance(k, int | float) or not 1 <= k <= _MAX_PERIODS or k % 1:
        raise InputError(
            f"In {name!r}, k must be a whole number of periods from 1 to {_MAX_PERIODS:,}, written as a "
            "number. lag looks back and lead looks ahead."
        )
    return int(k)


def stand_in(name: str) -> str:
    """An identifier for a term's column, which formulaic can take wherever the call stood."""
    return f"_within_{name.encode().hex()}_"


def as_written(text: str) -> str:
    """A coefficient's name or a message, with the calls in place of their stand-ins."""
    return re.sub(r"_within_((?:[0-9a-f]{2})+)_", lambda found: bytes.fromhex(found[1]).decode(), text)
