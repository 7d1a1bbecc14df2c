"""What every model is: a specification, its data, a graph and the steps that sample it."""

import functools
import html
import inspect
import json
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import pymc as pm

from panelbayes.data.tables import as_frame, select
from panelbayes.errors import DataWarning, InputError, listing, unknown, warn
from panelbayes.inference.assembly import assemble
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.steps import GibbsStep, Target
from panelbayes.models import identity, prior, sampling
from panelbayes.models.fit import Draws, Fit
from panelbayes.models.guard import guard


class Model(ABC):
    """The base of the five models. docs/adding-a-model.md describes the hooks.

    A subclass's constructor calls `super().__init__(data, **its_other_arguments)`, lays out and
    validates the data, and ends with `self._finish(notes, columns)`.
    """

    _fit_class: ClassVar[type[Fit]] = Fit
    _tune = 500  # default warm-up, in draws
    _sweeps = 1  # default sweeps per kept draw
    _latent: Sequence[str] = ()  # variables that grow with the sample, and are not kept by default
    _reported: Sequence[str] = ()  # identified variables, for summaries and for judging convergence

    def __init_subclass__(cls) -> None:
        """Make a misspelt option an error that gives the nearest name."""
        construct = cls.__init__
        known = list(inspect.signature(construct).parameters)[1:]

        @functools.wraps(construct)
        def checked(self: Any, *args: Any, **options: Any) -> None:
            for name in options:
                if name not in known and "options" not in known:
                    raise unknown(f"{cls.__name__} option", name, known)
            construct(self, *args, **options)

        cls.__init__ = checked  # type: ignore[method-assign]

    def __init__(self, data: Any, **options: Any) -> None:
        self.data = as_frame(data)
        options["priors"] = prior.overrides(options.get("priors"))
        self._options: dict[str, Any] = json.loads(json.dumps(options, default=_plain))
        self._graph: pm.Model | None = None
        self._own: list[str] = []

    def _finish(self, notes: Sequence[str] = (), columns: Iterable[str] = ()) -> None:
        """Resolve the priors, and give one warning for all that was dropped, filled or doubted.

        columns: those that formulas read. With those that options name, they are what a fit saves.
        """
        named = {*columns, *(value for value in self._options.values() if isinstance(value, str))}
        self._used_data = select(self.data, named)  # later changes to `data` do not reach it
        chosen = dict(self._options["priors"])
        self.priors: dict[str, prior.Setting] = dict(
            self._default_priors(chosen.pop("base", None) == "paper")
        )
        for name, value in chosen.items():
            if name not in self.priors:
                raise unknown("prior", name, self.priors)
            self.priors[name] = prior.as_setting(value, name)
        if chosen:
            self._graph = self.graph  # a prior that does not fit its variable is an error now
        self.notes = list(notes)
        if self.notes:
            warn(" ".join(self.notes), DataWarning)

    # Hooks

    @abstractmethod
    def _default_priors(self, paper: bool) -> Mapping[str, prior.Setting]:
        """Every prior that a user may override, by variable name."""

    @abstractmethod
    def _build(self) -> None:
        """Add coords and variables to the pm.Model in context; `_variable` makes those with priors."""

    @abstractmethod
    def _sampler(self, graph: Graph) -> tuple[Target, list[GibbsStep]]:
        """The kernels' density and the steps of one sweep, with hyperparameters read from `graph`."""

    @abstractmethod
    def _points(self) -> pd.Index:
        """Labels of the terms of the pointwise likelihood (units or periods), in its order."""

    @abstractmethod
    def _observations(self) -> pd.DataFrame:
        """Each observed value with what identifies it. Fits that differ here are not compared."""

    @abstractmethod
    def _log_likelihood(self, draws: Draws, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """The likelihood of observed values, latents integrated out, for consecutive chunks of the points.

        Each chunk is (replicates, draws, points): one replicate if exact, else two or more independent
        estimates. `draws` may hold a single draw.
        """

    @abstractmethod
    def _outcome(self) -> np.ndarray:
        """The data in the form that `_replicate` returns."""

    @abstractmethod
    def _replicate(self, values: State, rng: np.random.Generator) -> np.ndarray:
        """New data with the same design and gaps, given values of the variables that are kept by default."""

    @abstractmethod
    def _table(self, outcome: np.ndarray) -> dict[str, Any]:
        """The arguments of `variant` (at least `data`) that give this model with another outcome."""

    @abstractmethod
    def _statistics(self, outcome: np.ndarray) -> dict[str, float]:
        """Telling features of an outcome, for predictive checks, under names fit for a report."""

    def _as_observed(self, outcome: np.ndarray) -> np.ndarray:
        """An outcome as the graph's observed variable holds it."""
        return outcome[~np.isnan(self._outcome())]

    def _redraw(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """The graph's latent variables given the data, for each draw of the others."""
        return {}

    def _plug_in(self, draws: Draws) -> State:
        """DIC's point estimate. Override where the mean is upset by labels, signs or rotations."""
        return {name: values.mean(axis=0) for name, values in draws.items()}

    def _conditional_deviance(self, draws: Draws, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """The deviance given the latents: for each draw, and at the plug-in point."""
        raise NotImplementedError

    def _describe(self) -> dict[str, Any]:
        """A few facts about the data, such as counts of units and gaps, for display."""
        return {}

    def _unsigned(self) -> Sequence[str]:
        """Autoregressive coefficients whose signs, reversed together, fit data at these intervals as well."""
        return ()

    def _variable(self, name: str, *dims: str, lower: float = -np.inf, upper: float = np.inf) -> Any:
        return prior.variable(name, self.priors[name], dims, lower, upper)

    # Public

    @property
    def graph(self) -> pm.Model:
        """The PyMC model. Add to it in place, or assign a changed copy such as `pm.do` returns."""
        if self._graph is None:
            with pm.Model(model=None) as graph, warnings.catch_warnings():
                warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
                self._build()
            guard(graph, self._latent)
            self._graph = self._built = graph
            self._own = list(graph.named_vars)
            self._fixable = [v.name for v in graph.free_RVs] + [
                n for n in self.priors if n in graph.named_vars
            ]
        return self._graph

    @graph.setter
    def graph(self, graph: pm.Model) -> None:
        self._view(graph)
        guard(graph, self._latent)
        self._graph = graph

    def steps(self, graph: pm.Model | None = None) -> list[GibbsStep]:
        """Step methods for `pm.sample`: on `graph`, else on the model in context, else on `self.graph`."""
        view = self._view(graph or pm.Model.get_context(error_if_none=False))
        return assemble(view, *self._sampler(view))

    def fit(
        self,
        draws: int = 1000,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        random_seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
        sampler: str = "gibbs",
        *,
        sweeps: int | None = None,
        var_names: Sequence[str] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        mp_ctx: Any = None,
        client: Any = None,
        **others: Any,
    ) -> Any:
        """Sample the posterior, and return this model's kind of `Fit`.

        tune, sweeps: warm-up draws and sweeps per draw; each model has its own defaults.
        random_seed: gives the same draws on any number of cores and on a cluster.
        sampler: "gibbs", or "nuts" for PyMC's NUTS on the same graph.
        var_names: latent variables to keep as well as the parameters.
        checkpoint: a file that holds the progress, from which the same call resumes.
        mp_ctx, client: a multiprocessing start method; or a dask Client or scheduler address.
        """
        options = {name: value for name, value in locals().items() if name not in ("self", "others")}
        return next(sampling.sample({"Sampling": self}, **options, **others))[1]

    def variant(self, **changes: Any) -> Self:
        """The same model with some arguments changed.

        A mapping of priors is laid over the present ones, and None for a name restores its default.
        """
        if isinstance(changes.get("priors"), Mapping):
            changes["priors"] = self._options["priors"] | dict(changes["priors"])
        if self._changes():
            raise InputError(
                f"This model's graph was changed by hand ({', '.join(self._changes())}), which a variant "
                "would lose. Make the variant first, then change its graph."
            )
        return type(self)(**{"data": self.data, **self._options, **changes})

    def __repr__(self) -> str:
        return "\n  ".join(
            [type(self).__name__, *(f"{key}: {value}" for key, value in self._facts().items())]
        )

    def _repr_html_(self) -> str:
        facts = self._facts() | {f"prior of {name}": prior.describe(p) for name, p in self.priors.items()}
        cells = "".join(
            f"<tr><th>{html.escape(key)}</th><td style='text-align:left'>{html.escape(str(value))}</td></tr>"
            for key, value in facts.items()
        )
        table = f"<b>{type(self).__name__}</b><table>{cells}</table>"
        return f"<div class='tex2jax_ignore mathjax_ignore'>{table}</div>"

    # Shared by sampling, storage and diagnostics

    def _facts(self) -> dict[str, Any]:
        options = {
            key: value for key, value in self._options.items() if value is not None and key != "priors"
        }
        return options | self._describe()

    def _view(self, graph: pm.Model | None = None) -> Graph:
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
            if (
                variable.name in self._own
                and variable.name not in derived
                and variable.name not in self._latent
            ):
                sources = listing(sorted(original.parents(variable)))
                raise InputError(f"{variable.name!r} is derived from {sources}. Fix or change those instead.")

    def _changes(self) -> list[str]:
        """What the user added to the graph or fixed in it."""
        if self._graph is None:
            return []
        view = self._view()
        fixed = [name for name, value in view.fixed.items() if not _is_setting(self.priors.get(name), value)]
        return view.added + fixed or ["a replaced graph"] * (self._graph is not self._built)

    def _edits(self) -> str:
        """A digest of the graph if it was changed by hand, and else nothing."""
        if not (changes := self._changes()):
            return ""
        view = self._view()
        terms = view.contents(view.added if self._graph is self._built else None)
        return identity.digest(changes, *(view.fixed[name] for name in changes if name in view.fixed), *terms)

    def _digest(self) -> str:
        """Of all that decides the posterior."""
        declared = identity.specification(type(self).__name__, self._options, self.priors, self._used_data)
        return identity.digest(declared, self._edits())


def _is_setting(setting: prior.Setting | None, value: np.ndarray) -> bool:
    """Whether a fixed variable still has the value that `priors` gave it."""
    return isinstance(setting, np.ndarray) and bool(np.all(setting == value))


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise InputError(f"An option must be text, a number, a list or a mapping, not a {type(value).__name__}.")
