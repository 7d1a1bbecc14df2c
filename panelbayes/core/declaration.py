"""What a user declared: data, options and priors, the graph made of them, and any later edits to it."""

import json
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from panelbayes.core import identity, prior
from panelbayes.core.guard import guard
from panelbayes.data.earlier import Reading
from panelbayes.data.tables import as_frame, select
from panelbayes.errors import DataWarning, InputError, listing, unknown, warn
from panelbayes.inference.graph import Graph


class Declaration(ABC):
    """A subclass's constructor lays out and validates the data, and ends with `finish`."""

    name = ""  # of the model's class
    latent: Sequence[str] = ()  # variables that grow with the sample, and are not kept by default
    later_options: Sequence[str] = ("step",)  # that release 0.1.0 lacked
    first_defaults: Mapping[
        str, Any
    ] = {}  # what options that were left out meant in 0.1.0, if not the same now

    def __init__(self, data: Any, options: Mapping[str, Any]) -> None:
        self.data = as_frame(data)
        given = {**options, "priors": prior.overrides(options.get("priors"))}
        self.options: dict[str, Any] = json.loads(json.dumps(given, default=_plain))
        self._graph: pm.Model | None = None
        self._own: list[str] = []
        self.reading = Reading(False, [])

    @abstractmethod
    def default_priors(self, paper: bool) -> Mapping[str, prior.Setting]:
        """Every prior that a user may override, by variable name."""

    @abstractmethod
    def build(self) -> None:
        """Add coords and variables to the pm.Model in context; `variable` makes those with priors."""

    def describe(self) -> dict[str, Any]:
        """A few facts about the data, such as counts of units and gaps, for display."""
        return {}

    def first_options(self) -> dict[str, Any]:
        """The options as release 0.1.0 recorded them, if it had this model."""
        return {
            name: x for name, x in self.options.items() if x is not None or name not in self.later_options
        }

    def variable(self, name: str, *dims: str, lower: float = -np.inf, upper: float = np.inf) -> Any:
        return prior.variable(name, self.priors[name], dims, lower, upper)

    def finish(self, notes: Sequence[str] = (), columns: Iterable[str] = ()) -> None:
        """Resolve the priors, and give one warning for all that was dropped, filled or doubted.

        columns: those that formulas read. With those that options name, they are what a fit saves.
        """
        named = {*columns, *(value for value in self.options.values() if isinstance(value, str))}
        self.used_data = select(self.data, named)  # later changes to `data` do not reach it
        chosen = dict(self.options["priors"])
        self.priors: dict[str, prior.Setting] = dict(self.default_priors(chosen.pop("base", None) == "paper"))
        for name, value in chosen.items():
            if name not in self.priors:
                raise unknown("prior", name, self.priors)
            self.priors[name] = prior.as_setting(value, name)
        if chosen:
            self._graph = self.graph  # a prior that does not fit its variable is an error now
        self.notes = list(notes)
        if self.notes:
            warn(" ".join(self.notes), DataWarning)

    def outdated(self) -> list[str]:
        """A note, if this is the model of a saved fit whose input is now read otherwise or refused."""
        if not (faults := self.reading.faults):
            return []
        lead = "This fit opens as the model that it was, but a release before 0.3.0 misread its input"
        return [f"{lead}, so fit it again. {' '.join(faults)}"]

    def restore(self, priors: Mapping[str, Any]) -> None:
        """Take the priors that a saved fit used, whatever the defaults are now."""
        self.priors |= {name: prior.as_setting(value, name) for name, value in priors.items()}
        self._graph = None

    @property
    def graph(self) -> pm.Model:
        if self._graph is None:
            with pm.Model(model=None) as graph, warnings.catch_warnings():
                warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
                self.build()
            guard(graph, self.latent)
            self._graph = self._built = graph
            self._own = list(graph.named_vars)
            with_priors = [name for name in self.priors if name in graph.named_vars]
            self._fixable = [v.name for v in graph.free_RVs] + with_priors
        return self._graph

    @graph.setter
    def graph(self, graph: pm.Model) -> None:
        self.view(graph)
        guard(graph, self.latent)
        self._graph = graph

    def facts(self) -> dict[str, Any]:
        return {k: x for k, x in self.options.items() if x is not None and k != "priors"} | self.describe()

    def view(self, graph: pm.Model | None = None) -> Graph:
        mine = self.graph
        graph = graph or mine
        if not isinstance(graph, pm.Model) or not set(self._fixable) <= set(graph.named_vars):
            raise InputError("That graph is neither this model's nor made from it: variables are missing.")
        view = Graph(graph, self._own, self._fixable)
        if graph is not self._built:
            self._refuse_replaced_deterministics(view)
        return view

    def _refuse_replaced_deterministics(self, view: Graph) -> None:
        """Fixing one would be ignored, or would cut the results off from the variables that they read."""
        original, derived = Graph(self._built), {v.name for v in view.model.deterministics}
        for variable in self._built.deterministics:
            if variable.name in self._own and variable.name not in {*derived, *self.latent}:
                sources = listing(sorted(original.parents(variable)))
                raise InputError(f"{variable.name!r} is derived from {sources}. Fix or change those instead.")

    def changes(self) -> list[str]:
        """What the user added to the graph or fixed in it."""
        if self._graph is None:
            return []
        view = self.view()
        fixed = [name for name, value in view.fixed.items() if not _is_setting(self.priors.get(name), value)]
        return view.added + fixed or ([] if self._graph is self._built else ["a replaced graph"])

    def edits(self) -> str:
        """A digest of the graph if it was changed by hand, and else nothing."""
        if not (changes := self.changes()):
            return ""
        view = self.view()
        terms = view.contents(view.added if self._graph is self._built else None)
        return identity.digest(changes, *(view.fixed[name] for name in changes if name in view.fixed), *terms)

    def digest(self) -> str:
        """Of all that decides the posterior."""
        declared = identity.specification(self.name, self.options, self.priors, self.used_data)
        return identity.digest(declared, self.edits(), *self.reading.faults)


def _is_setting(setting: prior.Setting | None, value: np.ndarray) -> bool:
    """Whether a fixed variable still has the value that `priors` gave it."""
    return isinstance(setting, np.ndarray) and bool(np.all(setting == value))


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise InputError(f"An option must be text, a number, a list or a mapping, not a {type(value).__name__}.")
