"""A posterior with its model. Each model's results subclass `Fit`."""

import dataclasses
import html
import os
from collections.abc import Sequence
from typing import Any, Generic, Self, cast

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from typing_extensions import TypeVar

from panelbayes.core import groups, sampling, storage
from panelbayes.core.run import Run
from panelbayes.core.trace import Settings
from panelbayes.diagnostics.diagnosis import diagnose
from panelbayes.diagnostics.findings import Diagnosis
from panelbayes.diagnostics.predictive import PredictiveCheck, predictive_check
from panelbayes.display.intervals import LEVEL, central
from panelbayes.errors import choice, counted, whole
from panelbayes.inference.chains import Chain
from panelbayes.inference.workers import Workers

_SHOWN: dict[str, Any] = {"max_rows": 40, "float_format": "{:.4g}".format}
_NOT_CONVERGED = "Not converged: fit.diagnose() says what to do."
M = TypeVar("M", default=Any)  # the model's class, which this file cannot import


class Fit(Generic[M]):
    """The result of `model.fit()` or `pb.load`. Each model's fit adds its own results.

    Attributes
    ----------
    model : Model
        The model, with its data.
    idata : xarray.DataTree
        For ArviZ: `posterior` and `sample_stats` by (chain, draw, ...), and `observed_data`.

    Examples
    --------
    >>> fit = pb.SUR(["log(emp) ~ log(wage)"], pb.datasets.empl_uk(), unit="firm").fit()
    """

    def __init__(
        self, model: M, idata: xr.DataTree, settings: Settings, record: dict[str, Any], chains: list[Chain]
    ) -> None:
        self.model = model
        self.run: Run[Any] = Run(idata, settings, record, chains, cast(Any, model).definition)

    @property
    def idata(self) -> xr.DataTree:
        """The draws, as a DataTree for ArviZ."""
        return self.run.idata

    @idata.setter
    def idata(self, idata: xr.DataTree) -> None:
        self.run = dataclasses.replace(self.run, idata=idata)

    @property
    def notes(self) -> list[str]:
        """What was dropped from the data or filled in, and what was changed in the graph."""
        notes = [*self.run.definition.outdated(), *self.run.record["notes"]]
        if changes := self.run.record["changes"]:
            notes.append(
                f"The graph was changed by hand ({', '.join(changes)}). The draws reflect that; likelihoods "
                "for comparison and latents redrawn after sampling leave any added terms out."
            )
        return notes

    def summary(self, var_names: Sequence[str] | None = None, probability: float = LEVEL) -> pd.DataFrame:
        """Estimates, with their precision and convergence.

        Parameters
        ----------
        var_names : list of str, optional
            Variables of the posterior. By default the identified parameters.
        probability : float, default 0.95
            The mass of the central interval.

        Returns
        -------
        DataFrame
            One row a scalar, labelled like "beta[grade]", in the parameter's own units.

        Examples
        --------
        >>> list(fit.summary())
        ['mean', 'sd', 'lower', 'upper', 'mcse_mean', 'ess_bulk', 'ess_tail', 'r_hat']
        """
        central(probability)
        if var_names is None:
            return self.run.summarise(self.run.monitored(), probability)
        posterior = self.idata["posterior"].to_dataset()
        names = [var_names] if isinstance(var_names, str) else var_names
        return self.run.summarise(posterior[[choice("variable", n, posterior) for n in names]], probability)

    def diagnose(self) -> Diagnosis:
        """Whether to trust this fit and what to do, from its chains, its model and its priors.

        Returns
        -------
        Diagnosis
            It prints as a verdict and one line a check.

        Examples
        --------
        >>> trusted = fit.diagnose().ok
        """
        return diagnose(self.run, self.run.findings)

    def predictive_check(self, draws: int = 200, random_seed: int | None = 0) -> PredictiveCheck:
        """Features of the data, against the same features of data simulated from the posterior.

        Parameters
        ----------
        draws : int, default 200
            About how many data sets to simulate.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        PredictiveCheck
            With a `table` and a `plot()`.

        Examples
        --------
        >>> table = fit.predictive_check(50).table
        """
        return predictive_check(self.run, draws, random_seed)

    def imputations(
        self, *, probability: float = LEVEL, draws: int = 1000, random_seed: int = 0
    ) -> pd.DataFrame:
        """What lay in the gaps.

        Parameters
        ----------
        probability : float, default 0.95
            The mass of the central interval.
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            Columns unit, time, variable, mean, sd, lower, median and upper, in the variable's own units.

        Examples
        --------
        >>> table = fit.imputations()
        """
        raise NotImplementedError

    def projections(
        self,
        periods: int | None = None,
        data: Any = None,
        *,
        probability: float = LEVEL,
        draws: int = 1000,
        random_seed: int = 0,
    ) -> pd.DataFrame:
        """What comes after the last period.

        Parameters
        ----------
        periods : int, optional
            How far to go: by default all of `data`, or else one period.
        data : table, optional
            Any regressors of the future.
        probability : float, default 0.95
            The mass of the central interval.
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            The columns of `imputations`, and `horizon`.

        Examples
        --------
        >>> table = fit.projections(data={"firm": [1], "wage": [25.0]})
        """
        raise NotImplementedError

    def log_likelihood(self, draws: int = 1000, random_seed: int = 0) -> xr.DataTree:
        """The pointwise log-likelihood, with latent variables integrated out.

        Parameters
        ----------
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        xarray.DataTree
            `posterior`, and `log_likelihood["y"]` by (chain, draw, point). A point is a unit in a panel,
            a survey of grouped incomes, and else a period.

        Examples
        --------
        >>> fit.log_likelihood(20)["log_likelihood"]["y"].dims
        ('chain', 'draw', 'point')
        """
        posterior = self.run.thinned(whole("draws", draws))
        pointwise = groups.pointwise(self.run, posterior, self.run.generator(random_seed))
        return xr.DataTree.from_dict({"posterior": posterior, "log_likelihood": pointwise})

    def to_arviz(
        self, latents: bool = False, *, draws: int | None = None, random_seed: int = 0
    ) -> xr.DataTree:
        """A copy of `idata` with the groups that ArviZ's checks need.

        Parameters
        ----------
        latents : bool, default False
            Add the latent variables that were not kept, drawn given the data. PyMC's
            `sample_posterior_predictive` needs them.
        draws : int, optional
            About how many evenly spaced draws to use. By default all.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        xarray.DataTree
            With `log_likelihood`, `log_prior` and `posterior_predictive`, each by (chain, draw, ...).

        Examples
        --------
        >>> "log_prior" in fit.to_arviz(draws=20)
        True
        """
        return groups.complete(self.run, choice("latents", latents, [True, False]), draws, random_seed)

    def extend(
        self,
        draws: int,
        *,
        cores: int | None = None,
        progressbar: bool = True,
        mp_ctx: Any = None,
        client: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Self:
        """Continue the chains. The result is the same as if the draws had been asked for at first.

        The exception is where `fit` doubles its sweeps for a high R-hat: this keeps the sweeps as they are.

        Parameters
        ----------
        draws : int
            How many more in each chain.
        cores, progressbar, mp_ctx, client, checkpoint : optional
            As in `fit`.

        Returns
        -------
        Fit
            A new fit with the old draws and the new.

        Examples
        --------
        >>> longer = fit.extend(10)
        """
        workers, more = Workers(cores, mp_ctx, client), whole("draws", draws)
        trace = sampling.extend(self.run.definition, self.run, more, workers, progressbar, checkpoint)
        longer = type(self)(self.model, **vars(trace))
        longer.run.alert()
        return longer

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file with the draws, the specification and the columns that the model uses.

        Parameters
        ----------
        path : path
            The file, which is replaced only once the new one is whole. `pb.load` opens it.

        Examples
        --------
        >>> fit.save("fit.nc")
        """
        storage.write(self.run.definition, self.run, path)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that `pb.report` shows for this kind of model.

        Returns
        -------
        dict of str to DataFrame
            By caption.

        Examples
        --------
        >>> captions = list(fit.tables())
        """
        return {}

    def figures(self) -> dict[str, Figure]:
        """The figures that `pb.report` shows for this kind of model.

        Returns
        -------
        dict of str to Figure
            By caption.

        Examples
        --------
        >>> captions = list(fit.figures())
        """
        return {}

    def __repr__(self) -> str:
        return f"{self._headline}\n{self.run.summary.to_string(**_SHOWN)}"

    def _repr_html_(self) -> str:
        formats = {"ess_bulk": "{:.0f}".format, "ess_tail": "{:.0f}".format, "r_hat": "{:.3f}".format}
        table = self.run.summary.to_html(**_SHOWN, formatters=formats, na_rep="")
        lines = self.notes if self.run.converged else [*self.notes, _NOT_CONVERGED]
        notes = "".join(f"<p>{html.escape(line)}</p>" for line in lines)
        return f"<div class='tex2jax_ignore mathjax_ignore'><b>{self._headline}</b>{notes}{table}</div>"

    @property
    def _headline(self) -> str:
        s = self.run.settings
        chains = counted(s.chains, "chain")
        return f"{self.run.definition.name} fit: {chains} of {s.draws:,} draws, seed {s.random_seed}"
