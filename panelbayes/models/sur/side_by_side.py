"""The table of several estimators."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from panelbayes.display.export import number
from panelbayes.inference.graph import Draws, each
from panelbayes.models.sur.definition import SURDefinition
from panelbayes.models.sur.estimates import Estimate


def posterior(model: SURDefinition, draws: Draws) -> Estimate:
    """The posterior's moments in the form of an estimate."""
    layout, beta = model.layout, pd.DataFrame(model.beta(draws), columns=model.layout.labels)
    roots = (
        np.array([model.coordinates.factors(state) for state in each(draws)]) * model.system.scale[:, None]
    )
    sd = np.linalg.norm(roots, axis=-1, keepdims=True)
    unit_roots, mean_sd = roots / np.where(sd > 0, sd, 1.0), sd.mean(axis=0)
    typical = (unit_roots @ unit_roots.mT).mean(axis=0) * mean_sd * mean_sd.mT  # mean sds and correlations
    error, effect = (pd.DataFrame(x, layout.names, layout.names) for x in typical)
    params, spread = beta.mean().rename_axis("coefficient"), (beta - beta.iloc[0]).cov()
    counts = len(layout.units), len(layout.y)
    return Estimate("Posterior", params, spread, effect, error, effect + error, np.nan, True, 1, *counts, [])


def cluster_notes(estimates: Mapping[str, Estimate]) -> list[str]:
    """The estimates' notes on clustered errors, each once, with the columns that it is about."""
    columns: dict[str, list[str]] = {}
    for name, estimate in estimates.items():
        for note in (note for note in estimate.notes if "clustered error" in note):
            columns.setdefault(note, []).append(name)
    return [f"{', '.join(names)}: {note}" for note, names in columns.items()]


def table(estimates: Mapping[str, Estimate], unit: str, formatted: bool, digits: int) -> pd.DataFrame:
    if not formatted:
        columns = {name: x.summary()[["estimate", "std_error"]] for name, x in estimates.items()}
        return pd.concat(columns, axis=1)
    cells = {name: _column(estimate, unit, digits) for name, estimate in estimates.items()}
    labels = [label for label, _ in next(iter(cells.values()))]
    return pd.DataFrame({name: [cell for _, cell in column] for name, column in cells.items()}, labels)


def _column(estimate: Estimate, unit: str, digits: int) -> list[tuple[str, str]]:
    """Each row's label and cell."""
    rows = []
    for label, value, error in zip(estimate.params.index, estimate.params, estimate.std_errors, strict=True):
        rows += [(label, number(value, digits)), ("", f"({number(error, digits)})" if error > 0 else "")]
    names = estimate.cov_error.index
    for kind, matrix in ("Effect", estimate.cov_effect.to_numpy()), ("Error", estimate.cov_error.to_numpy()):
        sd = np.sqrt(np.diag(matrix))
        rows += [(f"{kind} sd, {name}", number(x, digits)) for name, x in zip(names, sd, strict=True)]
        for i, j in zip(*np.tril_indices(len(names), -1), strict=True):
            correlation = matrix[i, j] / (sd[i] * sd[j]) if sd[i] * sd[j] > 0 else np.nan
            rows.append((f"{kind} correlation, {names[j]}, {names[i]}", number(correlation, digits)))
    rows += [("Log-likelihood", number(estimate.loglik, digits)), ("Units", f"{estimate.units:,}")]
    clustered = number(estimate.cov_type == "clustered")
    return [*rows, ("Rows", f"{estimate.rows:,}"), (f"Errors clustered by {unit}", clustered)]
