"""The names under which a report's tables and figures are saved."""

import itertools
import re
from collections.abc import Iterable, Iterator

from panelbayes.workflow.exhibits import Table

_LONGEST = 60  # characters of a caption, a variant or a group in a name

# How the captions of release 0.1.0's tables begin. Only these count in its numbering.
_FIRST_CAPTIONS = (
    *(
        "Leave-one-out",
        "Widely applicable",
        "Deviance information",
        "Posterior estimates",
        "Posterior predictive",
    ),
    *("Long-run coefficients", "Observed and simulated outcomes", "Share still in the same quintile"),
    *("Share of unexplained variance", "Inequality in the last period", "World and local shares"),
)


class Names:
    """Stems such as `long-run-coefficients--mixture`, each given out once."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def new(self, caption: str, *owners: object) -> str:
        """owners: the variant and the group, where they are not empty."""
        subject = re.split(r", (?:with|in|beta|one) |: | \(group \d", caption)[0]
        parts = [subject, *(str(owner) for owner in owners if str(owner))]
        stem = "--".join(re.sub(r"[\W_]+", "-", x.lower())[:_LONGEST].strip("-") or "x" for x in parts)
        stem = stem.encode()[:200].decode(errors="ignore")  # a file system counts bytes
        choices = itertools.chain([stem], (f"{stem}-{n}" for n in itertools.count(2)))
        self._taken.add(found := next(choice for choice in choices if choice not in self._taken))
        return found


def numbered(tables: Iterable[Table]) -> Iterator[tuple[str, Table]]:
    """The stems that release 0.1.0 gave, from tables in its order. Users' papers refer to them."""
    for number, table in enumerate((x for x in tables if x.caption.startswith(_FIRST_CAPTIONS)), start=1):
        yield f"{number:02d}-" + re.sub(r"[^a-z0-9]+", "-", table.caption.lower())[:60].strip("-"), table
