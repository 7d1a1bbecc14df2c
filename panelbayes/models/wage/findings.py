"""The checks of a posterior that only the wage panel needs."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from panelbayes.diagnostics.findings import Finding
from panelbayes.inference.graph import Draws
from panelbayes.models.wage.records import Panel

_FEW, _RARE = 5, 0.005  # errors in a component, and its weight, below which it is nearly empty
_SURE = 0.95  # of the draws


def of(draws: Draws, panel: Panel, dropped_mode: Sequence[Any] | None) -> list[Finding]:
    found = [*_empty_components(draws, panel), *_swapped(draws), *_opposite_signs(draws)]
    return found if dropped_mode is None else [*found, _second_mode(*dropped_mode)]


def _second_mode(gamma: float, rho: float, below: float | None) -> Finding:
    why = "the added terms rule it out" if below is None else f"its log density is lower by {below:,.0f}"
    where = f"at gamma {gamma:.2f} and rho {rho:.2f}"
    return Finding("ok", "Second mode", f"The search found a second mode, {where}, and dropped it: {why}.")


def _empty_components(draws: Draws, panel: Panel) -> Iterator[Finding]:
    counts = {"first": np.bincount(panel.group)[:, None], "effect": panel.spells, "shock": len(panel.y)}
    counts |= {"transitory": int(np.sum(~np.isnan(panel.outcomes))), "type": panel.spells}
    for name in (name for name in counts if f"{name}_weights" in draws):
        weights = np.median(draws[f"{name}_weights"], axis=0)
        if np.any((weights * counts[name] < _FEW) | (weights < _RARE)):
            part = "type" if name == "type" else "component"
            what = "A type" if name == "type" else f"A component of the {name} mixture"
            message = f"{what} is nearly empty (weight {weights.min():.2g})."
            yield Finding("caution", "Empty component", message, f"Compare with one {part} fewer.")


def _swapped(draws: Draws) -> Iterator[Finding]:
    above = np.mean(draws["gamma"] > draws["rho"])
    if 0.02 < above < 0.98:
        message = f"gamma exceeds rho in {above:.0%} of draws; the data may fit as well with the two swapped."
        advice = (
            "Report what is left of a shock, which the swap does not change. "
            "Only regressors that vary much over time tell the two apart."
        )
        yield Finding("caution", "gamma and rho", message, advice)


def _opposite_signs(draws: Draws) -> Iterator[Finding]:
    """A negative root beside a positive one is how the paper's model imitates an error of one period."""
    gamma, rho = draws["gamma"], draws["rho"]
    if "transitory_sd" not in draws and np.mean(gamma * rho < 0) > _SURE:
        message = (
            f"gamma ({np.median(gamma):.2f}) and rho ({np.median(rho):.2f}) have opposite signs. That is "
            "how this model imitates an error that lasts one period, as survey wages have. The negative one "
            "then has no economic meaning."
        )
        yield Finding("caution", "Transitory error", message, "Fit with transitory=True, and compare.")
