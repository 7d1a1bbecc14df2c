"""A population of potential wages that moves one period at a time."""

import copy
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.data import tables
from panelbayes.errors import InputError
from panelbayes.machine import require_memory
from panelbayes.models.wage.simulation.covariates import Covariates, Rows, identifiers, require_same_kind
from panelbayes.models.wage.simulation.forecast import Forecast
from panelbayes.models.wage.simulation.history import OUTCOME
from panelbayes.models.wage.simulation.memory import NO_TERMS, Memory, Terms
from panelbayes.models.wage.simulation.notes import BLANK, report
from panelbayes.models.wage.simulation.process import Observed, Process
from panelbayes.models.wage.simulation.state import People

_SKIPPED = "Interpolated the covariates of {:,} skipped periods."
_HELD = (
    "{:,} rows lie after the last period dummy. A mean keeps its value; a variance is an average period's."
)
_CARRIED = "Carried the last covariates of {:,} people forward to the base year."
_HORIZON = 1000
_COPIES = 6  # of the people's state that a step holds at its peak
_ROW_BYTES = 400  # of the tables of a future and of its summary
_STATE = ["outcome", "error", "effect", "first_residual", "transitory", "type_scale"]


class Population:
    """Everyone's potential wage, error, effect and first-period residual, from `fit.start_population`.

    It holds several independent worlds if it was made with `draws` above one. It can be pickled.

    Attributes
    ----------
    base_year : period
        Where everyone stood at the start.
    state : DataFrame
        Where everyone stands now.

    Examples
    --------
    >>> data = pb.datasets.nlswork().query("idcode <= 50")
    >>> fit = pb.WagePanel("ln_wage ~ ttl_exp", data, unit="idcode", time="year").fit()
    >>> population, people = fit.start_population(draws=3), data.query("year == 88")
    """

    _memory: Memory | None = None  # a pickle of 0.1.0 has none

    def __init__(
        self,
        covariates: Covariates,
        process: Process,
        people: People,
        base: int,
        *,
        memory: Memory | None = None,
    ) -> None:
        self._covariates, self._process, self._people, self._base = covariates, process, people, base
        self._memory = memory

    @property
    def base_year(self) -> Any:
        """The period to which everyone was brought at the start."""
        return self._covariates.label(self._base)

    @property
    def state(self) -> pd.DataFrame:
        """One row a person and draw, at the last period to which that person was stepped."""
        people, draws, entries = self._people, self._process.draws, self._covariates.equations.entries
        order = people.ids.argsort()
        rows, names = np.repeat(order, draws), _STATE[: len(people.values)]
        table = pd.DataFrame(people.values[:, :, order].T.reshape(-1, len(names)), columns=names)
        table.insert(0, "draw", np.tile(np.arange(draws), len(order)))
        table["periods_in_spell"] = (people.time - people.begin + 1)[rows]
        if entries is not None:
            table["entry"] = entries[people.group[rows]]
        times = self._covariates.grid.labels(people.time[rows])
        table.index = pd.MultiIndex.from_arrays([people.ids[rows], times])
        return table.reset_index(allow_duplicates=True)

    def step(self, rows: Any) -> pd.DataFrame:
        """Move some people to the next period in which they appear. After an error nothing has changed.

        Unknown people and changed spells begin with the first-period equation. People left out stay where
        they are, and catch up when they next appear.

        Parameters
        ----------
        rows : table
            People and their covariates, all of one period.

        Returns
        -------
        DataFrame
            (rows, draws) of the outcome, on the index of `rows`.

        Examples
        --------
        >>> population.step(people.assign(year=89)).shape[1]
        3
        """
        notes: Counter[str] = Counter()
        frame, time = self._read(rows, notes)
        if np.ptp(time):
            raise InputError(
                f"A step takes one {self._covariates.spec.time!r}, not {len(np.unique(time))}. "
                "Step through them in turn, or use forecast."
            )
        terms, memory = (NO_TERMS, None) if self._memory is None else self._memory.step(frame, notes)
        moved = self._moved(frame, int(time[0]), terms, notes)[0]
        report(notes)
        self._store(moved)
        self._memory = memory
        return pd.DataFrame(moved.values[OUTCOME].T, _index(rows, frame))

    def forecast(self, future: Any) -> Forecast:
        """Step a copy through all periods of a future.

        Parameters
        ----------
        future : table
            People, periods and covariates. Any outcomes in it only score the forecast.

        Returns
        -------
        Forecast
            Whose `values` are (draws, rows).

        Examples
        --------
        >>> forecast = population.forecast(people.assign(year=90))
        """
        notes: Counter[str] = Counter()
        forecast = forecast_in_place(self.copy(), future, notes)
        report(notes)
        return forecast

    def copy(self) -> "Population":
        """A population to step apart from this one.

        Returns
        -------
        Population
            With the same state and the same random numbers.

        Examples
        --------
        >>> wages = population.copy().step(people.assign(year=90, ttl_exp=20))
        """
        twin = copy.copy(self)
        twin._people = self._people.take(np.arange(len(self)))
        return twin

    def __len__(self) -> int:
        return len(self._people.ids)

    def __repr__(self) -> str:
        return f"Population of {len(self):,} from {self.base_year}, draws={self._process.draws:,}"

    def _read(self, rows: Any, notes: Counter[str]) -> tuple[pd.DataFrame, np.ndarray]:
        frame, spec = tables.as_frame(rows), self._covariates.spec
        time = self._covariates.grid.positions(frame)
        codes, units = tables.labels(frame, spec.unit)
        tables.require_unique(frame, {spec.unit: codes, spec.time: time})
        if (time <= self._base).any():
            raise InputError(
                f"{spec.time!r} is not after the base year, {self.base_year}, in "
                f"{tables.rows(frame, time <= self._base)}. Leave them out, or choose an earlier base_year."
            )
        require_near(frame, time, self._base, spec.time)
        if self._memory is not None and self._memory.recent is not None:
            require_same_kind(spec.unit, self._memory.recent.ids, units)
        require_same_kind(spec.unit, self._people.ids, units)
        tables.require_same_spelling(self._people.ids, units)
        self._covariates.doubt(frame, notes)
        return frame, time

    def _run(
        self, frame: pd.DataFrame, time: np.ndarray, observed: Observed, terms: Terms, notes: Counter[str]
    ) -> Iterator[tuple[np.ndarray, People, np.ndarray]]:
        """Step in place, giving each period's rows, its people and their log scores."""
        for period in np.unique(time):
            rows = np.flatnonzero(time == period)
            moved, scores = self._moved(frame.iloc[rows], int(period), terms, notes, observed.take(rows))
            self._store(moved)
            yield rows, moved, scores

    def _store(self, moved: People) -> None:
        where = self._people.ids.get_indexer(moved.ids)
        known = where >= 0
        self._people.put(where[known], moved.take(known))
        if not known.all():
            self._people = self._people.joined(moved.take(~known))

    def _moved(
        self,
        frame: pd.DataFrame,
        period: int,
        terms: Terms,
        notes: Counter[str],
        observed: Observed | None = None,
    ) -> tuple[People, np.ndarray]:
        """The people of one period's rows after that period, and the log scores of what was `observed`."""
        process, observed = self._process, observed or Observed.none(len(frame))
        covariates, people, spec = self._covariates, self._people, self._covariates.spec
        ids, spell = identifiers(frame, spec.unit), covariates.spells(frame)
        require_same_kind(spec.spell, people.spell, spell)
        where = people.ids.get_indexer(ids)
        known = where >= 0
        if not known.all():
            require_room_for_people(process.draws, len(self) + int((~known).sum()), process.width)
        if (done := people.time[where[known]] >= period).any():
            raise InputError(
                f"The people in {tables.rows(frame[known], done)} have already been stepped to "
                f"{covariates.label(period)} or beyond. To try another future, step a copy()."
            )
        moved = People.blank(ids, covariates.read(frame, covariates.carried), process.width, process.draws)
        for name, values in moved.covariates.items() if spec.fill else ():
            blank = known & pd.isna(values)
            values[blank] = people.covariates[name][where[blank]]
            notes[BLANK] += int(blank.sum())
        if covariates.last_dummy is not None and period > covariates.last_dummy:
            notes[_HELD] += len(frame)
        staying, scores = known.copy(), np.empty(len(frame))
        staying[known] = people.spell[where[known]] == spell[known]
        if staying.any():
            old = people.take(where[staying])
            new, index = moved.take(staying), frame.index[staying]
            now = self._catch_up(old, new, index, period, terms, notes)
            scores[staying] = process.move(old, now, period, observed.take(staying))
            moved.put(staying, old)
        if not staying.all():
            new, rows = moved.take(~staying), frame[~staying]
            new.group, new.spell = covariates.equations.groups(rows, spec.entry), spell[~staying]
            others = [name for name in covariates.names if name not in new.covariates]
            columns = new.covariates | covariates.read(rows, others) | terms.first(new.ids, period, notes)
            now = covariates.rows(covariates.table(columns, period, rows.index), entering=True)
            scores[~staying] = process.enter(new, now, period, observed.take(~staying))
            moved.put(~staying, new)
        return moved, scores

    def _catch_up(
        self, old: People, new: People, index: pd.Index, period: int, terms: Terms, notes: Counter[str]
    ) -> Rows:
        """Move `old` in place through any skipped periods, towards the covariates of `new`. Returns those."""
        covariates, since = self._covariates, old.time.copy()
        table = covariates.table(new.covariates | terms.later(new.ids, period, notes), period, index)
        now = covariates.rows(table, entering=False)
        if covariates.carried and (since < period - 1).any():
            if not covariates.spec.fill:
                raise InputError(
                    f"Periods are absent before {tables.rows(index.to_series(), since < period - 1)}. "
                    "Supply those rows, or fit with fill=True."
                )
            notes[_SKIPPED] += int((period - 1 - since).sum())
        for skipped in range(since.min() + 1, period):
            rows = since < skipped
            behind, target = old.take(rows), {name: values[rows] for name, values in new.covariates.items()}
            share = ((skipped - since) / (period - since))[rows]
            columns = covariates.between(behind.covariates, target, share)
            table = covariates.table(columns | terms.later(behind.ids, skipped, notes), skipped, index[rows])
            self._process.move(
                behind, covariates.rows(table, entering=False), skipped, Observed.none(len(table))
            )
            old.put(rows, behind)
        old.covariates = new.covariates
        return now


