"""Reading a table without limits: each group's share of income, points of a Lorenz curve, or group means."""

import numpy as np
import pandas as pd

from panelbayes.data import earlier, tables
from panelbayes.errors import InputError
from panelbayes.models.grouped import cumulative, partition
from panelbayes.models.grouped.table import (
    AGREEMENT,
    SHARE_TOLERANCE,
    Source,
    Table,
    is_whole,
    unequal_counts,
)

_ROUNDING = 0.05  # of the survey's mean, by which income a head may fall from one group to the next
_FALLS = "Income a head must rise from group to group, with the poorest group first, but it falls"


class _UnreadableError(Exception):
    """What is wrong with one survey."""


def read(source: Source) -> tuple[Table, list[str]]:
    """The table, and notes on what is doubtful in it."""
    options, row, weight = source.options, source.row, source.weights()
    means = options["income_share"] is None
    value = source.numbers("mean" if means else "income_share")
    blank = source.everywhere(np.isnan(value))
    if blank.all():
        raise InputError("No period has any data.")
    lines = np.flatnonzero(~blank)
    notes = partition.check(source, lines)
    source.refuse(
        ~blank & np.isnan(value), "A group's income is blank, though others in its period are given,"
    )
    if weight is not None:
        source.refuse(~blank & np.isnan(weight), "A group's size is blank, though its income is given,")
    lines, order = lines[np.argsort(row[lines], kind="stable")], _order(source, lines)
    surveys = np.split(lines, np.flatnonzero(np.diff(row[lines])) + 1)
    key = order if order is not None else value if means else np.arange(len(row))
    notes += cumulative.check(source, [own[np.argsort(key[own], kind="stable")] for own in surveys])
    size, overall, parts = source.sizes(lines), source.overall_means(lines).copy(), []
    disagreeing = []
    for s, own in enumerate(surveys):
        try:
            own, people, income = _survey(source, own, value, weight, order)
        except _UnreadableError as error:
            source.refuse(own, str(error))
        if options["count"] is not None:
            size[s] = people.sum()
        implied = income.sum() / people.sum()
        if means and np.isnan(overall[s]):
            overall[s] = implied
        elif means and abs(overall[s] / implied - 1) > AGREEMENT:
            disagreeing.append(own[0])
        people, income = people / people.sum(), income / income.sum()
        source.refuse(own[1:][np.diff(income / people) < -_ROUNDING], _FALLS)
        parts.append((people * np.nan_to_num(size[s], nan=1.0), income / people, own))
    source.refuse_now(np.array(disagreeing, int), source.means_disagree)
    members, mean, line = map(np.concatenate, zip(*parts, strict=True))
    start, groups = np.cumsum([0, *(len(part[0]) for part in parts)]), (members, mean, line, 0 * line)
    table = Table("shares", start, ~np.isnan(size), overall, np.full(len(line), np.nan), *groups)
    return table, notes + (unequal_counts(table) if weight is None else [])


def _order(source: Source, lines: np.ndarray) -> np.ndarray | None:
    """The groups' numbers. Labels only tell groups apart, since their incomes put them in order."""
    name = source.options["group"]
    if name is None:
        source.require_one_table(lines, {})
        return None
    codes, labels = tables.labels(source.data.iloc[lines], name)
    found = np.zeros(len(source.data))
    found[lines] = codes
    source.require_one_table(lines, {name: found})
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy()
    found[lines] = numbers[codes]
    return None if np.isnan(numbers).any() else found


def _survey(
    source: Source, own: np.ndarray, value: np.ndarray, weight: np.ndarray | None, order: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its lines in order, and each group's people and income in any units."""
    options = source.options
    running = weight is not None and options["share"] is not None and not _is_plain(weight[own], value[own])
    people, means = np.ones(len(value)) if weight is None else weight, options["income_share"] is None
    with np.errstate(all="ignore"):
        key = (
            order[own]
            if order is not None
            else people[own]
            if running
            else value[own] / (1 if means else people[own])
        )
    own = own[np.argsort(np.nan_to_num(key), kind="stable")]
    if len(own) > 1 and value[own[0]] == 0:  # the origin of a Lorenz curve, or a group without income
        curve = weight is None and is_whole(value[own[-1]])
        if curve and len(own) - 1 in partition.ONE_SHORT:
            curve = earlier.holds("A lowest group without income was taken for the origin of a Lorenz curve.")
        own = own[1:] if curve or people[own[0]] == 0 else own
    people, income = people[own], value[own]
    if running:
        whole = 100.0 if people[-1] > 1 + SHARE_TOLERANCE else 1.0
        if np.any(np.diff(people) <= 0) or people[-1] > whole * (1 + SHARE_TOLERANCE):
            raise _UnreadableError(
                f"Shares must add to 1 or to 100, or rise to it, but add to {people.sum():g}"
            )
        if people[-1] < whole * (1 - 1e-6):  # the curve's last point is left out
            if means:
                raise _UnreadableError("The top group's mean is missing")
            last = 100.0 if income[-1] > 1 else 1.0
            people, income, own = np.r_[people, whole], np.r_[income, last], np.r_[own, own[-1]]
        people = np.diff(people, prepend=0)
    if len(own) < 2 or np.any(people <= 0):
        raise _UnreadableError("A period needs at least two groups, each with some people, but has not")
    if means:
        income = income * people
    elif is_whole(income[-1]) and income.sum() > income[-1] * (1 + SHARE_TOLERANCE):
        income = np.diff(income, prepend=0)
    elif not is_whole(income.sum()):
        raise _UnreadableError(
            "Shares of income must add to 1 or to 100 in each period, or rise to it if they are cumulative, "
            f"but add to {income.sum():g}"
        )
    if not income.sum() > 0:
        raise _UnreadableError("The mean income must be positive, but is not")
    return own, people, income


def _is_plain(shares: np.ndarray, values: np.ndarray) -> bool:
    """Whether shares of people are each group's own. Cumulative ones may add to one by chance."""
    return bool(is_whole(shares.sum()) and not (is_whole(shares.max()) and is_whole(values.max())))
