"""Outcomes among the regressors: of other periods, of equations that determine each other, or in a chain."""

import graphlib
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.data import disguises, earlier, formulas, tables, times
from panelbayes.errors import listing
from panelbayes.models.sur.derived import DYNAMIC
from panelbayes.models.sur.layout import Layout

type Links = list[tuple[int, int]]  # equation g has the outcome of h among its regressors


def links(data: pd.DataFrame, layout: Layout, options: Mapping[str, Any]) -> Links:
    """Those of a recursive system. Lagged outcomes and cycles are refused."""
    time = options["time"]
    period = None if time is None else pd.factorize(times.read(data, time).values, sort=True)[0]
    keys = disguises.Keys(tables.labels(data, options["unit"])[0], period)
    outcomes = [formulas.outcome(outcome, data) for outcome in layout.outcomes]
    sides = [formulas.split(formula)[1] for formula in options["formulas"]]
    disguises.refuse_lags(data, outcomes, sides, keys, DYNAMIC)

    read, found = [set(design.direct) for design in layout.designs], []
    sample = disguises.Sample(data, sorted(set().union(*read)), keys)
    for h, outcome in enumerate(outcomes):
        y = outcome.values(sample.frame)
        copies = {*sample.copies(y), *sample.interactions(y)} - read[h]
        own = _own_columns(outcome, [other for other in outcomes if other is not outcome], read[h])
        found += [(g, h) for g, columns in enumerate(read) if own <= columns or copies & columns]
    _refuse_cycles(found, layout)
    return found


def _own_columns(outcome: formulas.Design, others: list[formulas.Design], regressors: set[str]) -> set[str]:
    """Those that make a regressor of the outcome. A deflator is none, nor is what else it is divided by."""
    shared = regressors.union(*(other.columns for other in others))
    own = [name for name in outcome.columns if name not in shared] or outcome.columns
    text = outcome.names[0]
    numerator = [name for name in own if name in text.partition("/")[0]]
    return set(numerator or own)


def _refuse_cycles(found: Links, layout: Layout) -> None:
    sorter: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter()
    for g, h in found:
        sorter.add(g, h)
    try:
        sorter.prepare()
    except graphlib.CycleError as error:
        cycle = np.array(layout.outcomes)[error.args[1]].tolist()
        if len(cycle) == 2:
            earlier.refuse(f"The outcome {cycle[0]!r} is among its own regressors. Leave it out of them.")
            return
        steps = listing((f"{cause!r} is a regressor of {effect!r}" for cause, effect in pairwise(cycle)), 10)
        earlier.refuse(
            f"These equations determine each other: {steps}. Every estimator here is then biased, whatever "
            "the covariances. Leave those outcomes out of the regressors, which gives the reduced form, or "
            "use instruments, as linearmodels' IV3SLS does."
        )