def forecast_in_place(population: Population, future: Any, notes: Counter[str]) -> Forecast:
    frame, time = population._read(future, notes)
    covariates, draws = population._covariates, population._process.draws
    require_room(draws, len(frame), _COPIES * population._process.width * len(population))
    observed, top_code = Observed.none(len(frame)), covariates.equations.top_code
    if all(name in frame for name in covariates.outcome_columns):
        observed = observed._replace(y=covariates.observed(frame))
    if top_code is not None and not np.isnan(observed.y).all():
        observed = Observed(*top_code.censor(observed.y, frame))
    values, scores = np.empty((draws, len(frame))), np.empty(len(frame))
    terms = NO_TERMS if population._memory is None else population._memory.forecast(frame)
    for rows, moved, own in population._run(frame, time, observed, terms, notes):
        values[:, rows], scores[rows] = moved.values[OUTCOME], own
    keys = pd.MultiIndex.from_arrays([identifiers(frame, covariates.spec.unit), covariates.grid.labels(time)])
    rows_given = frame.set_axis(_index(future, frame))
    return Forecast(
        values,
        rows_given,
        keys,
        time,
        observed.y,
        scores,
        population._process.key,
        code=observed.code,
        outcome=covariates.outcome,
    )


def require_room(draws: int, rows: int, state: int = 0) -> None:
    """For a forecast of `rows`, beside so many values of each draw's `state`."""
    size = 8.0 * draws * (rows + state) + _ROW_BYTES * rows
    require_memory(size, f"{draws:,} draws of a forecast of {rows:,} rows", "Ask for fewer draws or periods.")


