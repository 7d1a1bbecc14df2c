"""A model as users see it. What it computes with is its `Definition`."""

import functools
import html
import inspect
import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pymc as pm

from panelbayes.core import prior, sampling
from panelbayes.core.definition import Definition
from panelbayes.core.fit import Fit
from panelbayes.data import earlier
from panelbayes.errors import DataWarning, InputError, unknown
from panelbayes.inference.assembly import assemble
from panelbayes.inference.steps import GibbsStep


class Model[D: Definition, F: Fit]:
    """The base of the five models."""

    fit_class: ClassVar[Any]  # F itself, which a class variable cannot name

    def __init_subclass__(cls) -> None:
        """Make a misspelt option an error that gives the nearest name, and keep how the input was read."""
        construct = cls.__init__
        known = list(inspect.signature(construct).parameters)[1:]

        @functools.wraps(construct)
        def checked(self: Any, *args: Any, **options: Any) -> None:
            for name in options:
                if name not in known and "options" not in known:
                    raise unknown(f"{cls.__name__} option", name, known)
            with earlier.reading() as reading:
                construct(self, *args, **options)
            self.definition.reading = reading

        cls.__init__ = checked  # type: ignore[method-assign]

    def __init__(self, definition: D) -> None:
        self.definition, definition.name = definition, type(self).__name__
        self.data, self.priors, self.notes = definition.data, definition.priors, definition.notes

    @property
    def graph(self) -> pm.Model:
        """The PyMC model. Add to it in place, or assign a changed copy such as `pm.do` returns."""
        return self.definition.graph

    @graph.setter
    def graph(self, graph: pm.Model) -> None:
        self.definition.graph = graph

    def steps(self, graph: pm.Model | None = None) -> list[GibbsStep]:
        """Step methods for `pm.sample`.

        Parameters
        ----------
        graph : pymc.Model, optional
            The graph to sample. By default the model in context, or else `self.graph`.

        Returns
        -------
        list of step methods
            Together they move every continuous variable, and leave the graph's density invariant.

        Examples
        --------
        >>> names = [step.name for step in model.steps()]
        """
        view = self.definition.view(graph or pm.Model.get_context(error_if_none=False))
        return assemble(view, *self.definition.sampler(view))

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
    ) -> F:
        """Sample the posterior.

        Parameters
        ----------
        draws : int, default 1000
            Kept draws in each chain.
        tune : int, optional
            Warm-up draws. Each model has its own default.
        chains : int, default 4
            Independent chains, from dispersed starts.
        cores : int, optional
            Processes. By default all that this process may use.
        random_seed : int or numpy.random.Generator, optional
            Gives the same draws on any number of cores and on a cluster.
        progressbar : bool, default True
            Show progress.
        sampler : {"gibbs", "nuts"}, default "gibbs"
            The model's own steps, or PyMC's NUTS on the same graph.
        sweeps : int, optional
            Sweeps for each kept draw. By default warm-up chooses them, and they are doubled if R-hat ends a
            little high after 1,000 draws or more. `diagnose` says what was done.
        var_names : list of str, optional
            Latent variables to keep as well as the parameters.
        checkpoint : path, optional
            A file that holds the progress, from which the same call resumes.
        mp_ctx : str or multiprocessing context, optional
            How worker processes start.
        client : distributed.Client or str, optional
            A dask cluster, or its scheduler's address.

        Returns
        -------
        Fit
            This model's own kind. Its `idata.posterior` has dimensions (chain, draw, ...).

        Examples
        --------
        >>> fit = model.fit(random_seed=1)
        """
        options = {name: value for name, value in locals().items() if name not in ("self", "others")}
        return next(fit_each({"Sampling": self}, options | others))[1]

    def variant(self, **changes: Any) -> Self:
        """The same model with some arguments changed.

        Parameters
        ----------
        **changes
            Arguments of the constructor. A mapping of priors is laid over the present ones, and None for a
            name restores its default.

        Returns
        -------
        Model
            A new model of the same class. It does not repeat this one's warning about the same data.

        Examples
        --------
        >>> shorter = model.variant(data=model.data.tail(60))
        """
        if isinstance(changes.get("priors"), Mapping):
            changes["priors"] = self.definition.options["priors"] | dict(changes["priors"])
        if edits := self.definition.changes():
            raise InputError(
                f"This model's graph was changed by hand ({', '.join(edits)}), which a variant "
                "would lose. Make the variant first, then change its graph."
            )
        with warnings.catch_warnings():
            if self.notes and "data" not in changes:
                warnings.filterwarnings("ignore", re.escape(" ".join(self.notes)) + r"\Z", DataWarning)
            return type(self)(**{"data": self.data, **self.definition.options, **changes})

    def __repr__(self) -> str:
        facts = (f"{key}: {value}" for key, value in self.definition.facts().items())
        return "\n  ".join([type(self).__name__, *facts])

    def _repr_html_(self) -> str:
        facts = self.definition.facts() | {f"prior of {n}": prior.describe(p) for n, p in self.priors.items()}
        cells = "".join(
            f"<tr><th>{html.escape(key)}</th><td style='text-align:left'>{html.escape(str(value))}</td></tr>"
            for key, value in facts.items()
        )
        table = f"<b>{type(self).__name__}</b><table>{cells}</table>"
        return f"<div class='tex2jax_ignore mathjax_ignore'>{table}</div>"


def fit_each[K, F: Fit](
    models: Mapping[K, Model[Any, F]], options: Mapping[str, Any]
) -> Iterator[tuple[K, F]]:
    """Fit models on shared workers, yielding each as it ends. The draws are those of its own `fit`."""
    for key, trace in sampling.sample({key: model.definition for key, model in models.items()}, options):
        fit = models[key].fit_class(models[key], **vars(trace))
        fit.run.alert()
        yield key, fit


def arguments(scope: Mapping[str, Any]) -> dict[str, Any]:
    """A constructor's arguments other than the data, from its `locals()`."""
    return {name: value for name, value in scope.items() if name not in ("self", "data", "__class__")}
