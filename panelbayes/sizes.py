"""The most that an argument may ask for, far above what an analysis needs. docs/limits.md lists them."""

import itertools
from collections.abc import Iterable
from typing import Any

from panelbayes.errors import InputError, whole

LIMITS = {
    "draws": 1_000_000,
    "tune": 1_000_000,
    "sweeps": 10_000,
    "chains": 1000,
    "cores": 10_000,
    "periods": 10_000,
    "quantiles": 100,
    "bins": 10_000,
    "particles": 100_000,
    "tempering": 100,
    "max_components": 20,
    "max_iterations": 1_000_000,
    "replications": 100_000,
    "digits": 100,
}
_PANEL_PERIODS = 1000  # where each takes a step of every unit
MOST_FITS = 10_000  # in one call
MOST_LISTED = 10_000  # values in an argument that is a list


def size(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int if it is a whole number from `minimum` to the limit of `name`."""
    return at_most(name, whole(name, value, minimum), LIMITS[name])


def panel_periods(periods: Any) -> int:
    """A horizon of wages or of grouped incomes."""
    return at_most("periods", whole("periods", periods), _PANEL_PERIODS)


def listed(name: str, values: Iterable[Any]) -> list[Any]:
    """The values as a list, without running through a vast range."""
    found = list(itertools.islice(values, MOST_LISTED + 1))
    if len(found) > MOST_LISTED:
        raise InputError(f"{name} lists too many values; the limit is {MOST_LISTED:,}.")
    return found


def at_most(what: str, count: int, limit: int, advice: str = "") -> int:
    if count > limit:
        shown = f"{count:,}" if count < 10**30 else "over 1e30"
        raise InputError(f"{what} is {shown}; the limit is {limit:,}. {advice}".strip())
    return count