def require_room_for_people(draws: int, people: int, width: int) -> None:
    """width: the values in a person's state."""
    size = 8.0 * _COPIES * width * draws * people
    require_memory(size, f"{draws:,} draws of {people:,} people", "Ask for fewer draws.")


def bring_to_base(
    population: Population, frame: pd.DataFrame, time: np.ndarray, terms: Terms, notes: Counter[str]
) -> None:
    """Step through the rows that follow each person's last wage, and carry those still behind."""
    for _ in population._run(frame, time, Observed.none(len(frame)), terms, notes):
        pass
    covariates, base, spec = population._covariates, population._base, population._covariates.spec
    late = population._people.take(population._people.time < base)
    if not len(late.ids):
        return
    if covariates.carried:
        if not spec.fill:
            raise InputError(
                f"{len(late.ids):,} people have no row in the base year, first {spec.unit} = {late.ids[0]}. "
                "Supply those rows, leave those people out, or fit with fill=True."
            )
        notes[_CARRIED] += len(late.ids)
    rows = covariates.table(late.covariates, base, pd.RangeIndex(len(late.ids)))
    rows[spec.unit] = late.ids
    if spec.spell is not None and spec.spell not in rows:
        rows[spec.spell] = late.spell
    skipped = notes[_SKIPPED]
    population._store(population._moved(rows, base, terms, notes)[0])
    notes[_SKIPPED] = skipped  # these periods are reported as carried


def require_near(frame: pd.DataFrame, time: np.ndarray, base: int, name: str) -> None:
    """Refuse a mistyped year, which would take long to step to."""
    limit = max(_HORIZON, 20 * len(np.unique(time)))
    far = np.abs(time - base) > limit
    if far.any():
        raise InputError(
            f"{name!r} is {frame[name][far].iloc[0]} in {tables.rows(frame, far)}, "
            f"{np.abs(time - base)[far][0]:,} periods from the base year; the limit is {limit:,}."
        )


def _index(given: Any, frame: pd.DataFrame) -> pd.Index:
    return given.index if isinstance(given, pd.DataFrame) else frame.index
