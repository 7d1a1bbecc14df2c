"""A warning for when PyMC predicts from a posterior that lacks the latent variables."""

import sys
from collections.abc import Iterable
from typing import Any

import pymc as pm

from panelbayes.errors import SamplerWarning, listing, warn
from panelbayes.inference.graph import Graph


class _Guarded(pm.Model):
    """`pm.sample_posterior_predictive` has no hook, but asks every model for its potentials."""

    latents: frozenset[str]

    @property
    def potentials(self) -> Any:
        caller = sys._getframe(1)
        if caller.f_code.co_name == "sample_posterior_predictive":
            self._check(caller.f_locals)
        return self.__dict__["potentials"]

    @potentials.setter
    def potentials(self, value: Any) -> None:
        self.__dict__["potentials"] = value

    def _check(self, arguments: dict[str, Any]) -> None:
        trace = arguments.get("trace")
        kept = set(getattr(trace, "data_vars", ()) or getattr(trace, "varnames", ()) or self.latents)
        wanted = arguments.get("var_names") or arguments.get("sample_vars")
        outputs = [self[name] for name in wanted] if wanted else self.observed_RVs
        needed = set().union(*map(Graph(self).parents, outputs)) & self.latents
        if absent := sorted(needed - kept - set(arguments.get("sample_vars") or ())):
            warn(
                f"This posterior lacks {listing(absent)}, which PyMC will draw from the prior, not given the "
                "data. Pass fit.to_arviz(latents=True), or name them in sample_vars if you mean that.",
                SamplerWarning,
            )


def guard(graph: pm.Model, latents: Iterable[str]) -> None:
    """Make `graph` give the warning. It stays the same object, and a `pm.Model`."""
    if type(graph) is pm.Model:
        graph.__class__ = _Guarded
    graph.latents = frozenset(latents)
